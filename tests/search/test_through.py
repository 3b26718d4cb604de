"""Steps through formulas: the solver against its twin on the host, and the models' derivatives."""

import numpy as np
import pytest
import torch

import saea_torch as st
from saea_torch.algorithms.portfolio.models.figures import FigureModels
from saea_torch.search import interior_point
from saea_torch.search.rows import solve_rows
from saea_torch.surrogates.process import Tuning
from support.simulated_device import simulated_device
from support.tensors import rotated_hessian


@pytest.mark.parametrize("room", [1, 0, -1], ids=["loose", "tight", "impossible"])
def test_the_batched_solver_agrees_with_the_one_on_the_host(room):
    rng = np.random.default_rng(0)
    c, a, hessian = rng.normal(size=6), rng.normal(size=(9, 6)), rotated_hessian(6, 10) / 10
    b, low, high = rng.normal(size=9) / 9 - 3 * room, -rng.random(6), rng.random(6)
    cost = lambda s: c @ s + s @ hessian @ s / 2 + 10 * (a @ s + b).clip(0).sum()
    batch = (torch.tensor(t)[None] for t in (c, hessian, a, b, np.full(9, 10.0), low, high))
    theirs, _ = interior_point.solve(c, hessian, a, b, low, high, 10.0)
    assert cost(solve_rows(*batch)[0][0].numpy()) == pytest.approx(cost(theirs), abs=1e-3)


def test_the_models_slopes_and_curvature_are_those_of_autograd():
    z = torch.tensor(np.random.default_rng(0).normal(size=(1, 30, 3))) / 5
    y, one = torch.cat([z.sin(), z.prod(2, keepdim=True).exp()], 2), z.new_ones(1)
    _, models, _ = FigureModels.fit(Tuning.usual(3, one), z, y, z[..., 0] * 0 + 1)
    around, step, pulls = models.around(z[:, 0], y[:, 0], one / 3, 3), z[:, 1], y[:, 2]
    _, slopes, curvature = around.linear(step)
    values = lambda s: around.values(s[None, None])[0, 0]
    torch.testing.assert_close(slopes[0].T, torch.func.jacrev(values)(step[0]))
    expected = torch.func.jacrev(torch.func.grad(lambda s: values(s) @ pulls[0]))(step[0])
    torch.testing.assert_close(curvature(pulls)[0], expected)


def worst_miss(count, formula="max(abs(y))", **options):
    rng = np.random.default_rng(0)
    mixing, best = rng.normal(size=(count, 8)), rng.uniform(0.2, 0.8, 8)
    fun, stated = lambda x: {"y": np.tanh(mixing @ (x - best))}, {"outputs": {"f": "minimize"}}
    return st.minimize(fun, [(0, 1)] * 8, formulas={"f": formula}, seed=0, **stated, **options)


@pytest.mark.parametrize(
    "formula", ["max(abs(y))", "mean(abs(y))", "sqrt(mean(y**2))", "2 * max(y) - min(y)"]
)
def test_each_structure_converges_in_a_few_evaluations(formula):
    assert worst_miss(60, formula, max_evals=50).fun < 1e-3


def test_the_operations_on_a_device_do_not_grow_with_the_figures(monkeypatch):
    monkeypatch.setattr("saea_torch._device.resolve", lambda *_: torch.device("meta"))
    operations = []
    for count in (100, 3000):
        with simulated_device() as counts:
            worst_miss(count, max_evals=14)
        operations.append(counts.operations)
    assert 0 < operations[1] <= operations[0]
