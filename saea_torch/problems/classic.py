"""The five classic test functions. Each takes an array or a tensor (..., d). Its minimum is 0."""

import sys
from typing import Any

import numpy as np

from saea_torch.problems.problem import Problem, cube


def ellipsoid(x: Any) -> Any:
    return x**2 @ _beside(x, np.arange(1.0, x.shape[-1] + 1))


def rosenbrock(x: Any) -> Any:
    head, tail = x[..., :-1], x[..., 1:]
    return (100 * (tail - head**2) ** 2 + (head - 1) ** 2).sum(-1)


def ackley(x: Any) -> Any:
    xp = _library(x)
    funnel = -20 * xp.expm1(-0.2 * xp.sqrt((x**2).mean(-1)))
    return funnel - np.e * xp.expm1(xp.cos(2 * np.pi * x).mean(-1) - 1)


def griewank(x: Any) -> Any:
    ripples = _library(x).cos(x / _beside(x, np.sqrt(np.arange(1, x.shape[-1] + 1)))).prod(-1)
    return (x**2).sum(-1) / 4000 + (1 - ripples)


def rastrigin(x: Any) -> Any:
    return (x**2 + 10 * (1 - _library(x).cos(2 * np.pi * x))).sum(-1)


def _library(x: Any) -> Any:
    return sys.modules["torch"] if hasattr(x, "new_tensor") else np


def _beside(x: Any, values: np.ndarray) -> Any:
    return x.new_tensor(values) if hasattr(x, "new_tensor") else values


# name: (function, half the width of the box, each coordinate of the minimum)
FUNCTIONS = {
    "ellipsoid": (ellipsoid, 5.12, 0.0),
    "rosenbrock": (rosenbrock, 2.048, 1.0),
    "ackley": (ackley, 32.768, 0.0),
    "griewank": (griewank, 600.0, 0.0),
    "rastrigin": (rastrigin, 5.0, 0.0),
}


def classic(name: str, dim: int, shift: int | None) -> Problem:
    """With the seed `shift`, the minimum moves to a random point in the inner 80% of the box."""
    function, half, home = FUNCTIONS[name]
    bounds = cube(-half, half, dim)
    if shift is None:
        return Problem(name, function, bounds, 0.0, np.full(dim, home))
    # The extra word keeps the shift apart from the random numbers of a run with the same seed.
    solution = np.random.default_rng([shift, 0, 2005]).uniform(-0.8 * half, 0.8 * half, dim)
    return Problem(name, lambda x: function(x - _beside(x, solution) + home), bounds, 0.0, solution)
