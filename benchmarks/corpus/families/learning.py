"""The penalties and scales of statistical models, judged on held-out data."""

import numpy as np
from numba import njit
from scipy import linalg
from scipy.spatial.distance import cdist

from benchmarks.corpus.families import problem
from saea_torch.problems import Problem


@njit(cache=True)
def _lasso(gram: np.ndarray, pulls: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    weights, pulls = np.zeros(len(pulls)), pulls.copy()
    for _ in range(25):
        for j in range(len(pulls)):
            pull = pulls[j] + gram[j, j] * weights[j]
            change = np.sign(pull) * max(abs(pull) - penalties[j], 0) / gram[j, j] - weights[j]
            if change:
                weights[j] += change
                pulls -= change * gram[j]
    return weights


def regression(name: str, dim: int, active: int) -> Problem:
    """A penalty for each coefficient, of a lasso or a ridge."""
    rng, seen = np.random.default_rng(dim), dim // 2
    x = rng.normal(size=(seen + 200, dim))
    x += 0.5 * np.roll(x, 1, 1)
    y = x @ rng.permutation(np.pad(rng.uniform(0.3, 1.5, active), (0, dim - active)))
    y += 0.5 * rng.normal(size=len(y))
    gram, pulls = x[:seen].T @ x[:seen] / seen, x[:seen].T @ y[:seen] / seen

    def function(logs: np.ndarray) -> float:
        if name == "lasso":
            weights = _lasso(gram, pulls, 10**logs)
        else:
            weights = linalg.solve(gram + np.diag(10**logs), pulls, assume_a="pos")
        return np.mean((x[seen:] @ weights - y[seen:]) ** 2)

    return problem(f"{name}-{dim}", function, [(-2, 0.5 if name == "lasso" else 2)] * dim)


def kernel_ridge(dim: int) -> Problem:
    rng = np.random.default_rng(3)
    x = rng.uniform(-1, 1, (200, dim - 1))
    y = np.sin(2 * x[:, 3] * x[:, 7]) + x[:, 11] ** 2 + 0.5 * x[:, 12] + 0.2 * x[:, 20:24].sum(1)
    y += 0.05 * rng.normal(size=len(y))

    def function(logs: np.ndarray) -> float:
        z = x * 10 ** logs[1:]
        kernel = np.exp(-cdist(z, z[:100], "sqeuclidean") / 2)
        dual = linalg.solve(kernel[:100] + 100 ** logs[0] * np.eye(100), y[:100], assume_a="pos")
        return np.mean((kernel[100:] @ dual - y[100:]) ** 2)

    return problem(f"kernel-ridge-{dim}", function, [(-2.5, 0.3)] * dim)


PROBLEMS = [regression("lasso", 120, 8), regression("ridge", 60, 12), kernel_ridge(30)]
