import numpy as np
import pytest

import saea_torch as st
from support.methods import distinct, every_method, run

COOLER = {
    "cooling": st.Choice(["air", "water", "oil"]),
    "pump": st.Choice(["gear", "vane"], when={"cooling": ["water", "oil"]}),
    "vanes": st.Integer(2, 9, when={"pump": "vane"}),
    "flow": st.Real(1, 9, when={"cooling": ["water", "oil"]}),
    "fins": (0, 1),
}


def cost(p):
    base = {"air": 3, "water": 1, "oil": 2}[p["cooling"]] + (p["fins"] - 0.2) ** 2
    return base + (p.get("flow", 7) - 7) ** 2 / 9 + abs(p.get("vanes", 7) - 4) / 9


def test_a_variable_that_does_not_exist(tmp_path):
    seen, options = [], {"named": True, "seed": 0, "checkpoint": tmp_path / "run.db"}
    st.minimize(lambda p: seen.append(p) or cost(p), COOLER, max_evals=90, **options)
    result = st.load(tmp_path / "run.db")
    assert {len(p) for p in seen if p["cooling"] == "air"} == {2}
    assert all(("vanes" in p) == (p.get("pump") == "vane") for p in seen)
    assert np.isnan(result.history.x).sum(1).tolist() == [5 - len(p) for p in seen]
    assert result.fun == pytest.approx(1, abs=1e-2)
    assert result.importance().reliable
    result.history.to_csv(tmp_path / "run.csv")
    for x0 in (result, tmp_path / "run.csv"):
        np.testing.assert_equal(st.Optimizer(COOLER, x0=x0).result().history.x, result.history.x)


@every_method
def test_designs_that_differ_only_there_are_one(method):
    bounds = {"on": st.Choice([False, True]), "level": st.Integer(1, 5, when={"on": True})}
    result = run(method, lambda x: np.nansum(x), bounds)
    assert (result.nfev, distinct(np.nan_to_num(result.history.x))) == (6, True)


def test_ask_and_tell_with_gaps():
    asker = st.Optimizer(COOLER, seed=0)
    asker.tell(x := asker.ask(12), range(12))
    assert (np.isnan(x).any(), len(asker.pending)) == (True, 0)


@every_method
def test_every_method_stays_within_one_turn(method):
    bounds = [st.Real(0, 360, periodic=True), st.Integer(0, 12, periodic=True)]
    x = run(method, lambda x: 2 - np.cos(x * [np.pi / 180, np.pi / 6]).sum(), bounds).history.x
    assert ((x >= 0).all(), (x < [360, 12]).all(), distinct(x)) == (True, True, True)


def test_periodic_angles_whose_best_values_lie_near_the_ends_of_a_turn():
    turn, best = [st.Real(0, 2 * np.pi, periodic=True)] * 10, [0.5, 5.8] * 5
    runs = [
        st.minimize(lambda x: np.sum(1 - np.cos(x - best)), turn, max_evals=250, seed=s)
        for s in range(3)
    ]
    assert np.median([result.fun for result in runs]) < 0.01


def test_the_two_ends_are_one_point():
    asker = st.Optimizer([st.Real(0, 360, periodic=True)], x0=[[0], [360], [-90]])
    assert asker.ask(2).tolist() == [[0], [270]]


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [
        ({"a": st.Real(0, 1, when={"b": [1]}), "b": (0, 1)}, "must be a Choice"),
        (COOLER | {"a": st.Real(0, 1, when={"coolign": "air"})}, "Did you mean 'cooling'"),
        ({"a": st.Choice([1], when={"b": 1}), "b": st.Choice([1], when={"a": 1})}, "circle"),
        ([st.Real(1, 9, log=True, periodic=True)], "periodic"),
    ],
)
def test_mistakes(bounds, cause):
    with pytest.raises(ValueError, match=cause):
        st.Optimizer(bounds)
