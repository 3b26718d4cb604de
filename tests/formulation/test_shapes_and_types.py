"""Shapes, types and labels, from the simulator to the run file and a table, and back as x0."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import saea_torch as st

BOX, GRID = {"a": (0, 1), "b": (0, 1)}, np.linspace(0, 1, 5)
QUICK = {"method": "de", "named": True, "seed": 0, "max_evals": 3}
DAYS = pd.date_range("2021-03-01", periods=6)


def everything(p):
    matrix = np.array([[p["a"], 2 + p["b"], 3], [5, 7, -np.inf]])
    return {"mass": p["a"], "m": matrix, "z": p["b"] + 1j * GRID, "w": 2j, "mode": "=2nd, bending"}


def assert_whole(result):
    for k, (a, b) in enumerate(result.history.x):
        for name, value in everything({"a": a, "b": b}).items():
            np.testing.assert_equal(result.history.outputs[name][k], value)
            assert np.shape(result.history.outputs[name][k]) == np.shape(value)


def test_tracked_outputs_survive_every_way_back():
    outputs = dict.fromkeys(["m", "z", "w", "mode"], "track") | {"mass": "minimize"}
    first = st.minimize(everything, BOX, outputs=outputs, checkpoint="r.db", **QUICK)
    first.history.to_csv("r.csv")
    assert first.success and first.outputs["mode"] == "=2nd, bending" and "mass=" in repr(first)
    assert_whole(st.load("r.db"))
    for x0 in (pickle.loads(pickle.dumps(first)), "r.db", "r.csv"):
        again = st.Optimizer(BOX, "de", outputs=outputs, x0=x0).result()
        assert len(again.history) == 3
        assert_whole(again)


def test_arrays_that_no_output_lists_can_be_limited_later():
    first = st.minimize(everything, BOX, outputs={"mass": "minimize"}, checkpoint="r.db", **QUICK)
    first.history.to_csv("r.csv")
    later = {"formulas": {"top": "max(m[0]) + max(abs(z))"}, "outputs": {"top": "minimize"}}
    truth = min(3 + abs(b + 1j) for _, b in first.history.x)
    assert st.load("r.db", **later).fun == pytest.approx(truth)
    assert st.Optimizer(BOX, "de", x0="r.csv", **later).result().fun == pytest.approx(truth)
    later["formulas"] = {"top": lambda v: v["m"][0].max() + v["z"].abs().max()}
    assert st.Optimizer(BOX, "de", x0="r.csv", **later).result().fun == pytest.approx(truth)


def test_a_table_may_come_back_in_capitals_and_in_another_order():
    outputs = {"mass": "minimize", "z": "track", "w": "track", "mode": "track"}
    table = st.minimize(everything, BOX, outputs=outputs, **QUICK).history.to_dataframe()
    table = table.rename(columns=lambda name: name if name.startswith("m[") else name.upper())
    table.iloc[:, ::-1].to_csv("r.csv", index=False, sep=";", decimal=",")
    assert_whole(st.Optimizer(BOX, "de", outputs=outputs, x0="r.csv").result())


def test_an_unlisted_output_does_not_pass_for_a_column_of_ours():
    def simulate(p):
        return {"mass": p["a"], "error": 1e-3, "id": 7, "Mass": 5, "field": np.zeros(200_001)}

    with pytest.warns(UserWarning, match="field is not kept"):
        first = st.minimize(simulate, BOX, outputs={"mass": "minimize"}, **QUICK)
    first.history.to_csv("r.csv")
    assert st.Optimizer(BOX, outputs={"mass": "minimize"}, x0="r.csv").result().fun == first.fun


@pytest.mark.parametrize("wrong", ["diverged", 1j])
def test_an_objective_of_the_wrong_type_stops_the_run_and_loses_nothing(wrong):
    options = {"outputs": {"y": "minimize"}, "checkpoint": "r.db", **QUICK}
    with pytest.raises(ValueError, match=r"y (must be numbers|is complex)"):
        st.minimize(lambda p: {"y": wrong, "mass": 4}, BOX, **options)
    assert st.load("r.db", {"mass": "minimize"}).fun == 4


def test_a_batch_of_one_point_has_a_row_for_it():
    problem = {"formulas": {"near": "max(s[:2])"}, "outputs": {"near": "minimize"}, **QUICK}

    def simulate(designs):
        return {"s": np.array([p["a"] + GRID for p in designs]), "solver": "2.1"}

    history = st.minimize(simulate, BOX, vectorized=True, batch_size=2, **problem).history
    np.testing.assert_allclose(history.y, history.x[:, 0] + GRID[1])
    optimizer = st.Optimizer(BOX, **problem)
    optimizer.tell(designs := optimizer.ask(1), simulate(designs))
    assert optimizer.result().fun == designs[0]["a"] + GRID[1]


def test_a_size_that_is_too_large_is_refused_before_any_evaluation():
    outputs = {"y": "minimize", "field": st.Limit(max=np.ones(200_001))}
    with pytest.raises(ValueError, match="200,000"):
        st.minimize(pytest.fail, BOX, outputs=outputs, **QUICK)


TABLE = pd.DataFrame([[1.0, 2], [3, 4]], [0.1, 0.3], ["feed", "product"])
SERIES = pd.Series(np.arange(6.0) ** 2, DAYS)
MATRIX = np.arange(6.0).reshape(2, 3)
PAIRS = {  # of data, and a model that equals them
    "transposed": (MATRIX, MATRIX.T),
    "flat": (MATRIX, MATRIX.ravel()),
    "complex": (MATRIX * (1 + 2j), MATRIX.T * (1 + 2j)),
    "longer": (SERIES[2:5], SERIES),
    "reversed": (SERIES, SERIES[::-1]),
    "dates": (SERIES[1:].set_axis(DAYS.date[1:]), SERIES),
    "zones": (SERIES.tz_localize("UTC")[1:], SERIES.tz_localize("UTC").tz_convert("Etc/GMT-2")),
    "replicates": (SERIES.iloc[[1, 1, 3]], SERIES),
    "gap": (SERIES.where(SERIES > 0), SERIES[1:]),
    "unlabelled": (SERIES, SERIES.reset_index(drop=True)),
    "columns": (TABLE, TABLE[["product", "feed"]].set_axis([0.1, 0.1 * 3])),
    "square": (TABLE, TABLE.T),
}


@pytest.mark.parametrize("case", PAIRS)
@pytest.mark.parametrize("fitted", ["y", "same"])
def test_a_fit_pairs_by_shape_and_by_label(case, fitted):
    data, model = PAIRS[case]
    problem = {"outputs": {fitted: st.Fit(data)}, "formulas": {"same": "1 * y"}}
    result = st.minimize(lambda p: {"y": model}, BOX, checkpoint="r.db", **problem, **QUICK)
    assert result.fun == 0 and result.success
    assert result.outputs[fitted].shape == np.shape(data)
    assert st.load("r.db", {fitted: st.Fit(data, sigma=2)}).fun == 0
    assert st.Optimizer(BOX, "de", x0=result, **problem).result().fun == 0


def test_other_data_are_paired_with_the_labels_that_were_stored():
    options = {"outputs": {"y": st.Fit(SERIES[:3])}, "checkpoint": "r.db", **QUICK}
    first = st.minimize(lambda p: {"y": SERIES}, BOX, **options)
    later = {"y": st.Fit(SERIES[3:] + 2, sigma=pd.Series([1, 2, 2], DAYS[:2:-1]))}
    np.testing.assert_equal(st.load("r.db", later).residuals, [-1, -1, -2])
    assert st.Optimizer(BOX, outputs=later, x0=pickle.loads(pickle.dumps(first))).result().fun == 6


@pytest.mark.parametrize(
    ("data", "model", "cause"),
    [
        (SERIES[2:], SERIES[:4], "no value at 2021-03-05"),
        (pd.Series([1, 2], [4, 5]), pd.Series([1, 2]), "to_numpy"),
        (SERIES[:2], SERIES.iloc[[0, 1, 1]], "a label twice"),
        (np.ones((2, 6)), np.ones((3, 4)), r"shape \(3, 4\)"),
        (np.ones((2, 2, 3)), np.ones((3, 2, 2)), "shape"),
        (np.ones(2), np.ones(2) * 1j, "complex"),
    ],
)
def test_a_fit_that_has_no_one_pairing_is_refused(data, model, cause):
    with pytest.raises(ValueError, match=f"y .*{cause}"):
        st.minimize(lambda p: {"y": model}, BOX, outputs={"y": st.Fit(data)}, **QUICK)


@pytest.mark.filterwarnings("ignore:An evaluation failed")
@pytest.mark.parametrize("spec", [st.Fit(MATRIX), st.Limit(max=MATRIX + 1)])
def test_a_matrix_of_nan_is_a_failure_whatever_its_shape(spec):
    values = iter([np.full((3, 2), np.nan), MATRIX, MATRIX])
    result = st.minimize(lambda p: {"y": next(values)}, BOX, outputs={"y": spec}, **QUICK)
    assert result.success and np.isnan(result.history.y[0])


def test_complex_data_are_fitted_in_both_parts():
    outputs = {"z": st.Fit((0.3 + 0.6j) * GRID, sigma=0.1)}
    options = QUICK | {"method": "auto", "max_evals": 15, "outputs": outputs}
    result = st.minimize(lambda p: {"z": (p["a"] + 1j * p["b"]) * GRID}, BOX, **options)
    np.testing.assert_allclose(result.x, [0.3, 0.6], atol=1e-3)
    assert result.stderr["b"] == pytest.approx(0.1 / np.linalg.norm(GRID), rel=0.05)


def given(text, bounds=None):
    Path("earlier.csv").write_text(text)
    bounds = bounds or {"span": (0, 4)}
    return st.Optimizer(bounds, outputs={"drag": "minimize"}, x0="earlier.csv").result()


def test_a_header_may_have_the_stated_unit_and_no_other():
    assert given("span (m),drag [N]\n1,4\n2,1\n", {"span": st.Real(0, 4, unit="m")}).fun == 1
    with pytest.raises(ValueError, match="the unit of span is m"):
        given("span (mm),drag\n1,4\n", {"span": st.Real(0, 4, unit="m")})


@pytest.mark.parametrize("header", ["drag_N", "Drag force", "drags"])
def test_results_under_nearly_the_right_name_are_not_paid_for_again(header):
    with pytest.raises(ValueError, match="none called drag"):
        given(f"span,{header}\n1,4\n")


def test_rows_that_could_not_win_do_not_win_from_a_table():
    optimizer = st.Optimizer([(0, 1)], "de")
    optimizer.tell([[0.1], [0.2], [0.3]], [np.nan, 1, 5])
    optimizer.amend([0.2], None)
    with pytest.warns(UserWarning, match="another problem"):  # so all of its rows are in doubt
        other = st.Optimizer(
            {"x0": (0, 1), "b": (0, 1)},
            x0=st.Optimizer({"x0": (0, 1), "b": (0, 1), "c": (0, 1)}, x0=[0.5] * 3, y0=-1).result(),
        )
    optimizer.result().history.to_csv("own.csv")
    again = st.Optimizer([(0, 1)], "de", x0="own.csv").result()
    np.testing.assert_equal(again.history.y, [np.nan, 5])  # the failure is not tried again
    other.tell([0.1, 0.1], 3)
    other.result().history.to_csv("other.csv")
    table = other.result().history.to_dataframe()
    table.drop(columns="standing").to_csv("older.csv")
    for start in ({"x0": "other.csv"}, {"x0": "older.csv"}, {"x0": table, "y0": table["y"]}):
        assert st.Optimizer({"x0": (0, 1), "b": (0, 1)}, **start).result().fun == 3
