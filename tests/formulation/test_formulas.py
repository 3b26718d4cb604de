"""Formulas and arrays, with the run file, sheets, workers and the report."""

import csv
import os
import pickle

import numpy as np
import pytest

import saea_torch as st
from saea_torch import cli
from saea_torch.plots import report

HEIGHT = {"height": st.Real(0.2, 1.5, size=6)}
MOMENTS = np.linspace(1, 0.3, 6)
FORMULAS = {"mass": "mean(height)", "taper": "diff(height)", "peak": "max(abs(stress))"}
BEST = np.sqrt(MOMENTS).mean()  # fully stressed


def beam(p):
    return {"stress": np.outer([1, -0.5], MOMENTS / p["height"] ** 2), "sag": p["height"][0]}


def run(fun=beam, limit=1, **options):
    outputs = {"mass": "minimize", "taper": st.Limit(max=0), "peak": st.Limit(max=limit)}
    stated = {"formulas": FORMULAS, "outputs": outputs, "max_evals": 40, "seed": 0, "named": True}
    return st.minimize(fun, **{"bounds": HEIGHT} | stated | options)


@pytest.mark.parametrize("options", [{}, {"max_evals": 70, "workers": 3, "synchronous": True}])
def test_a_beam_is_fully_stressed_and_its_taper_costs_no_simulation(options):
    result = run(**options)
    assert result.fun == pytest.approx(BEST, rel=5e-3)
    assert (np.diff(result.history.x) <= 1e-9).all()
    assert result.params["height"].shape == (6,) and result.outputs["stress"].shape == (2, 6)
    assert [m.limit for m in result.limits] == ["peak <= 1", "taper <= 0"]
    assert {"height[5]", "stress[1][5]", "peak"} <= set(result.history.to_dataframe())


def test_a_limit_on_an_array_holds_for_each_entry_with_a_mask():
    mask = np.array([[1, 1, 2, 2, np.inf, 1], [np.inf] * 6])
    result = run(outputs={"mass": "minimize", "stress": st.Limit(max=mask)}, max_evals=60)
    assert (result.outputs["stress"] <= mask).all()
    assert result.fun == pytest.approx(np.sqrt(MOMENTS / mask[0]).clip(0.2).mean(), rel=1e-2)
    assert st.plots.curve(result).get_ylabel() == "stress"
    assert "<h2>stress</h2><img" in report.page(result, "")


def test_a_changed_formula_judges_every_evaluation_afresh_and_pays_for_none():
    first = run(checkpoint="run.db")
    again = run(pytest.fail, checkpoint="run.db", formulas=FORMULAS | {"peak": "2 * max(stress)"})
    np.testing.assert_allclose(again.history.outputs["peak"], 2 * first.history.outputs["peak"])
    np.testing.assert_array_equal(st.load("run.db").history.g, again.history.g)
    other = st.load("run.db", {"low": "maximize"}, {"low": "min(stress)"})
    assert other.fun == first.history.outputs["stress"].min((1, 2)).max()
    assert run(x0=first, max_evals=5).fun <= first.fun


def test_a_function_is_modelled_and_a_resume_computes_it_afresh():
    def tail(share):
        return FORMULAS | {"peak": lambda v: share * v["stress"].flatten().topk(1).values.mean()}

    first = run(formulas=tail(1), checkpoint="run.db")
    assert "trust region" in first.history.source and first.fun < 1.15 * BEST
    np.testing.assert_array_equal(st.load("run.db").history.g, first.history.g)
    run(pytest.fail, formulas=tail(3), checkpoint="run.db")
    np.testing.assert_allclose(st.load("run.db").history.g + 1, 3 * (first.history.g + 1))


def test_only_the_value_is_modelled_of_a_numpy_function_or_a_changing_mesh():
    with pytest.warns(UserWarning, match="only the value of peak"):
        assert run(formulas=FORMULAS | {"peak": lambda v: v["stress"].numpy().max()}).success
    remeshed = lambda p: {"stress": np.resize(beam(p)["stress"], 6 + int(1e6 * p["height"][0]) % 2)}
    with pytest.warns(UserWarning, match="stress differs between designs"):
        result = run(remeshed, checkpoint="run.db")
    assert result.fun < 1.2 * BEST and st.load("run.db").outputs["stress"].max() <= 1


