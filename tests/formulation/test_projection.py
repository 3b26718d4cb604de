"""Moving points inside the cheap constraints, against known projections."""

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import saea_torch as st
from saea_torch.formulation.cheap_constraints import projection
from saea_torch.formulation.cheap_constraints.projection import project, shortest_step
from saea_torch.formulation.cheap_constraints.region import Region
from saea_torch.formulation.variables.space import Space


@pytest.fixture
def without_slsqp(monkeypatch):
    monkeypatch.delattr(projection, "_by_slsqp")


def moved_into(constraints, x, bounds=None):
    region = Region(Space(bounds or [(0, 1)] * len(x)), constraints)
    found = project(region, x, np.zeros(len(x), bool))
    assert region.contains(found)
    return found


def test_a_sum_of_1000_variables_is_met_at_the_nearest_point(without_slsqp):
    x = np.random.default_rng(0).random(1000)
    shift = optimize.brentq(lambda s: (x - s).clip(0).sum() - 1, 0, 1, xtol=1e-15)
    found = moved_into([LinearConstraint(np.ones(1000), 1, 1)], x)
    np.testing.assert_allclose(found, (x - shift).clip(0), atol=1e-10)


def test_an_order_is_met_by_isotonic_regression(without_slsqp):
    x = np.random.default_rng(0).random(150)
    found = moved_into([LinearConstraint(np.diff(np.eye(150), axis=0), 0)], x)
    np.testing.assert_allclose(found, optimize.isotonic_regression(x).x, atol=1e-6)


def test_a_region_without_an_inside_is_reached(without_slsqp):
    sides = [LinearConstraint([1, 1, 0], ub=1), LinearConstraint([1, 1, 0], lb=1)]
    np.testing.assert_allclose(moved_into(sides, np.array([0.9, 0.7, 0.2])), [0.6, 0.4, 0.2])
    corner = moved_into([LinearConstraint([1, 1, 0], ub=0)], np.array([0.9, 0.7, 0.2]))
    assert corner.tolist() == [0, 0, 0.2]


def test_many_variables_need_no_slsqp_under_curved_constraints(without_slsqp):
    x = np.random.default_rng(0).random(200)
    found = moved_into([NonlinearConstraint(lambda x: x @ x, -np.inf, 4)], x)
    np.testing.assert_allclose(found, 2 * x / np.linalg.norm(x), atol=1e-6)
    moved_into([LinearConstraint(np.ones(200), 1, 1)], x, [st.Real(1e-4, 1, log=True)] * 200)


@pytest.mark.parametrize("seed", range(4))
def test_random_polytopes_agree_with_linear_programming(seed):
    rng = np.random.default_rng(seed)
    for _ in range(25):
        count, dim = rng.integers(1, 14), rng.integers(1, 12)
        rows = rng.integers(-2, 3, (count, dim)) + 0.0  # so that some repeat or cancel
        rows[:, 0] += ~rows.any(1)
        is_equality, target = rng.random(count) < 0.2, rng.random(dim)
        values = -rows @ (rng.uniform(-0.2, 1.2, dim) - target)
        values -= ~is_equality * rng.choice([0, 0.3], count)
        step, exists = shortest_step(rows, values, is_equality, -target, 1 - target)
        # The shortest step s is the one that minimises s · t over all the steps t.
        inside = LinearConstraint(rows, np.where(is_equality, -values, -np.inf), -values)
        best = optimize.milp(step, constraints=inside, bounds=(-target, 1 - target))
        assert exists == best.success
        if exists:
            assert step @ step == pytest.approx(best.fun, abs=1e-7)
