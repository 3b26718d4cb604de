"""The kinds of function that each of the default's searches is for."""

import numpy as np
import pytest

import saea_torch as st
from saea_torch.algorithms import Triad
from support.tensors import rotated_hessian


def median(problem, *arguments, seeds=3, **options):
    return np.median(
        [st.minimize(problem, *arguments, seed=s, **options).fun for s in range(seeds)]
    )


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


@pytest.mark.parametrize("quick", [True, False])
def test_smoothing_sees_through_ripples(quick):
    problem = st.problems.get("ackley", 30, shift=3)  # a local search stays near 19
    assert median(problem, method=Triad(quick=quick), max_evals=600, seeds=7) < 1


def test_the_trust_region_looks_elsewhere_once_it_has_converged():
    bowl = lambda x: np.sum((x - 0.3) ** 2)
    runs = [st.minimize(bowl, [(0, 1)] * 3, max_evals=300, seed=seed) for seed in range(3)]
    late = [r.history.x[150:][r.history.source[150:] == "trust region"] for r in runs]
    assert np.median([run.fun for run in runs]) < 1e-16
    assert np.median([np.linalg.norm(x - 0.3, axis=1).max() for x in late]) > 0.5


@pytest.mark.parametrize("seed", range(6))
def test_a_restart_does_not_stay_where_evaluations_fail(seed):
    def fun(x):
        return np.sum((x - 0.8) ** 2) if x[0] > 0.5 else np.nan

    history = st.minimize(fun, [(0, 1)] * 3, max_evals=200, seed=seed).history
    assert (history.status[40:] == "failed").mean() < 0.1


def test_few_variables_that_matter_are_found_soon_also_by_the_quick_setting():
    fun = lambda x: np.sum([9, 3, 1] * (x[[7, 31, 50]] - [0.8, 0.15, 0.7]) ** 2) + 1e-3 * x.mean()
    box = [(0, 1)] * 60
    full, quick = (
        st.minimize(fun, box, Triad(quick=flag), max_evals=90, seed=0) for flag in (False, True)
    )
    assert max(full.fun, quick.fun) < 2e-3 and "process" in full.history.source
    assert not any("process" in source for source in quick.history.source)


def test_several_searches_share_a_batch():
    problem = st.problems.get("rosenbrock", 6, shift=1)
    optimizer = st.Optimizer(problem.bounds, Triad(opening=0.1), max_evals=240, seed=0)
    while not optimizer.done:
        optimizer.tell(x := optimizer.ask(12), [problem(point) for point in x])
    late = np.reshape(optimizer.result().history.source[-120:], (-1, 12))
    assert np.mean([len(set(batch)) > 1 for batch in late]) >= 0.5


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
    runs = [st.minimize(problem, x0=np.zeros(30), max_evals=600, seed=seed) for seed in range(3)]
    assert list(runs[0].history.source[:31]) == ["x0", *["design"] * (7 + 15 + 7), "smoothing"]
    assert np.median([run.fun for run in runs]) < 2


def test_the_trust_region_takes_over_where_there_is_no_bowl():
    assert median(st.problems.get("lennard-jones", 30)) < -18  # smoothing gets -12


def test_two_narrow_dips_in_a_plateau_are_both_found():
    def dips(x):
        return min(0, np.sum((x[:2] - 0.8) ** 2) - 0.02) + min(
            0, np.sum((x[2:] - 0.15) ** 2) - 0.02
        )

    found = [st.minimize(dips, [(0, 1)] * 4, max_evals=300, seed=seed).fun for seed in range(11)]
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
    assert median(cost, bounds, named=True, max_evals=200, seeds=5) < 1e-6


def test_ripples_get_a_longer_opening_than_a_smooth_function():
    def smoothed(name, seed):
        problem = st.problems.get(name, 20, shift=1)
        history = st.minimize(problem, max_evals=200, seed=seed).history
        return (history.source == "smoothing").sum()

    rough, smooth = ([smoothed(n, seed) for seed in range(3)] for n in ("rastrigin", "rosenbrock"))
    assert np.median(rough) > 100 and np.median(smooth) < 40
