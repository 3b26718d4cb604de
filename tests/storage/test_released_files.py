"""Files that earlier releases wrote. Each must open whole, and each run must resume."""

import json
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import torch

import saea_torch as st
from support.processes import TESTS

pytestmark = pytest.mark.filterwarnings("ignore:The method's state")


def ripples(x):
    return float(np.sum((x - 1.3) ** 2 + np.sin(3 * x)))


BOX = [(-4, 4)] * 5
RUNS = {
    "auto": (lambda x: np.nan if x[0] < -2 else ripples(x), BOX, {}),
    "gsga": (ripples, BOX, {"method": "gsga"}),
    "killed": (ripples, BOX, {}),
    "pending": (ripples, BOX, {}),
    "front": (lambda x: (ripples(x), ripples(-x)), BOX, {"n_objectives": 2}),
    "constrained": (
        lambda x: (-ripples(np.log1p(x)), [x[0] * x[2] - 9]),
        {"teeth": (3, 30), "stiffness": (1e-3, 1e3), "span": (0, 2), "fixed": (1, 1)},
        {"n_constraints": 1, "integrality": ["teeth"], "log_scale": ["stiffness"]}
        | {"maximize": True},
    ),
}
PARTS = {
    "material": st.Choice(["steel", "007", None]),
    "gauge": st.Values([0, 1.5, 2.5, 40]),
    "pitch": st.Real(0, 5, step=0.25),
    "teeth": st.Integer(12, 60, step=2),
}
LATER_RUNS = {
    "parts": (lambda p: abs(p["gauge"] - p["pitch"]) / p["teeth"], PARTS, {"named": True}),
    "residuals": (lambda x: np.r_[np.sin(x) - 0.3, x.sum()], BOX, {"n_residuals": 6}),
    "noisy": (lambda x: ripples(x) + np.sin(1e6 * x[0]), BOX, {"noisy": True}),
    "equality": (
        lambda x: (ripples(x), [x[0], x @ x - 4]),
        BOX,
        {"n_constraints": 2, "n_equalities": 1},
    ),
}


@pytest.fixture(params=["0.1", "0.2"])
def folder(request, tmp_path):
    return shutil.copytree(TESTS / "data" / request.param, tmp_path / request.param)


@pytest.fixture
def expected(folder):
    return json.loads((folder / "expected.json").read_text())


def total(history):
    return history.x.sum() + np.nansum(history.y) + np.nansum(history.g)


@pytest.mark.parametrize(
    ("folder", "name"),
    [("0.1", name) for name in RUNS] + [("0.2", name) for name in RUNS | LATER_RUNS],
    indirect=["folder"],
)
def test_a_run_opens_untouched_and_is_migrated_when_resumed(folder, expected, name):
    (fun, bounds, options), path, calls = (RUNS | LATER_RUNS)[name], folder / f"{name}.db", []
    files = {file: file.read_bytes() for file in folder.iterdir()}
    old = st.load(path).history
    assert {file: file.read_bytes() for file in folder.iterdir()} == files
    assert (len(old), total(old)) == pytest.approx((expected[name]["count"], expected[name]["sum"]))
    st.minimize(
        lambda x: calls.append(x) or fun(x), bounds, max_evals=90, checkpoint=path, **options
    )
    new = st.load(path).history
    assert len(calls) == 90 - len(old) == len(new) - len(old)
    np.testing.assert_array_equal(new.x[: len(old)], old.x)
    np.testing.assert_array_equal(new.y[: len(old)], old.y)
    assert name != "pending" or all((new.x == x).all(1).any() for x in expected["out"])
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (5,)
        assert database.execute("PRAGMA journal_mode").fetchone() == ("delete",)


@pytest.mark.parametrize("folder", ["0.1", "0.2", "0.3", "0.4"], indirect=True)
def test_a_pickled_result(folder, expected):
    result = st.load(folder / "result.pkl")
    assert total(result.history) == pytest.approx(expected["constrained"]["sum"])
    assert list(result.params.values()) == result.x.tolist()
    assert "teeth=" in repr(result)
    assert len(result.history.to_dataframe()) == len(result.history)
    fun, bounds, options = RUNS["constrained"]
    assert st.minimize(fun, bounds, x0=result, max_evals=3, **options).fun >= result.fun


@pytest.mark.parametrize("name", ["RBF", "Kriging", "Quadratic"])
def test_a_saved_surrogate(folder, name):
    saved, model = torch.load(folder / "surrogates.pt"), getattr(st.surrogates, name)()
    model.load_state_dict(saved[name]["state"])
    torch.testing.assert_close(model(saved["query"]), saved[name]["values"])


def test_a_study(folder):
    path, problems = folder / "study.jsonl", [st.problems.get("ackley", 3, shift=1)]
    stored = path.read_text()
    runs = st.compare(["de"], problems, seeds=2, max_evals=20, path=path)
    assert list(runs["value"]) == [json.loads(line)["value"] for line in stored.splitlines()]
    assert path.read_text() == stored


