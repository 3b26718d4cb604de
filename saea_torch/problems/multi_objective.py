"""MF1 to MF6 of Lim et al. 2010: five ZDT problems, and DTLZ2 with linked variables.

All are on [0, 1]^d, as in that paper. So MF6's minima lie on a face of the box, where ZDT4's lie
in its middle.
"""

import numpy as np

from saea_torch.metrics import non_dominated
from saea_torch.problems.problem import Problem, cube


def _mf1(x: np.ndarray) -> np.ndarray:
    f, g = x[..., 0], 1 + 9 * x[..., 1:].mean(-1)
    return np.stack([f, g - np.sqrt(f * g)], -1)


def _mf2(x: np.ndarray) -> np.ndarray:
    f, g = x[..., 0], 1 + 9 * x[..., 1:].mean(-1)
    return np.stack([f, g - f**2 / g], -1)


def _mf3(x: np.ndarray) -> np.ndarray:
    y = _mf1(x)
    y[..., 1] -= x[..., 0] * np.sin(10 * np.pi * x[..., 0])
    return y


def _mf4(x: np.ndarray) -> np.ndarray:
    f = 1 - np.exp(-4 * x[..., 0]) * np.sin(6 * np.pi * x[..., 0]) ** 6
    g = 1 + 9 * x[..., 1:].mean(-1) ** 0.25
    return np.stack([f, g - f**2 / g], -1)


def _mf5(x: np.ndarray) -> np.ndarray:
    radius = 1 + ((x[..., 2:] - x[..., :1]) ** 2).sum(-1, keepdims=True)
    a, b = np.pi / 2 * x[..., 0], np.pi / 2 * x[..., 1]
    return radius * np.stack([np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)], -1)


def _mf6(x: np.ndarray) -> np.ndarray:
    f, rest = x[..., 0], x[..., 1:]
    g = 1 + (rest**2 + 10 * (1 - np.cos(4 * np.pi * rest))).sum(-1)
    return np.stack([f, g - np.sqrt(f * g)], -1)


# name: (function, the paper's number of variables)
FUNCTIONS = {
    "mf1": (_mf1, 30),
    "mf2": (_mf2, 30),
    "mf3": (_mf3, 50),
    "mf4": (_mf4, 50),
    "mf5": (_mf5, 20),
    "mf6": (_mf6, 10),
}


def multi_objective(name: str, dim: int) -> Problem:
    function = FUNCTIONS[name][0]
    if name == "mf5":
        a, b = np.meshgrid(np.linspace(0, 1, 70), np.linspace(0, 1, 70))
        optimal = np.stack([a, b, a], -1).reshape(-1, 3)
    else:
        optimal = np.column_stack([np.linspace(0, 1, 5000) ** 2, np.zeros(5000)])
    y = function(optimal)
    front = y[non_dominated(y)]
    return Problem(name, function, cube(0, 1, dim), n_objectives=y.shape[1], front=front)