@pytest.mark.parametrize("peak", ["max(abs(stress))", lambda v: v["stress"].nan_to_num().max()])
def test_a_missing_entry_or_a_failure_is_never_the_answer(peak):
    def gappy(p):
        stress = beam(p)["stress"]
        return None if p["height"][5] < 0.3 else {"stress": np.where(stress > 1, np.nan, stress)}

    result = run(gappy, formulas=FORMULAS | {"peak": peak}, x0={"height": np.full(6, 1.4)})
    assert result.fun >= BEST and (result.history.error != "").any()


def test_a_failure_is_one_though_the_objective_needs_no_simulation():
    fun = lambda p: None if p["height"][0] < 1 else {}
    result = run(
        fun, formulas={"mass": "mean(height)"}, outputs={"mass": "minimize"}, checkpoint="r.db"
    )
    assert result.x[0] >= 1 and st.load("r.db", {"mass": "minimize"}).x[0] >= 1


@pytest.mark.parametrize(
    ("peak", "cause"),
    [("max(stres)", "stres"), ("stress[9]", "formula peak"), ("max(1j*stress)", "order")],
)
def test_a_mistake_stops_the_run_at_once_and_loses_nothing(peak, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        run(formulas=FORMULAS | {"peak": peak}, checkpoint="run.db")
    assert caught.value.result.nfev <= 2
    assert (run(checkpoint="run.db", max_evals=5).history.error == "").all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"outputs": None}, "needs outputs"),
        ({"formulas": {"mass": "peak", "peak": "1"}}, "before it"),
        ({"formulas": {"height": "1"}}, "both a variable"),
        ({"formulas": {"mass": "height"}}, "must have 1 number"),
        ({"bounds": HEIGHT | {"height[0]": (0, 1)}}, "same name"),
        ({"bounds": {"height": st.Real([0, 0], 1, size=3)}}, "size is 3"),
    ],
)
def test_what_cannot_be_meant_is_refused_before_any_evaluation(options, cause):
    with pytest.raises(ValueError, match=cause):
        run(pytest.fail, **options)


def test_complex_figures_are_kept_in_their_own_bytes_and_can_be_amended():
    stated = {"formulas": {"gain": "max(abs(h))"}, "outputs": {"gain": "minimize"}, "named": True}
    with st.Optimizer(HEIGHT, checkpoint="run.db", seed=0, **stated) as optimizer:
        for _ in range(30):
            (p,) = optimizer.ask(1)
            optimizer.tell(p, {"h": np.resize(p["height"] - 1j, 20_000).astype(np.complex64)})
    assert os.path.getsize("run.db") < 1.2 * 30 * 20_000 * 8
    optimizer = pickle.loads(pickle.dumps(optimizer))
    optimizer.amend(None, {"h": np.full(20_000, 0.5j)}, ids=[3])
    loaded = st.load("run.db")
    assert loaded.fun == 0.5 and loaded.outputs["h"][0] == 0.5j and len(loaded.history.earlier) == 1


def test_every_kind_of_variable_can_be_an_array():
    bounds = {
        "n": st.Integer([0, 2], [3, 9], size=2),
        "gauge": st.Values([1, 2.5, 4], size=2),
        "skin": st.Choice(["al", "ti"], size=2),
        "x": st.Real(0, 1, size=2),
    }

    def fun(p):
        return {"y": np.r_[p["n"] - 3, p["gauge"] - 2.5, p["skin"] == "al", p["x"] - 0.3]}

    result = run(
        fun,
        bounds=bounds,
        formulas={"f": "sum(y**2)"},
        outputs={"f": "minimize"},
        max_evals=150,
        checkpoint="run.db",
    )
    params = st.load("run.db").params
    assert (
        result.fun < 1e-3 and params["n"].dtype.kind == "i" and list(params["skin"]) == ["ti"] * 2
    )


def test_a_front_of_formulas():
    result = run(outputs={"mass": "minimize", "peak": "minimize"}, max_evals=150)
    mass, peak = result.fun[(result.fun[:, 1] > 0.5) & (result.fun[:, 1] < 5)].T
    assert "formulas" in result.history.source and np.median(mass * peak**0.5) < 1.03 * BEST