@pytest.mark.parametrize("release", ["0.2", "0.3", "0.4"])
def test_a_pickled_optimizer_opens_as_a_result_with_its_pending_points(release):
    folder = TESTS / "data" / release
    result = st.load(folder / "optimizer.pkl")
    expected = json.loads((folder / "expected.json").read_text())["optimizer"]
    assert total(result.history) == pytest.approx(expected)
    assert (result.pending.shape, result.pending_ids) == ((4, 5), [24, 25, 26, 27])
    optimizer = st.Optimizer(BOX, x0=folder / "optimizer.pkl")
    assert optimizer.result().fun == result.fun


def test_a_run_of_format_3(tmp_path):
    result = st.load(shutil.copy(TESTS / "data" / "format-3.db", tmp_path))
    np.testing.assert_equal(result.history.y, [75, np.nan, 80])
    np.testing.assert_equal(result.history.earlier, {0: [[750, -8]], 1: [[60, -7]]})
    assert result.outputs == {"cost": 75, "mass": 1}
    assert (result.history.id.tolist(), result.pending_ids, result.fun) == ([0, 1, 2], [3], 75)


def test_a_run_of_format_3_with_a_coarse_model(tmp_path):
    result = st.load(shutil.copy(TESTS / "data" / "format-3-coarse.db", tmp_path))
    assert (result.nfev, len(result.coarse_history)) == (8, 8)
    np.testing.assert_allclose(result.coarse_history.y, result.coarse_history.x.sum(1) + 1)


def test_a_coarse_model_survives_the_migration_from_format_3(tmp_path):
    old = st.load(path := shutil.copy(TESTS / "data" / "format-3-coarse.db", tmp_path))
    st.Optimizer([(0, 1)] * len(old.x), coarse_cost=0.1, checkpoint=path).close()
    np.testing.assert_equal(st.load(path).coarse_history.y, old.coarse_history.y)


def test_many_runs_of_format_1(tmp_path):
    options = {"checkpoint": shutil.copy(TESTS / "data" / "many-1.db", tmp_path), "max_evals": 6}
    results = st.minimize_many(pytest.fail, [(0, 1), (2, 2), (0, 4)], runs=2, **options)
    for run, result in enumerate(results):
        np.testing.assert_allclose(result.history.y, result.history.x.sum(1) + run)
    assert [result.nfev for result in results] == [6, 6]


FORMAT_2 = {"material": st.Choice(["steel", ("brass", 2)]), "pitch": st.Real(0, 5, step=0.25)}


def test_a_run_of_format_2(tmp_path):
    path = shutil.copy(TESTS / "data" / "format-2.db", tmp_path)
    history = st.load(path).history
    assert history.to_dataframe()["material"].tolist()[:3] == ["steel", ("brass", 2), "steel"]
    assert history.allowed.tolist() == [True, True, False, True]
    assert history.residuals.tolist() == [[1, 2], [3, 4], [0, 0], [5, 6]]
    assert history.x[3, 1] == 4.75
    with st.Optimizer(FORMAT_2, n_residuals=2, max_evals=9, checkpoint=path) as optimizer:
        optimizer.tell(optimizer.ask(1), [7, 7])
    assert (st.load(path).nfev, st.load(path).params) == (2, {"material": "steel", "pitch": 0.5})


def test_a_run_of_format_4(tmp_path):
    result = st.load(shutil.copy(TESTS / "data" / "format-4.db", tmp_path))
    assert (result.history.y.tolist(), result.pending_ids) == ([3.5, 2.25], [2])
    assert result.params["h"].tolist() == [0.25, 1] and result.history.earlier[1] == [[9.25]]
    assert result.history.outputs["s"][0].tolist() == [[1, -3j], [2, 0]]


def test_a_matrix_that_format_4_stored_flat_is_still_fitted(tmp_path):
    options = {
        "named": True,
        "checkpoint": shutil.copy(TESTS / "data" / "format-4-fit.db", tmp_path),
    }
    outputs = {"m": st.Fit([[0.3, 0.6, 0.9], [1, 1, 1]])}
    old = st.load(options["checkpoint"])
    new = st.minimize(pytest.fail, {"a": (0, 1)}, "de", outputs=outputs, max_evals=3, **options)
    np.testing.assert_array_equal(new.history.y, old.history.y)
    np.testing.assert_allclose(new.outputs["m"], [new.x * [1, 2, 3], [1, 1, 1]])


def test_a_run_of_format_5(tmp_path):
    result = st.load(path := shutil.copy(TESTS / "data" / "format-5.db", tmp_path))
    assert (result.fun, result.outputs["mode"], result.pending_ids) == (1, "bending", [1])
    assert result.outputs["z"].tolist() == [2j, 1] and result.outputs["spare"].shape == (2, 2)
    assert st.load(path, {"z": st.Fit(pd.Series([7, 3j], ["c", "b"]))}).fun == 4 + 1
    with pytest.raises(st.RunFileError, match="constraints="):
        st.Optimizer({"a": (0, 1)}, outputs={"z": "track", "y": "minimize"}, checkpoint=path)
