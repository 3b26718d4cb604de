"""The default method's models and steps, and the kinds of function that each search is for."""

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats

import saea_torch as st
from saea_kernels.cpu import interior_point
from saea_torch.algorithms import Triad
from saea_torch.search.quadratic import Metric, into_cube, trust_steps
from saea_torch.surrogates.taylor import Taylor, fit_taylor
from saea_torch.surrogates.warps import warped

LAST_RIPPLES = 5  # of Ackley's function: seeds end between 0 and 3.1, and a local search near 19


def rotated_hessian(dim, condition):
    rotation = stats.ortho_group.rvs(dim, random_state=0)
    return rotation * np.geomspace(1, condition, dim) @ rotation.T


def fitted(steps, y):
    steps, y = torch.tensor(steps), torch.tensor(y)
    identity = torch.eye(steps.shape[1], dtype=torch.float64)
    return fit_taylor(steps, y, 0 * identity, identity, y.new_ones(1, 2), 0 * y[None] + 1e-8)


def test_warps_are_box_cox_transforms_and_report_their_slopes():
    rises = torch.linspace(0, 30, 50, dtype=torch.float64).requires_grad_()
    values, log_slopes = warped(rises, rises.new_tensor(2))
    expected = 2 * special.boxcox1p(rises.detach().numpy() / 2, 0.5)
    np.testing.assert_allclose(values[:, 1].detach(), expected)
    for column, log_slope in zip(values.mT, log_slopes.mT, strict=True):
        (slope,) = torch.autograd.grad(column.sum(), rises, retain_graph=True)
        # Some warps are scaled by the last rise.
        torch.testing.assert_close(slope[:-1], log_slope[:-1].exp())


def test_the_fit_recovers_a_quadratic():
    rng, hessian = np.random.default_rng(0), rotated_hessian(5, 100)
    steps, gradient = rng.normal(size=(40, 5)) / 2, rng.normal(size=5)
    model = fitted(steps, 7 + steps @ gradient + (steps @ hessian * steps).sum(1) / 2)
    np.testing.assert_allclose(model.gradient, gradient, atol=0.2)
    np.testing.assert_allclose(model.hessian, hessian, atol=1)  # 1% of the largest curvature


def test_a_sphere_takes_few_more_points_than_a_plane():
    steps = np.random.default_rng(0).normal(size=(40, 30)) / 5
    model = fitted(steps, ((steps - 0.3) ** 2).sum(1))
    np.testing.assert_allclose(torch.linalg.solve(model.hessian, -model.gradient), 0.3, atol=0.01)


@pytest.mark.parametrize("radius", [0.01, 0.1, 0.4])
def test_a_trust_step_gains_as_much_as_scipys(radius):
    hessian, gradient = rotated_hessian(4, 50) - 2 * np.eye(4), np.array([1, -2, 0.5, 1])
    model = Taylor(torch.tensor(gradient), torch.tensor(hessian), None, None)
    identity, centre = torch.eye(4, dtype=torch.float64), model.gradient * 0 + 0.5
    step = trust_steps(model, centre, Metric(identity, identity), centre.new_tensor([radius]))[0]
    best = optimize.minimize(
        lambda s: s @ gradient + s @ hessian @ s / 2,
        np.zeros(4),
        constraints={"type": "ineq", "fun": lambda s: 1 - s @ s / radius**2},
    )
    assert step.norm() <= radius * (1 + 1e-12)
    assert float(model.change(step)) == pytest.approx(best.fun, rel=0.02)


def test_a_point_enters_the_cube_along_its_valley():
    valley = torch.tensor([[1, 0.9], [0.9, 1]], dtype=torch.float64)
    moved = into_cube(valley.new_tensor([[1.2, 0.7], [0.3, 0.4]]), valley)
    np.testing.assert_allclose(moved, [[1, 0.7 - 0.9 * 0.2], [0.3, 0.4]])