def test_a_sheet_has_a_column_for_each_entry(tmp_path):
    (tmp_path / "p.toml").write_text(
        "[variables]\nh = { low = 1, high = [2, 3], size = 2 }\n"
        "[formulas]\npeak = 'max(s) + h[0]'\n"
        "[outputs]\npeak = 'minimize'\ns = { size = 3 }\n"
    )
    assert cli.main(["ask", "p.toml", "-n", "2"]) == 0
    header, *rows = csv.reader((tmp_path / "next.csv").read_text("utf-8-sig").splitlines())
    assert header == ["id", "h[0]", "h[1]", "s[0]", "s[1]", "s[2]"]
    with open("next.csv", "w", newline="") as file:
        csv.writer(file).writerows([header, *([*row[:3], 1, 7, 2] for row in rows)])
    assert cli.main(["tell", "p.toml", "next.csv"]) == cli.main(["tell", "p.toml", "next.csv"]) == 0
    assert st.load("p.db").history.y.tolist() == [7 + float(row[1]) for row in rows]


def test_a_transposed_limit_is_never_matched_by_reshaping():
    with pytest.raises(ValueError, match=r"shape \(2, 6\), and its limit \(6, 2\)") as caught:
        run(outputs={"mass": "minimize", "stress": st.Limit(max=np.full((6, 2), 99))})
    assert not caught.value.result.success and np.isnan(caught.value.result.history.g).all()


def test_a_value_under_a_formulas_name_is_not_dropped_in_silence():
    stated = {"formulas": {"p": "max(s)"}, "outputs": {"p": "minimize"}, "named": True}
    optimizer = st.Optimizer(HEIGHT, **stated)
    optimizer.tell(optimizer.ask(1), [{"s": [1, 2]}])
    with pytest.warns(UserWarning, match="p is a formula"):
        optimizer.amend(None, {"p": 50}, ids=[0])


@pytest.mark.parametrize(
    ("formulas", "cause"),
    [(None, "Give formulas again"), (FORMULAS | {"peak": "max(stres)"}, "only stress")],
)
def test_a_slip_in_a_resume_costs_nothing_and_leaves_the_file(formulas, cause):
    first = run(checkpoint="run.db", max_evals=5)
    with pytest.raises(ValueError, match=cause):
        run(pytest.fail, checkpoint="run.db", formulas=formulas)
    assert st.load("run.db").fun == first.fun


def test_the_gain_from_relaxing_a_limit_on_an_array_counts_every_entry_that_binds():
    outputs = {"mass": "minimize", "stress": st.Limit(max=1)}
    (margin,) = run(formulas={"mass": "mean(height)"}, outputs=outputs, max_evals=70).limits
    assert margin.gain == pytest.approx(BEST / 2, rel=0.2)  # the mass goes as 1 / √limit


@pytest.mark.filterwarnings("ignore:An evaluation failed")
def test_steps_slide_along_a_region_where_the_simulation_fails():
    def fragile(p):
        return beam(p) if p["height"][5] > 0.65 else None

    best = np.sqrt(MOMENTS).clip(0.65).mean()
    assert np.median([run(fragile, seed=seed).fun for seed in range(3)]) < 1.02 * best


def test_the_stored_values_of_a_function_never_outlive_a_formula_before_it():
    formulas = {"mass": "mean(height)", "cost": lambda v: v["mass"] + v["sag"]}
    run(formulas=formulas, outputs={"cost": "minimize"}, max_evals=4, checkpoint="run.db")
    with pytest.raises(ValueError, match="Give cost in formulas too"):
        st.load("run.db", {"cost": "minimize"}, {"mass": "1000 * mean(height)"})
    assert st.load("run.db", {"cost": "minimize"}, {"mass": "mean(height)"}).success


def test_a_letter_missing_from_a_figure_that_is_in_use_costs_no_simulation():
    run(max_evals=4, checkpoint="run.db")
    formulas = FORMULAS | {"other": "min(stres)"}
    outputs = {"peak": "minimize", "other": st.Limit(min=0)}
    with pytest.raises(ValueError, match=r"names stres, but .* has only stress"):
        run(pytest.fail, formulas=formulas, outputs=outputs, checkpoint="run.db")
