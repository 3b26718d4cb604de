"""Seven problems of CEC 2005 (Suganthan et al. 2005), with the official data from optproblems.

Official rotations exist for 2, 10, 30 and 50 variables, and shifts for up to 100. Other sizes get
them from a fixed seed, so they are other instances than those in any paper.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from saea_torch._imports import import_dependency
from saea_torch.problems.classic import ackley, griewank, rastrigin
from saea_torch.problems.problem import Function, Problem, cube

NUMBERS = (10, 11, 13, 15, 16, 19, 23)


def _sphere(x: np.ndarray) -> np.ndarray:
    return (x**2).sum(-1)


def _weierstrass(x: np.ndarray) -> np.ndarray:
    k = np.arange(21)
    waves = np.cos(2 * np.pi * 3.0**k * (x[..., None] + 0.5)) - np.cos(np.pi * 3.0**k)
    return (waves @ 0.5**k).sum(-1)


def _griewank_of_rosenbrock(x: np.ndarray) -> np.ndarray:
    valley = 100 * (x**2 - np.roll(x, -1, -1)) ** 2 + (x - 1) ** 2
    return (valley**2 / 4000 - np.cos(valley) + 1).sum(-1)


def _schaffer(x: np.ndarray) -> np.ndarray:
    square = x**2 + np.roll(x, -1, -1) ** 2
    return (0.5 + (np.sin(np.sqrt(square)) ** 2 - 0.5) / (1 + square / 1000) ** 2).sum(-1)


# Each function appears twice in its composition, with these condition numbers for the rotations.
_HYBRID = (rastrigin, _weierstrass, griewank, ackley, _sphere)
_COMPOSITIONS = {
    15: (_HYBRID, None),
    16: (_HYBRID, [2] * 10),
    19: (
        (ackley, rastrigin, _sphere, _weierstrass, griewank),
        [2, 3, 2, 3, 2, 3, 20, 30, 200, 300],
    ),
    23: ((_schaffer, rastrigin, _griewank_of_rosenbrock, _weierstrass, griewank), [1] * 10),
}


def cec2005(number: int, dim: int) -> Problem:
    data = getattr(import_dependency("optproblems.cec2005"), f"F{number}")
    rng = np.random.default_rng([2005, number, dim])
    official = np.atleast_2d(data.offsets)[:, :dim]
    half = 0.5 if number == 11 else 5.0
    reach = 0.8 if number == 13 else 0.8 * half
    extra = rng.uniform(-reach, reach, (len(official), dim - official.shape[1]))
    shifts = np.hstack([official, extra])
    if number in _COMPOSITIONS:
        error = _composition(number, data, shifts, rng)
    elif number == 13:
        error = lambda x: _griewank_of_rosenbrock(x - shifts[0] + 1)  # noqa: E731
    else:
        base, condition = (rastrigin, 2) if number == 10 else (_weierstrass, 5)
        matrix = _matrices(getattr(data, f"matrix{dim}D", None), [condition], dim, rng)[0]
        error = lambda x: base((x - shifts[0]) @ matrix)  # noqa: E731
    bounds = cube(-3, 1, dim) if number == 13 else cube(-half, half, dim)
    bias = float(data.bias)
    return Problem(f"cec05-f{number}", lambda x: error(x) + bias, bounds, bias, shifts[0].copy())


def _composition(number: int, data: Any, shifts: np.ndarray, rng: np.random.Generator) -> Function:
    bases, conditions = _COMPOSITIONS[number]
    dim = shifts.shape[1]
    if number == 19:
        shifts[9] = 0
    if conditions is None:
        matrices = np.tile(np.eye(dim), (10, 1, 1))
    else:
        matrices = _matrices(getattr(data, f"matrices{dim}D", None), conditions, dim, rng)
    stretches, widths = np.array(data.lambdas)[:, None], np.array(data.sigmas)

    def parts(offsets: np.ndarray) -> np.ndarray:  # (..., 10, d) -> (..., 10)
        z = ((offsets / stretches)[..., None, :] @ matrices)[..., 0, :]
        return np.concatenate([f(z[..., 2 * i : 2 * i + 2, :]) for i, f in enumerate(bases)], -1)

    heights = 2000 / np.abs(parts(np.full((10, dim), 5.0)))

    def error(x: np.ndarray) -> np.ndarray:
        if number == 23:  # rounded to halves, except near the optimum
            halves = np.sign(x) * np.floor(2 * np.abs(x) + 0.5) / 2
            x = np.where(np.abs(x - shifts[0]) < 0.5, x, halves)
        offsets = x[..., None, :] - shifts
        logs = -(offsets**2).sum(-1) / (2 * dim * widths**2)
        top = logs.max(-1, keepdims=True)
        weights = np.exp(logs - top) * np.where(logs == top, 1, -np.expm1(10 * top))
        values = heights * parts(offsets) + 100 * np.arange(10)
        return (weights * values).sum(-1) / weights.sum(-1)

    return error


def _matrices(
    official: Any, conditions: Sequence[float], dim: int, rng: np.random.Generator
) -> np.ndarray:
    """The official matrices, or P diag(c^u) Q, with P and Q orthogonal and u spanning [0, 1]."""
    if official is not None:
        return np.reshape(official, (-1, dim, dim))
    p, q = np.linalg.qr(rng.standard_normal((2, len(conditions), dim, dim))).Q
    u = rng.random((len(conditions), 1, dim))
    u = (u - u.min(-1, keepdims=True)) / np.ptp(u, -1, keepdims=True)
    return p * np.reshape(conditions, (-1, 1, 1)) ** u @ q
