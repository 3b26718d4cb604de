"""The five classic test functions. Each takes (..., d), and is 0 at its minimum."""

import numpy as np

from saea_torch.problems.problem import Problem, cube


def ellipsoid(x: np.ndarray) -> np.ndarray:
    return x**2 @ np.arange(1.0, x.shape[-1] + 1)


def rosenbrock(x: np.ndarray) -> np.ndarray:
    head, tail = x[..., :-1], x[..., 1:]
    return (100 * (tail - head**2) ** 2 + (head - 1) ** 2).sum(-1)


def ackley(x: np.ndarray) -> np.ndarray:
    funnel = -20 * np.expm1(-0.2 * np.sqrt((x**2).mean(-1)))
    return funnel - np.e * np.expm1(np.cos(2 * np.pi * x).mean(-1) - 1)


def griewank(x: np.ndarray) -> np.ndarray:
    ripples = np.cos(x / np.sqrt(np.arange(1, x.shape[-1] + 1))).prod(-1)
    return (x**2).sum(-1) / 4000 + (1 - ripples)


def rastrigin(x: np.ndarray) -> np.ndarray:
    return (x**2 + 10 * (1 - np.cos(2 * np.pi * x))).sum(-1)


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
    return Problem(name, lambda x: function(x - solution + home), bounds, 0.0, solution)
