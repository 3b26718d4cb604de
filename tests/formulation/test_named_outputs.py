import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import saea_torch as st
from saea_torch.plots import report

BOX = {"a": (0, 4), "b": (0, 4)}
WISHES = {
    "cost": "minimize",
    "sum": st.Limit(min=3),
    "gap": st.Limit(min=-2, max=2),
    "area": "track",
}


def simulate(p):
    a, b = p["a"], p["b"]
    return {
        "cost": a**2 + 2 * b**2,
        "sum": a + b,
        "gap": a - b,
        "area": a * b,
        "spare": b,
        "log": "ok",
    }


def run(outputs=WISHES, fun=simulate, **options):
    return st.minimize(
        fun, BOX, outputs=outputs, named=True, **{"max_evals": 60, "seed": 0} | options
    )


def test_the_answer_its_binding_limit_and_the_price_of_that():
    result = run()  # the least cost is 2 s² / 3 for a sum of s
    assert result.outputs == pytest.approx(
        {"cost": 6, "sum": 3, "gap": 1, "area": 2, "spare": 1}, 1e-2
    )
    (binding,) = (limit for limit in result.limits if limit.binds)
    assert (binding.limit, binding.gain) == ("sum >= 3", pytest.approx(4, 0.1))
    assert "sum >= 3 binds; relaxing it gains about 4" in str(result)
    assert list(result.history.to_dataframe())[:6] == ["a", "b", *WISHES]


def test_names_reach_the_plots_and_the_models():
    plt.switch_backend("agg")
    result = run()
    assert result.surrogate().outputs == ["cost", "sum", "gap"]
    assert result.importance("area").reliable
    assert st.plots.slices(result)[0].get_ylabel() == "cost"
    assert st.plots.active_constraints(result).get_yticklabels()[0].get_text() == "sum >= 3"
    assert "sum &gt;= 3 binds" in report.page(result, "")
    plt.close("all")


def test_the_nearest_design_says_what_it_misses():
    result = run(WISHES | {"sum": st.Limit(min=9)})
    assert (result.success, "sum >= 9 is missed by 1" in result.message) == (False, True)


@pytest.mark.parametrize(
    ("change", "name", "best"),
    [
        ({"sum": st.Limit(min=4.5)}, "cost", 13.5),
        ({"cost": "maximize"}, "cost", 48),
        ({"spare": st.Limit(min=2)}, "cost", 9),
        ({"cost": "track", "area": "maximize"}, "area", 16),
        ({"gap": st.Limit(equals=0, tolerance=1e-3)}, "cost", 6.75),
    ],
)
def test_other_wishes_judge_the_same_file_at_no_cost(change, name, best, tmp_path):
    first, wishes = run(checkpoint=(path := tmp_path / "run.db")), WISHES | change
    judged = run(wishes, pytest.fail, checkpoint=path)
    np.testing.assert_equal(judged.history.outputs[name], first.history.outputs[name])
    assert st.load(path, WISHES).fun == first.fun
    for result in (run(wishes, checkpoint=path, max_evals=120), run(wishes, x0=first)):
        assert result.outputs[name] == pytest.approx(best, 1e-2)


def test_only_limits_end_at_the_first_design_that_meets_them():
    result = run({"sum": st.Limit(min=7.5), "gap": st.Limit(min=0.1)})
    assert (result.success, result.nfev < 40, result.outputs["sum"] >= 7.5) == (True, True, True)


def test_a_front_by_name():
    result = run({"cost": "minimize", "sum": "maximize"})
    assert [[point["cost"], point["sum"]] for point in result.outputs] == result.fun.tolist()


def test_tables_batches_and_failures_are_told():
    asker = st.Optimizer(BOX, outputs=WISHES, named=True, seed=0)
    x = asker.ask(5)
    asker.tell(x[:2], pd.DataFrame(map(simulate, x[:2])))
    asker.tell(x[2:], [None, simulate(x[3]) | {"sum": None}, simulate(x[4]) | {"area": None}])
    assert asker.result().history.status.tolist() == ["ok", "ok", "failed", "failed", "ok"]
    assert "no value for sum." in asker.result().history.error[3]


def test_a_misspelt_name_stops_at_once_and_loses_nothing(tmp_path):
    with pytest.raises(ValueError, match="no 'Cost'") as caught:
        run({"Cost": "minimize"}, checkpoint=tmp_path / "run.db")
    assert caught.value.result.nfev == 1
    assert run(checkpoint=tmp_path / "run.db", max_evals=1).history.error.tolist() == [""]


@pytest.mark.parametrize(
    ("outputs", "options", "cause"),
    [
        ({"cost": "minimum"}, {}, "Did you mean 'minimize'"),
        ({"cost": "track"}, {}, "needs one to minimize"),
        ({"a": "minimize"}, {}, "both a variable and an output"),
        ({"sum": st.Limit(min=2, max=1)}, {}, "min of sum"),
        ({"sum": st.Limit(min=2, tolerance=1)}, {}, "needs equals"),
        ({"sum": st.Limit()}, {}, "needs min"),
        ({"cost": "minimize", "gap": st.Fit([1])}, {}, "Fit is the objective"),
        ({"gap": st.Fit([1, 2], sigma=[1, 0])}, {}, "above 0"),
        (WISHES, {"maximize": True}, "leave out"),
    ],
)
def test_bad_wishes_are_refused(outputs, options, cause):
    with pytest.raises(ValueError, match=cause):
        run(outputs, pytest.fail, **options)


TIMES = np.linspace(0, 4, 25)


def decay(t, size, rate, floor):
    return size * np.exp(-rate * t) + floor


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_standard_errors_are_scipys(sigma):
    data = decay(TIMES, 2, 0.7, 0.3) + np.random.default_rng(0).normal(0, 0.05, 25)
    data[7], bounds = np.nan, {"size": (0, 5), "rate": st.Real(0.01, 5, log=True), "floor": (-1, 2)}
    curve = lambda x: {"curve": decay(TIMES, *x)}
    result = st.minimize(
        curve, bounds, outputs={"curve": st.Fit(data, sigma)}, max_evals=80, seed=0
    )
    known = ~np.isnan(data)
    x, covariance = curve_fit(
        decay, TIMES[known], data[known], sigma=sigma, absolute_sigma=bool(sigma)
    )
    np.testing.assert_allclose(result.x, x, 1e-3)
    np.testing.assert_allclose(result.covariance, covariance, 0.02)
    assert f"± {result.stderr['rate']:.2g}" in str(result)


def test_variables_that_the_data_cannot_tell_apart():
    data = decay(TIMES, 2, 0.7, 0) + np.random.default_rng(0).normal(0, 0.05, 25)
    misfits = lambda x: decay(TIMES, x[0] * x[1], x[2], 0) - data
    result = st.minimize(misfits, [(0.1, 4)] * 3, n_residuals=25, max_evals=80, seed=0)
    with pytest.warns(UserWarning, match="cannot tell x0, x1 apart"):
        assert result.stderr["x2"] < 0.1 < 1 < result.stderr["x0"]
    assert not hasattr(run(), "stderr")
