"""Results that are amended, told twice, or of a problem that has changed."""

import io
import sys

import numpy as np
import pandas as pd
import pytest

import saea_torch as st
from saea_torch import cli
from support.methods import BOX, bowl, every_method, for_method, optimizer, run


def finished(asker, fun=bowl):
    while not asker.done:
        asker.tell(x := asker.ask(2), list(map(fun, x)))
    return asker.result()


@every_method
def test_an_amended_typo_is_forgotten(method):
    asker, fun = optimizer(method, max_evals=40), for_method(method, bowl)
    x = asker.ask(20)
    asker.tell(x, [np.multiply(fun(x[0]), -100), *map(fun, x[1:])])
    asker.tell(y := asker.ask(4), list(map(fun, y)))
    asker.amend(x[0].astype(np.float32), fun(x[0]))
    result = finished(asker, fun)
    assert (result.nfev, np.min(result.fun) >= 0) == (40, True)
    assert result.history.earlier[0][0][0] == -100 * np.ravel(fun(x[0]))[0]


@pytest.mark.parametrize("correction", [bowl, lambda x: None])
def test_the_search_converges_after_an_amendment_in_another_process(correction, tmp_path):
    options = {"max_evals": 70, "checkpoint": tmp_path / "run.db"}
    with optimizer("triad", **options) as monday:
        x = monday.ask(6)
        monday.tell(x, [-1e3, *map(bowl, x[1:])])
        for _ in range(10):
            monday.tell(y := monday.ask(1), bowl(y))
    with optimizer("triad", **options) as tuesday:
        tuesday.amend(None, correction(x[0]), ids=0)
    assert st.load(tmp_path / "run.db").history.earlier[0][0] == -1e3
    assert 0 <= finished(optimizer("triad", **options)).fun < 1e-4


def test_an_unclear_amendment_changes_nothing():
    asker = optimizer("ga")
    x = asker.ask(3)
    asker.tell(x[:2], [1, 2])
    with pytest.warns(UserWarning, match=r"ids \[0\] already.*amend"):
        asker.tell(x[0], 3)
    for arguments, cause in [
        ({"x": x[:2], "y": [0, 0]}, "several results"),
        ({"x": x[1:], "y": [0, 0]}, "no result"),
        ({"x": None, "y": 0, "ids": 2}, "id 2"),
        ({"x": x[1], "y": [0, 0]}, "one number"),
    ]:
        with pytest.raises(ValueError, match=cause):
            asker.amend(**arguments)
    assert asker.result().history.y.tolist() == [1, 2, 3]


def test_an_amended_given_point_is_not_given_again(tmp_path):
    options = {"x0": [[0, 0, 0]], "y0": [-5], "checkpoint": tmp_path / "run.db"}
    with optimizer("ga", **options) as first:
        first.amend([0, 0, 0], 5)
    with optimizer("ga", **options) as second:
        assert second.result().history.y.tolist() == [5]


def test_pending_points_and_odd_names_show_in_any_encoding(tmp_path, monkeypatch):
    with st.Optimizer({"角度": (0, 1), "α": (0, 1)}, checkpoint=tmp_path / "run.db") as asker:
        x = asker.ask(3)
        asker.tell(x[1], 1.0)
    result = st.load(tmp_path / "run.db")
    np.testing.assert_array_equal(result.pending, x[[0, 2]])
    monkeypatch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(result, result.importance())
    assert cli.main(["show", str(tmp_path / "run.db")]) == 0
    pipe.seek(0)
    assert pipe.read().count("pending: 2, with ids [0, 2]") == 2


def test_a_wrong_unit_is_named():
    asker = st.Optimizer({"gap": (0, 1), "heat": (20, 90)})
    with pytest.warns(UserWarning, match="heat = 330"):
        asker.tell([0.5, 330], 1.0)
    assert len(asker.result().history) == 1


@pytest.mark.parametrize("method", ["triad", "gsga", "mosaic"])
@pytest.mark.parametrize("budget", [1, 60])
def test_results_of_a_changed_function_cannot_win(method, budget, tmp_path):
    old, moved = run(method), lambda x: 1 + bowl(x + 1)
    with pytest.warns(UserWarning, match="function has changed"):
        new = run(method, moved, x0=old, max_evals=budget, checkpoint=tmp_path / "run.db")
    assert (new.history.source == "check").sum() == 1
    for result in (new, st.load(tmp_path / "run.db"), run(method, moved, x0=new, max_evals=5)):
        assert np.min(result.fun) >= 1
    assert method != "triad" or budget == 1 or new.fun < 1.001


def test_a_target_is_not_reached_by_an_unchecked_result():
    with pytest.warns(UserWarning, match="function has changed"):
        result = run("triad", x0=[4, 4, 4], y0=[0.0], target=0.01)
    assert result.fun == bowl(result.x) <= 0.01


def test_a_result_that_is_soon_beaten_costs_no_check():
    result = run("triad", x0=[4, 4, 4], y0=[bowl([4, 4, 4])])
    assert "check" not in result.history.source


def test_results_with_other_outputs_or_fewer_variables_only_inform():
    old = st.minimize(bowl, dict(zip("abc", BOX, strict=True)), max_evals=40, seed=0)
    with pytest.warns(UserWarning, match="values and constraints"):
        new = st.minimize(
            lambda x: (bowl(x), [2 - x[0]]), BOX, n_constraints=1, x0=old, max_evals=30
        )
    assert new.x[0] >= 2
    with pytest.warns(UserWarning, match=r"lack \['d'\]"):
        new = st.minimize(bowl, dict.fromkeys("abcd", (-5, 5)), x0=old, max_evals=30)
    assert new.fun == bowl(new.x)


def test_a_table_of_outputs_is_read_by_name():
    y0 = pd.DataFrame({"g0": [-1.0, 1.0], "y": pd.array([5, pd.NA], dtype="Float64")})
    history = st.Optimizer([(0, 1)], n_constraints=1, x0=[[0], [1]], y0=y0).result().history
    np.testing.assert_equal((history.y, history.g), ([5, np.nan], [[-1], [1]]))


@pytest.mark.parametrize(
    "labels", [["007", "7", "7.0"], ["N/A", "a"], [None, "NA", "b"], [True, False], [10, 2.5, 0]]
)
def test_labels_survive_a_csv_file(labels, tmp_path):
    bounds, points = {"part": st.Choice(labels)}, [{"part": label} for label in labels]
    st.Optimizer(bounds, x0=points, y0=range(len(labels))).result().history.to_csv(tmp_path / "a")
    table = pd.read_csv(tmp_path / "a")
    history = st.Optimizer(bounds, x0=table, y0=table["y"]).result().history
    assert history.x[:, 0].tolist() == list(range(len(labels)))


def test_numbers_as_labels_in_a_row():
    bounds = {"gap": (0, 1), "poles": st.Choice([2, 4, 8])}
    assert st.Optimizer(bounds, x0=[0.5, 8], y0=1).result().params["poles"] == 8
    with pytest.warns(UserWarning, match="labels of poles or their indices"):
        assert st.Optimizer(bounds, x0=[0.5, 2], y0=1).result().params["poles"] == 2


@pytest.mark.parametrize("scale", [1e-7, 1e9])
def test_an_equality_is_met_to_a_share_of_its_scale(scale):
    simulate = lambda x: (x.sum(), [scale * (x @ x - 1)])
    result = st.minimize(simulate, BOX, n_constraints=1, n_equalities=1, max_evals=120, seed=0)
    assert (result.success, abs(result.x @ result.x - 1) < 0.03) == (True, True)
