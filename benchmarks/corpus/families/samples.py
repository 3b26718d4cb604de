"""Likelihoods and losses on the small data sets that come with scikit-learn."""

import numpy as np
from scipy import linalg, special
from sklearn import datasets

from benchmarks.corpus.families import problem

_TUMOURS, _IS_BENIGN = datasets.load_breast_cancer(return_X_y=True)
_TUMOURS = _TUMOURS / _TUMOURS.std(0) - _TUMOURS.mean(0) / _TUMOURS.std(0) * 0.7
_PATIENTS, _PROGRESS = (part[:150] for part in datasets.load_diabetes(return_X_y=True))
_GAPS = np.square(_PATIENTS[:, None] - _PATIENTS) / _PATIENTS.var(0)
_IRISES = datasets.load_iris().data


def logistic(x: np.ndarray) -> float:
    """Thirty traits that nearly repeat each other."""
    scores = _TUMOURS @ x[1:] + 5 * x[0]
    return np.logaddexp(0, (1 - 2 * _IS_BENIGN) * scores).sum() + x @ x / 2


def kernels(x: np.ndarray) -> float:
    """The deviance of a Gaussian process with two sets of length scales."""
    lengths, (first, second, noise) = np.exp(x[:20]).reshape(2, 10), np.exp(x[20:])
    covariance = first * np.exp(-_GAPS @ lengths[0]) + second * np.exp(-np.sqrt(_GAPS @ lengths[1]))
    lower = linalg.cholesky(covariance + noise * np.eye(len(_GAPS)), lower=True)
    whitened = linalg.solve_triangular(lower, (_PROGRESS - 150) / 75, lower=True)
    return whitened @ whitened + 2 * np.log(lower.diagonal()).sum()


def mixture(x: np.ndarray) -> float:
    """Four Gaussians, with many local minima."""
    means, logs, shares = x[:16].reshape(4, 1, 4), x[16:32].reshape(4, 1, 4), x[32:, None]
    densities = -(np.square((_IRISES - means) * np.exp(-logs)) / 2 + logs).sum(2)
    return -special.logsumexp(densities + special.log_softmax(shares), 0).sum()


_RANGES = list(zip(_IRISES.min(0), _IRISES.max(0), strict=True))
PROBLEMS = [
    problem("logistic", logistic, [(-3, 2)] * 31),
    problem("kernels", kernels, [(-8, 2)] * 20 + [(-5, 2)] * 3),
    problem("mixture", mixture, _RANGES * 4 + [(-2.3, 1)] * 16 + [(-2, 2)] * 4),
]