@pytest.mark.parametrize("dim", [2, 10])
def test_an_ill_conditioned_bowl(dim):
    hessian, minimum = rotated_hessian(dim, 1e6), np.linspace(-3, 2, dim)
    result = st.minimize(
        lambda x: (x - minimum) @ hessian @ (x - minimum),
        [(-5, 5)] * dim,
        max_evals=50 * dim,
        seed=0,
    )
    assert result.fun < 1e-4


@pytest.mark.parametrize(("quick", "limit"), [(True, 1.5), (False, LAST_RIPPLES)])
def test_smoothing_sees_through_ripples(quick, limit):
    problem = st.problems.get("ackley", 30, shift=3)
    assert st.minimize(problem, method=Triad(quick=quick), max_evals=600, seed=0).fun < limit


def test_the_trust_region_looks_elsewhere_once_it_has_converged():
    bowl, distances = lambda x: 1 + np.sum((x - 0.3) ** 2), []
    for seed in range(3):
        result = st.minimize(bowl, [(0, 1)] * 3, max_evals=300, seed=seed)
        late = result.history.x[150:][result.history.source[150:] == "trust region"]
        distances.extend(np.linalg.norm(late - 0.3, axis=1))
        assert result.fun < 1 + 1e-14
    assert max(distances) > 0.1


@pytest.mark.parametrize("seed", range(6))
def test_a_restart_does_not_stay_where_evaluations_fail(seed):
    def fun(x):
        return np.sum((x - 0.8) ** 2) if x[0] > 0.5 else np.nan

    history = st.minimize(fun, [(0, 1)] * 3, max_evals=200, seed=seed).history
    assert (history.status[40:] == "failed").mean() < 0.1


def test_few_variables_that_matter_are_found_sooner_than_by_the_quick_setting():
    fun = lambda x: np.sum([9, 3, 1] * (x[[7, 31, 50]] - [0.8, 0.15, 0.7]) ** 2) + 1e-3 * x.mean()
    box = [(0, 1)] * 60
    full, quick = (
        st.minimize(fun, box, Triad(quick=flag), max_evals=90, seed=0) for flag in (False, True)
    )
    assert full.fun < 2e-3 and full.fun < quick.fun / 3
    assert not any("process" in source for source in quick.history.source)


def test_several_searches_share_a_batch():
    problem = st.problems.get("rosenbrock", 6, shift=1)
    optimizer = st.Optimizer(problem.bounds, Triad(opening=0.1), max_evals=240, seed=0)
    while not optimizer.done:
        optimizer.tell(x := optimizer.ask(12), [problem(point) for point in x])
    late = np.reshape(optimizer.result().history.source[-120:], (-1, 12))
    assert np.mean([len(set(batch)) > 1 for batch in late]) >= 0.5


def test_a_metric_is_the_same_for_any_choice_among_equal_axes():
    rotation = torch.tensor(stats.ortho_group.rvs(3, random_state=0))
    metric = Metric.along(rotation, rotation.new_full((3,), 2))
    np.testing.assert_allclose(metric.matrix, 2 * np.eye(3), atol=1e-12)
    np.testing.assert_allclose(metric.inverse, np.eye(3) / 2, atol=1e-12)


@pytest.mark.parametrize("opening", [0, 0.01, 1])
@pytest.mark.parametrize("budget", [5, 60])
def test_any_opening_spends_the_budget(opening, budget):
    problem = st.problems.get("rosenbrock", 4, shift=1)
    result = st.minimize(problem, method=Triad(opening=opening), max_evals=budget, seed=0)
    assert len(np.unique(result.history.x, axis=0)) == budget


