"""Earlier results in a problem that has changed, and cheap constraints that are hard to meet."""

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint, NonlinearConstraint

import saea_torch as st
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.formulation.problem import ProblemOptions
from support.methods import BOX, bowl, every_method, run

FOUR = [(-5, 5)] * 4


@pytest.fixture(scope="module")
def old():
    return st.minimize(bowl, FOUR, max_evals=40, seed=0)


@pytest.mark.parametrize(
    ("bounds", "least"),
    [
        ([(0, 3)] * 4, 0),
        ([(2, 3), *FOUR[1:]], 0.49),
        ([(2, 2), *FOUR[1:]], 0.49),
        ([st.Real(2, 9, log=True), *FOUR[1:]], 0.49),
        ([st.Integer(-5, 5), *FOUR[1:]], 0.09),
        ([(100, 101), *FOUR[1:]], 98.7**2),
    ],
)
def test_other_bounds(old, bounds, least):
    result = st.minimize(bowl, bounds, x0=old, max_evals=20, seed=0)
    assert result.fun == pytest.approx(least, abs=1e-3)
    assert (result.nfev, len(result.history)) == (20, 60)


def test_a_new_cheap_constraint_from_a_result_or_on_the_same_file(old, tmp_path):
    rule, path = LinearConstraint(np.ones(4), -np.inf, 4), tmp_path / "run.db"
    st.minimize(bowl, FOUR, max_evals=40, seed=0, checkpoint=path)
    st.minimize(bowl, FOUR, constraints=rule, max_evals=70, checkpoint=path)
    restarted = st.minimize(bowl, FOUR, x0=old, constraints=rule, max_evals=30, seed=0)
    for result in (st.load(path), restarted):
        assert result.x.sum() <= 4
        assert result.fun == pytest.approx(0.36, abs=0.01)
        assert result.history.allowed[40:].all()


@pytest.mark.parametrize("is_simulated", [False, True])
def test_values_are_no_penalties_beside_a_converged_point_that_is_now_ruled_out(is_simulated):
    values = np.r_[1e-17, 1e-16, 1e-14, 1e-10, 1:9, 1e15]
    archive = Archive(ProblemOptions(bounds=[(0, 1)]).formulate(), 50, torch.device("cpu"))
    is_out, x = values < 1, np.linspace(0, 1, len(values))[:, None]
    if is_simulated:
        archive.refresh(x, np.column_stack([values, is_out - 0.5]), [])
    else:
        archive.refresh(x, values[:, None], [], ~is_out)
    np.testing.assert_array_equal(archive.y[4:-1], values[4:-1])
    assert archive.y[-1] < 20


@every_method
def test_every_method_stays_inside_narrower_bounds(method):
    result = run(method, bounds=[(2, 4), (0, 1), (3, 3)], x0=run(method, bounds=BOX), max_evals=30)
    for x in (result.history.x[60:], result.x):
        assert (x >= [2, 0, 3]).all()
        assert (x <= [4, 1, 3]).all()


def test_labels_are_matched_after_a_choice_is_reordered_or_cut():
    prices, options = {"a": 3, "b": 1, "c": 2}, {"named": True, "max_evals": 3}
    old = st.minimize(lambda p: prices[p["m"]], {"m": st.Choice(["a", "b", "c"])}, **options)
    with pytest.warns(UserWarning, match="label that m lacks"):
        new = st.minimize(lambda p: prices[p["m"]], {"m": st.Choice(["c", "a"])}, x0=old, **options)
    assert (new.params, new.fun) == ({"m": "c"}, 2)
    assert (new.nfev, new.history.source[-1]) == (1, "check")


@pytest.mark.parametrize("x0", [np.r_[[0] * 5, 0.5, 0.25, 0.25], None])
def test_a_recipe_finds_its_three_of_eight_ingredients(x0):
    ideal = [0.5, 0, 0, 0.3, 0, 0, 0.2, 0]
    few = NonlinearConstraint(lambda x: np.count_nonzero(x > 1e-6), 0, 3)

    def best(seed):
        result = st.minimize(
            lambda x: np.sum((x - ideal) ** 2),
            [(0, 1)] * 8,
            constraints=[LinearConstraint(np.ones(8), 1, 1), few],
            x0=x0,
            max_evals=160,
            seed=seed,
        )
        assert ((result.history.x > 1e-6).sum(1) <= 3).all()
        np.testing.assert_allclose(result.history.x.sum(1), 1)
        return result.fun

    assert all(best(seed) < 0.02 for seed in range(1 if x0 is None else 3))


def test_a_count_that_binds_before_there_are_points_for_a_quadratic():
    few = NonlinearConstraint(lambda x: np.sum(x > 0.9), -np.inf, 0)
    x0 = np.full(12, 0.3)
    result = st.minimize(
        lambda x: float(np.abs(x - x0).max() > 1e-9) + 1e-6 * x.sum(),
        [(0, 1)] * 12,
        x0=x0,
        constraints=few,
        max_evals=30,
        seed=0,
    )
    assert result.nfev == 30
    np.testing.assert_allclose(result.x, x0)


def test_a_region_without_slopes_needs_only_one_known_point():
    needle = NonlinearConstraint(lambda x: float(np.abs(x - 1).max() < 0.01), 1, np.inf)
    with pytest.raises(ValueError, match="pass it as x0"):
        st.minimize(pytest.fail, FOUR, constraints=needle)
    result = st.minimize(bowl, FOUR, constraints=needle, x0=np.ones(4), max_evals=25, seed=0)
    assert np.abs(result.history.x - 1).max() < 0.01
    assert result.fun < bowl(np.ones(4))


def test_rules_on_labels_and_catalogues_by_name():
    bounds = {"m": st.Choice(["soft", "hard"])} | {k: st.Values([1, 2, 5, 9]) for k in "abcdef"}
    rules = [
        {"type": "ineq", "fun": lambda p: {"soft": 2, "hard": 9}[p["m"]] - p["a"]},
        LinearConstraint([0, 1, 1, 1, 1, 1, 1], 46, 46),
    ]
    result = st.minimize(lambda p: p["b"], bounds, constraints=rules, named=True, max_evals=15)
    x = result.history.x
    assert (x[:, 1:].sum(1) == 46).all()
    assert (x[:, 1] <= np.where(x[:, 0], 9, 2)).all()
    assert result.nfev == 15
