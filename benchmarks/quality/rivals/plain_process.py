"""A plain rival: model every output, and minimise the formula of the models with Adam.

It follows Astudillo and Frazier (2019), in a region like TuRBO's. All outputs share one kernel.
Shapes: n points, d variables, m outputs. It works on the unit cube.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.stats import qmc
from torch import Tensor

from benchmarks.quality.task import Task

Simulation = Callable[[np.ndarray], np.ndarray]  # (d,) to (m,)
Formula = Callable[[Tensor, Tensor], Tensor]  # (..., d) and (..., m) to (...)

STARTS, STEPS = 8, 60
WIDEST, NARROWEST = 0.2, 0.002
MOST_VOTES = 8  # outputs are alike, so thousands say no more about the length scales than a few


def descend(loss: Callable[[Tensor], Tensor], start: Tensor, bounds: list, steps: int) -> Tensor:
    def with_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.tensor(flat.reshape(start.shape), requires_grad=True)
        value = loss(point)
        return value.item(), torch.autograd.grad(value, point)[0].numpy().ravel()

    found = minimize(
        with_gradient, start.numpy().ravel(), jac=True, bounds=bounds, options={"maxiter": steps}
    )
    return torch.tensor(found.x.reshape(start.shape))


def kernel(a: Tensor, b: Tensor, logs: Tensor) -> Tensor:
    """Matern 5/2. `logs` (d + 1,) is of the length scales, and then of the noise."""
    a, b = (a - 0.5) / logs[:-1].exp(), (b - 0.5) / logs[:-1].exp()
    r = (5 * ((a * a).sum(1, keepdim=True) + (b * b).sum(1) - 2 * a @ b.T)).clamp_min(1e-14).sqrt()
    return (1 + r + r * r / 3) * torch.exp(-r)


def factor(x: Tensor, logs: Tensor) -> Tensor:
    return torch.linalg.cholesky(kernel(x, x, logs) + logs[-1].exp() * torch.eye(len(x)))


def tune(x: Tensor, y: Tensor, logs: Tensor, prior: Tensor) -> Tensor:
    """The likeliest length scales, with each output's own variance profiled out."""

    def loss(logs: Tensor) -> Tensor:
        low = factor(x, logs)
        misfit = torch.linalg.solve_triangular(low, y, upper=False).square().sum(0) + 1e-12
        each = len(x) / 2 * misfit.log().mean() + low.diagonal().log().sum()
        return min(y.shape[1], MOST_VOTES) * each + (logs - prior).square().sum() / 6

    return descend(loss, logs, [(-3.7, 6)] * x.shape[1] + [(-18, -2)], 25)


def propose(
    x: Tensor, y: Tensor, logs: Tensor, merit: Formula, centre: Tensor, radius: float, rng: Any
) -> np.ndarray:
    """Adam through the posterior mean, from a few starts in the region."""
    weights = torch.cholesky_solve(y, factor(x, logs))
    low, high = (centre - radius).clamp(0, 1), (centre + radius).clamp(0, 1)
    moves = radius * torch.tensor(rng.normal(0, 0.3, (STARTS, len(centre))))
    z = (centre + moves).clamp(low, high).requires_grad_()
    adam, best, least = torch.optim.Adam([z]), centre, math.inf
    for step in range(STEPS):
        adam.param_groups[0]["lr"] = radius * 0.25 * 0.94**step
        values = merit(z, kernel(z, x, logs) @ weights)
        if values.min() < least:
            best, least = z[values.argmin()].detach().clone(), values.min().item()
        adam.zero_grad()
        values.sum().backward()
        adam.step()
        z.data.clamp_(low, high)
    return best.numpy()


def through_the_formula(
    simulate: Simulation, formula: Formula, dim: int, max_evals: int, seed: int
) -> np.ndarray:
    """The formula's value at each point (n,)."""
    rng = np.random.default_rng(seed)
    points = list(0.25 + 0.5 * qmc.LatinHypercube(dim, seed=rng).random(20))
    outputs = [simulate(point) for point in points]
    logs = prior = torch.tensor([math.log(dim) / 2 - 1] * dim + [-9.0], dtype=torch.float64)
    radius = WIDEST / 2
    while True:
        x, raw = torch.tensor(np.array(points)), torch.tensor(np.array(outputs))
        values = formula(x, raw)
        if len(x) >= max_evals:
            return values.numpy()
        if len(x) > 20:
            radius *= 1.3 if values.argmin() == len(x) - 1 else 0.93
            radius = min(radius, WIDEST) if radius > NARROWEST else WIDEST
        mean, spread = raw.mean(0), raw.std(0).clamp_min(1e-300)
        y = (raw - mean) / spread
        if len(x) % 10 == 0:
            logs = tune(x, y, logs, prior)
        merit = lambda z, predicted: formula(z, mean + spread * predicted)  # noqa: B023, E731
        point = propose(x, y, logs, merit, x[values.argmin()], radius, rng)
        # A little scatter keeps the points from lying on one line.
        points.append((point + rng.normal(0, 0.05 * radius, dim)).clip(0, 1))
        outputs.append(simulate(points[-1]))


def run(task: Task, budget: int, seed: int) -> None:
    names = {name: getattr(torch, name) for name in ("abs", "max", "mean", "sum")}
    names |= {"std": partial(torch.std, correction=0), "maximum": torch.clamp_min}
    code = compile(task.formula.formula, "formula", "eval")  # one of the benchmark's own texts
    formula = torch.func.vmap(lambda x, y: eval(code, {**names, "x": x, "y": y}))
    usual = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        through_the_formula(lambda x: task.arrays(x)["y"], formula, task.problem.dim, budget, seed)
    finally:
        torch.set_default_dtype(usual)
