"""DESO as a whole in plain NumPy, with the settings of ours: the CPU baseline."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

Model = Callable[[np.ndarray], np.ndarray]

_POPULATION = 50
_SCALE = 0.5
_CROSSOVER = 0.9
_PATIENCE = 10
_SCREENING_POINTS = 300
_MOST_LOCAL_POINTS = 60


def deso(fun: Model, bounds: np.ndarray, max_evals: int, seed: int) -> float:
    """The best value."""
    rng = np.random.default_rng(seed)
    dim = len(bounds)
    low, high = bounds.T
    design_size = min(100 if dim < 100 else 200, max_evals // 2)
    local_points = min(25 + dim, _MOST_LOCAL_POINTS)

    x = qmc.LatinHypercube(dim, rng=rng).random(design_size)
    y = np.array([fun(low + (high - low) * point) for point in x])
    while len(x) < max_evals:
        order = y.argsort()
        x, y = x[order], y[order]
        if rng.random() < 0.5:
            model = _rbf(x[:_SCREENING_POINTS], y[:_SCREENING_POINTS])
            trials = _trials(x[:_POPULATION], np.zeros(dim), np.ones(dim), rng)
            point = trials[model(trials).argmin()]
        else:
            best = x[:local_points]
            point = _minimum(_rbf(best, y[:local_points]), best.min(0), best.max(0), rng)
        x = np.vstack([x, point])
        y = np.append(y, fun(low + (high - low) * point))
    return float(y.min())


def _rbf(x: np.ndarray, y: np.ndarray) -> Model:
    """A Gaussian RBF with a constant, as in `saea_torch.algorithms.deso`."""
    count, dim = x.shape
    squares = cdist(x, x, "sqeuclidean")
    shape = 0.8326**2 * (dim * count) ** (2 / dim) / squares.max()
    kernel = np.exp(-shape * squares) + 1e-12 * np.eye(count)
    for_y, for_ones = np.linalg.solve(kernel, np.column_stack([y, np.ones(count)])).T
    if dim >= 20:
        pivot = np.abs(for_ones).argmax()
        constant = for_y[pivot] / for_ones[pivot]
    else:
        constant = for_y.sum() / for_ones.sum()
    weights = for_y - constant * for_ones
    return lambda points: np.exp(-shape * cdist(points, x, "sqeuclidean")) @ weights + constant


def _trials(
    x: np.ndarray, low: np.ndarray, high: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """DE/rand/1/bin."""
    a, b, c = x[rng.random((len(x), len(x))).argpartition(3)[:, :3].T]
    mutant = a + _SCALE * (b - c)
    mutant = np.where(mutant == mutant.clip(low, high), mutant, rng.uniform(low, high, x.shape))
    always = rng.integers(len(low), size=(len(x), 1)) == np.arange(len(low))
    return np.where((rng.random(x.shape) < _CROSSOVER) | always, mutant, x)


def _minimum(
    model: Model, low: np.ndarray, high: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    x = rng.uniform(low, high, (_POPULATION, len(low)))
    y = model(x)
    stalled = 0
    for _ in range((1000 + 100 * len(low)) // _POPULATION):
        trials = _trials(x, low, high, rng)
        values = model(trials)
        stalled = 0 if values.min() < y.min() else stalled + 1
        x = np.where((values < y)[:, None], trials, x)
        y = np.minimum(values, y)
        if stalled >= _PATIENCE:
            break
    return x[y.argmin()]
