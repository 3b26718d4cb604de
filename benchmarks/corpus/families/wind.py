"""Placing and steering wind turbines, with Gaussian wakes."""

import numpy as np
from scipy.spatial.distance import cdist

from benchmarks.corpus.families import problem
from saea_torch.problems import Problem


def _power(places: np.ndarray, yaws: np.ndarray, winds: np.ndarray) -> np.ndarray:
    """The mean share of full power in each wind. Places are complex, in rotor diameters."""
    gaps = (places[:, None] - places) * np.exp(-1j * winds)[:, None, None]
    behind = gaps.real.clip(min=0)
    width, aside = 0.36 + 0.035 * behind, gaps.imag - 0.25 * yaws * behind / (1 + behind / 12)
    loss = (1 - np.sqrt(1 - 0.1 * np.cos(yaws) / width**2)) * np.exp(-((aside / width) ** 2) / 2)
    speeds = 1 - np.linalg.norm(loss * (behind > 0), axis=2).clip(max=1)
    return np.mean(speeds**3 * np.cos(yaws) ** 2, 1)


def layout(turbines: int, side: float, spaced: bool) -> Problem:
    winds = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    rose = np.exp(np.cos(winds - 1)) / np.exp(np.cos(winds - 1)).sum()

    def function(x: np.ndarray) -> np.ndarray:
        loss = 1 - rose @ _power(x[::2] + 1j * x[1::2], np.zeros(turbines), winds)
        gaps = cdist(x.reshape(-1, 2), x.reshape(-1, 2)) + side * np.eye(turbines)
        return np.append(loss, 2 - gaps.min(1)) if spaced else loss

    return problem(f"layout-{2 * turbines}", function, [(0, side)] * (2 * turbines))


def steering(rows: int, columns: int) -> Problem:
    places = (5 * np.arange(columns) + 4j * np.arange(rows)[:, None]).ravel()
    places = places + 0.3j * np.random.default_rng(0).normal(size=len(places))
    return problem(
        f"steering-{len(places)}",
        lambda x: 1 - _power(places, x, np.array([0.0, 0.04])).mean(),
        [(-0.5, 0.6)] * len(places),
    )


PROBLEMS = [layout(12, 14, False), layout(25, 22, True), steering(8, 10)]