def test_an_infeasible_start_does_not_trap_the_trust_region():
    problem = st.problems.get("g07")  # with this seed, no point near the early best is better
    assert st.minimize(problem, max_evals=330, seed=28).fun == pytest.approx(problem.optimum, 1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_good_baseline_is_improved_early(seed):
    best = np.linspace(-3, 3, 30)
    x0 = best + np.random.default_rng(seed).normal(0, 0.2, 30)

    def simulate(x):
        return np.geomspace(1, 100, 30) @ (x - best) ** 2

    result = st.minimize(simulate, [(-5, 5)] * 30, x0=x0, max_evals=90, seed=seed)
    assert result.fun < 0.1 * simulate(x0)
    assert "smoothing" not in result.history.source


def test_a_poor_x0_costs_only_a_few_evaluations():
    problem = st.problems.get("ackley", 30, shift=3)
    result = st.minimize(problem, x0=np.zeros(30), max_evals=600, seed=0)
    assert list(result.history.source[:23]) == ["x0", *["design"] * (7 + 15)]
    assert result.history.source[23] != "design"
    assert result.fun < LAST_RIPPLES


def test_the_trust_region_takes_over_where_there_is_no_bowl():
    problem = st.problems.get("lennard-jones", 30)  # smoothing gets -12
    assert any(st.minimize(problem, seed=seed).fun < -18 for seed in range(3))


def test_two_narrow_dips_in_a_plateau_are_both_found():
    def dips(x):
        return min(0, np.sum((x[:2] - 0.8) ** 2) - 0.02) + min(
            0, np.sum((x[2:] - 0.15) ** 2) - 0.02
        )

    found = [st.minimize(dips, [(0, 1)] * 4, max_evals=300, seed=seed).fun for seed in range(3)]
    assert np.median(found) < -0.039


def test_many_constraints_that_no_random_design_meets():
    rng = np.random.default_rng(0)
    inside, normals = rng.uniform(0.1, 0.9, 60), rng.normal(size=(200, 60))

    def simulate(x):
        return x.sum(), normals @ (x - inside) + np.sum((x - inside) ** 2) - 0.3

    result = st.minimize(simulate, [(0, 1)] * 60, n_constraints=200, max_evals=200, seed=0)
    assert result.success
    assert result.fun < inside.sum() - 0.1


def test_sizes_are_modelled_on_a_log_scale():
    problem = st.problems.get("stepped-beam")
    assert st.minimize(problem, max_evals=150, seed=0).fun < 1.05 * problem.optimum


@pytest.mark.parametrize("order", [range(6), [3, 0, 5, 1, 4, 2]])
def test_a_choice_that_shifts_the_other_variables(order):
    rng = np.random.default_rng(1)
    bests, prices = rng.uniform(-3, 3, (6, 4)), [2, 1.5, 0, 3, 1, 2.5]

    def cost(p):
        label, *rest = p.values()
        return prices[label] + np.sum((rest - bests[label]) ** 2)

    bounds = [st.Choice(order), *[(-5, 5)] * 4]
    assert st.minimize(cost, bounds, named=True, max_evals=200, seed=0).fun < 1e-6


@pytest.mark.parametrize("room", [1, 0, -1], ids=["loose", "tight", "impossible"])
def test_the_interior_point_solver_agrees_with_scipy(room):
    rng = np.random.default_rng(0)
    c, a, hessian = rng.normal(size=6), rng.normal(size=(9, 6)), rotated_hessian(6, 10) / 10
    b, low, high = rng.normal(size=9) / 9 - 3 * room, -rng.random(6), rng.random(6)

    def cost(s, excess):
        return c @ s + s @ hessian @ s / 2 + 10 * excess.sum()

    def slacks(u):
        return np.append(u[6:] - a @ u[:6] - b, 1 - u[:6] @ u[:6])

    theirs = optimize.minimize(
        lambda u: cost(u[:6], u[6:]) / 10,
        np.append(np.zeros(6), b.clip(0)),
        bounds=[*zip(low, high, strict=True), *[(0, None)] * 9],
        constraints={"type": "ineq", "fun": slacks},
        tol=1e-12,
    )
    step, _ = interior_point.solve(c, hessian, a, b, low, high, 10.0)
    assert cost(step, (a @ step + b).clip(0)) == pytest.approx(10 * theirs.fun, abs=1e-6)
