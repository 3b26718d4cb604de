"""DESO as a whole in plain NumPy, with the settings of ours: the CPU baseline."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

Model = Callable[[np.ndarray], np.ndarray]

_SIZE, _SCALE, _CROSSOVER, _PATIENCE, _SCREENING_POINTS = 50, 0.5, 0.9, 10, 300


def deso(fun: Model, bounds: np.ndarray, max_evals: int, seed: int) -> float:
    """The best value."""
    rng, dim, (low, high) = np.random.default_rng(seed), len(bounds), bounds.T
    x = qmc.LatinHypercube(dim, rng=rng).random(min(100 if dim < 100 else 200, max_evals // 2))
    y = np.array([fun(low + (high - low) * point) for point in x])
    while len(x) < max_evals:
        x, y = x[y.argsort()], np.sort(y)
        if rng.random() < 0.5:
            trials = _trials(x[:_SIZE], 0 * low, 1 + 0 * low, rng, x[0])
            point = trials[_rbf(x[:_SCREENING_POINTS], y[:_SCREENING_POINTS])(trials).argmin()]
        else:
            near = x[: 25 + dim]
            point = _minimum(_rbf(near, y[: 25 + dim]), near.min(0), near.max(0), rng)
        x, y = np.vstack([x, point]), np.append(y, fun(low + (high - low) * point))
    return float(y.min())


def _rbf(x: np.ndarray, y: np.ndarray) -> Model:
    squares, (count, dim) = cdist(x, x, "sqeuclidean"), x.shape
    shape = 0.8326**2 * (dim * count) ** (2 / dim) / squares.max()
    system = np.pad(np.exp(-shape * squares) + 1e-12 * np.eye(count), (0, 1), constant_values=1)
    system[-1, -1] = 0
    solution = np.linalg.solve(system, np.append(y, 0))
    return lambda z: np.exp(-shape * cdist(z, x, "sqeuclidean")) @ solution[:-1] + solution[-1]


def _trials(
    x: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    rng: np.random.Generator,
    base: np.ndarray | None = None,
) -> np.ndarray:
    a, b, c = x[rng.random((len(x), len(x))).argpartition(3)[:, :3].T]
    mutant = (a if base is None else base) + _SCALE * (b - c)
    mutant = np.where(mutant == mutant.clip(low, high), mutant, rng.uniform(low, high, x.shape))
    always = rng.integers(len(low), size=(len(x), 1)) == np.arange(len(low))
    return np.where((rng.random(x.shape) < _CROSSOVER) | always, mutant, x)


def _minimum(
    model: Model, low: np.ndarray, high: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    y, idle = model(x := rng.uniform(low, high, (_SIZE, len(low)))), 0
    for _ in range((1000 + 100 * len(low)) // _SIZE):
        values = model(trials := _trials(x, low, high, rng))
        idle = 0 if values.min() < y.min() else idle + 1
        x, y = np.where((values < y)[:, None], trials, x), np.minimum(values, y)
        if idle >= max(_PATIENCE, len(low) // 10):
            break
    return x[y.argmin()]
