"""Steady conduction in a square plate, by finite volumes."""

import numpy as np
from scipy import linalg

from benchmarks.corpus.families import problem, worst_of_groups
from saea_torch.problems import Problem


def _temperatures(conductivity: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Of the cells (n, n). Part of one edge is cooled, and every cell loses a little to the air."""
    k, size = conductivity, len(conductivity)
    across = np.pad(2 / (1 / k[:, 1:] + 1 / k[:, :-1]), ((0, 0), (1, 0))).ravel()
    down = np.pad(2 / (1 / k[1:] + 1 / k[:-1]), ((1, 0), (0, 0))).ravel()
    bands = np.zeros((size + 1, size * size))
    bands[0], bands[-2] = -down, -across
    bands[-1] = across + np.roll(across, -1) + down + np.roll(down, -size) + 1e-3
    bands[-1, size // 4 : size // 2] += 2 * k[0, size // 4 : size // 2]
    return linalg.solveh_banded(bands, sources.ravel(), check_finite=False).reshape(k.shape)


def _patches(x: np.ndarray) -> np.ndarray:
    return np.kron(x.reshape(-1, round(len(x) ** 0.5)), np.ones((2, 2)))


def heat_sink(side: int) -> Problem:
    """The coolest plate for the price of its metal."""

    def function(x: np.ndarray) -> float:
        k = _patches(0.02 + x**2)
        return _temperatures(k, np.full(k.shape, 1 / k.size)).mean() + 6 * x.mean()

    return problem(f"heat-sink-{side**2}", function, [(0, 1)] * side**2)


def spreader(side: int, groups: int) -> Problem:
    """The least metal that keeps every strip of a board below a temperature."""
    sources = np.random.default_rng(side).pareto(2, (2 * side, 2 * side))

    def peaks(x: np.ndarray) -> np.ndarray:
        return worst_of_groups(_temperatures(_patches(x), sources).ravel(), groups)

    limit = peaks(np.full(side**2, 2.6)).max()
    return problem(
        f"spreader-{side**2}",
        lambda x: np.append(x.mean(), peaks(x) / limit - 1),
        [(0.2, 5)] * side**2,
    )


def chips(count: int) -> Problem:
    """Where to put chips, so that the hottest spot is coolest."""
    cells, powers = np.linspace(0, 1, 20), np.linspace(0.5, 2, count)

    def function(x: np.ndarray) -> float:
        spots = np.exp(-(((x[:, None] - cells) / 0.07) ** 2))
        spots /= spots.sum(1, keepdims=True)
        return _temperatures(np.full((20, 20), 0.05), spots[::2].T * powers @ spots[1::2]).max()

    return problem(f"chips-{2 * count}", function, [(0, 1)] * (2 * count))


PROBLEMS = [heat_sink(12), spreader(10, 20), chips(12)]
