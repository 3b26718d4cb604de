from types import SimpleNamespace

import moocore
import numpy as np
import pytest
import torch

import saea_torch as st
from saea_torch._random import Random
from saea_torch.algorithms.mosaic.front import Greedy, random_rays, reaches
from saea_torch.algorithms.mosaic.models import QuadraticRBF, ridge_regression
from saea_torch.algorithms.mosaic.searches import RaySearches


def sphere_front(objectives):
    """DTLZ2, with its minima away from the centre."""

    def fun(x):
        angles = np.append(x[: objectives - 1] * np.pi / 2, np.pi / 2)
        direction = np.append(1, np.cos(angles[:-1]).cumprod()) * np.sin(angles)
        return (1 + np.sum((x[objectives - 1 :] - 0.27) ** 2)) * direction

    return fun


def test_the_mean_over_rays_orders_fronts_as_the_hypervolume_does():
    rng = Random(0, torch.device("cpu"))
    fronts, rays = rng.uniform(12, 6, 3), random_rays(20_000, 3, 0, rng)
    ours = np.array([(reaches(front, rays).amax(0) ** 3).mean() for front in fronts]) * np.pi / 6
    exact = [moocore.hypervolume(-front.numpy(), ref=np.zeros(3)) for front in fronts]
    np.testing.assert_allclose(ours, exact, rtol=0.06)


@pytest.mark.parametrize("power", [None, 3])
def test_the_lazy_choice_is_that_of_scoring_every_candidate_for_every_pick(power):
    rng = Random(0, torch.device("cpu"))
    own = reaches(rng.uniform(150, 3), random_rays(64, 3, 0, rng))
    front, left = own[:5].amax(0), list(range(5, 150))
    greedy = Greedy(own, front, (torch.arange(150) < 5).double(), power)
    for _ in range(100):
        gains = (own[left] ** (power or 1) - front ** (power or 1)).clamp_min(0).mean(1)
        best = left.pop((gains if gains.any() else (own[left] - front).amax(1)).argmax())
        assert greedy.take(np.ones(150, bool)) == best
        front = front.maximum(own[best])


@pytest.mark.parametrize("count", [6, 30])
def test_ridge_regression_with_fewer_or_more_points_than_terms(count):
    rng = Random(0, torch.device("cpu"))
    terms, y, ridges = rng.normal(count, 12), 5 + rng.normal(count, 2), 0.1 + rng.uniform(12)
    terms -= terms.mean(0)
    stacked = torch.cat([terms, ridges.sqrt().diag()]), torch.cat([y, y.new_zeros(12, 2)])
    found = ridge_regression(terms[None], y[None], ridges)[0]
    torch.testing.assert_close(found, torch.linalg.lstsq(*stacked).solution)


def test_a_local_model_interpolates_and_extends_a_bowl():
    z = Random(0, torch.device("cpu")).uniform(2, 40, 5)
    y = torch.stack([(z - 0.3).square().sum(-1), (5 * z).sin().sum(-1)], -1)
    models = QuadraticRBF.fit(z, y)
    torch.testing.assert_close(models(z), y, atol=1e-6, rtol=0)
    torch.testing.assert_close(models(z + 1)[..., 0], (z + 0.7).square().sum(-1), atol=1e-3, rtol=0)


@pytest.mark.parametrize("equalities", [[], [False, True]])
def test_a_search_has_autograds_gradient(equalities):
    rng, m = Random(0, torch.device("cpu")), len(equalities)
    z = rng.uniform(3, 30, 5)
    searches = RaySearches(
        models=QuadraticRBF.fit(z, (z @ rng.normal(5, 2 + m)).sin()),
        encoding=SimpleNamespace(features=lambda x: x),
        centres=z[:, 0],
        rays=0.1 + rng.uniform(3, 2),
        origins=rng.uniform(3, 2),
        margins=0.1 * rng.uniform(3, m),
        equalities=torch.tensor(equalities, dtype=torch.bool),
        spreads=0.5 + rng.uniform(3, m),
        objective_spread=rng.uniform(3, 1),
    )
    x = rng.uniform(3, 8, 5).requires_grad_()
    expected = searches(x), torch.autograd.grad(searches(x).sum(), x)[0]
    torch.testing.assert_close(searches.value_and_gradient(x.detach()), expected)


@pytest.mark.parametrize("objectives", [2, 3, 6])
def test_a_concave_front_of_any_scale_with_its_ends(objectives):
    scales, fun = np.geomspace(1e-6, 1e6, objectives), sphere_front(objectives)
    result = st.minimize(
        lambda x: scales * (fun(x) + 5),
        [(0, 1)] * 10,
        n_objectives=objectives,
        max_evals=300,
        seed=0,
    )
    front = result.fun / scales - 5
    assert (result.method, len(result.params)) == ("mosaic", len(front))
    assert np.median(np.linalg.norm(front, axis=1)) < (1.02 if objectives < 6 else 1.2)
    assert (front.min(0) < 0.01).all()
    assert objectives == 6 or ((front.max(0) > 0.95).all() and (front.min(1) > 0.4).any())


def test_a_front_under_a_narrow_output_window():
    def simulate(x):
        window = x.sum() + np.sin(3 * x[0])
        return (np.sum((x - 0.2) ** 2), np.sum((x - 0.8) ** 2)), [window - 3.32, 3.28 - window]

    options = {"n_objectives": 2, "n_constraints": 2, "max_evals": 300}
    fronts = [st.minimize(simulate, [(0, 1)] * 6, seed=seed, **options).fun for seed in range(5)]
    assert min(map(len, fronts)) >= 20
    ends = np.median([front.min(0) for front in fronts], 0)
    assert (ends < [0.25, 0.8]).all()  # SLSQP gives 0.208 and 0.703


def test_a_front_in_pieces():
    problem = st.problems.get("mf3", 8)
    fronts = [st.minimize(problem, max_evals=300, seed=seed).fun for seed in range(5)]
    assert np.median([st.metrics.hypervolume_ratio(f, problem.front) for f in fronts]) > 0.93


def test_labels_steps_and_batches_with_200_variables(capsys):
    bounds = [st.Choice("a b c".split()), st.Real(0, 1, step=0.1), *[(0, 1)] * 198]  # noqa: SIM905

    def fun(x):
        cost = 9 * (x[0] != 1) + np.mean((x[2:] - 0.2) ** 2)
        return x[1] + cost, 1 - x[1] + cost

    asker = st.Optimizer(bounds, n_objectives=2, max_evals=192, seed=0)
    while not asker.done:
        asker.tell(x := asker.ask(32), list(map(fun, x)))
    assert {design["x0"] for design in asker.result().params} == {"b"}
    st.minimize(fun, bounds, n_objectives=2, max_evals=9, progress=True)
    assert "hypervolume" in capsys.readouterr().err
