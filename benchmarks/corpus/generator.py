"""Seeded functions that vary what real problems vary."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from benchmarks.corpus.families import problem
from saea_torch.problems import Problem

# Each maps offsets from the minimum to their costs, and is 0 at 0.
SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "bowl": lambda z: z**2,
    "ripples": lambda z: z**2 + 0.02 * (1 - np.cos(30 * z)),
    "valley": lambda z: 0.1 * z**2 + 3 * (np.roll(z, 1) - z - 2 * z**2) ** 2,
    "kinks": lambda z: np.maximum(0.3 * z, -z),
    "wells": lambda z: 0.3 * z**2 + 0.1 * (1 - np.exp(-40 * z**2)) * (1.2 + np.sin(11 * z)),
    "walls": lambda z: (np.expm1(5 * z) - 5 * z) / 12,
    "steps": lambda z: (np.round(12 * z) / 12) ** 2 + 0.05 * z**2,
    "waves": lambda z: np.abs(z) ** 1.5 * (1.3 + np.sin(14 * z)),
}


def generated(shape: str, dim: int, seed: int, constraints: int = 0) -> Problem:
    """The seed decides how many variables matter and how unequally, how they are coupled, how
    many are best on a bound, the tail and the scale of the values, and where it fails."""
    rng = np.random.default_rng([seed, dim, *shape.encode()])
    best = rng.uniform(0.1, 0.9, dim)
    best = np.where(rng.random(dim) < rng.choice([0, 0, 0.3]), best.round(), best)
    weights = np.geomspace(1, 10 ** -rng.uniform(0.5, 3), dim)
    weights[max(6, int(dim * rng.choice([0.1, 0.3, 1, 1]))) :] *= 1e-3
    group, mixing = rng.choice([1, 4, dim]), np.eye(dim)
    for start in range(0, dim - group + 1, group) if group > 1 else ():
        block = slice(start, start + group)
        mixing[block, block] = stats.ortho_group.rvs(group, random_state=rng)
    mixing = mixing[:, rng.permutation(dim)]
    power, scale = rng.choice([0.5, 1, 1, 2]), 10 ** rng.uniform(-2, 4)
    cliff = rng.normal(size=dim) / dim**0.5 * (rng.random() < 0.2)
    normals = rng.normal(size=(constraints, dim)) * (rng.random((constraints, dim)) < 8 / dim)
    inside = (best + 0.15 * rng.normal(size=dim)).clip(0, 1)  # this point is feasible
    units = 10 ** rng.uniform(-2, 3, constraints)

    def function(x: np.ndarray) -> np.ndarray:
        value = scale * (weights @ SHAPES[shape](mixing @ (x - best))) ** power
        value = np.nan if cliff @ (x - best) > 0.25 else value
        step = x - inside
        g = units * np.expm1(normals @ step + 0.3 * normals**2 @ step**2 - 0.2)
        return np.append(value, g) if constraints else value

    return problem(f"{shape}-{dim}", function, [(0, 1)] * dim)
