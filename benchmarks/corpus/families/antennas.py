"""The far field of a row of antennas."""

import numpy as np

from benchmarks.corpus.families import problem, worst_of_groups
from saea_torch.problems import Problem

_SINES = np.linspace(-1, 1, 401)


def _pattern(places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """In decibels against the broadside. Places are in wavelengths."""
    field = np.abs(np.exp(2j * np.pi * _SINES[:, None] * places) @ weights) + 1e-9
    return 20 * np.log10(field / field[len(field) // 2])


def spacing(count: int) -> Problem:
    """The lowest side lobe of a symmetric array with equal feeds."""

    def function(gaps: np.ndarray) -> float:
        places = np.append(gaps.cumsum() - gaps[0] / 2, gaps[0] / 2 - gaps.cumsum())
        return _pattern(places, np.ones(2 * count))[np.abs(_SINES) > 1.1 / count].max()

    return problem(f"spacing-{count}", function, [(0.3, 1)] * count)


def taper(count: int, groups: int) -> Problem:
    """The most efficient feeds whose side lobes stay under a mask."""
    places, aside = np.arange(count) / 2, 3.5 / count < _SINES

    def function(x: np.ndarray) -> np.ndarray:
        lobes = worst_of_groups(_pattern(places, x)[aside], groups) + 22
        return np.append(-(x.sum() ** 2) / (count * x @ x), lobes)

    return problem(f"taper-{count}", function, [(0.05, 1)] * count)


def beam_shape(count: int) -> Problem:
    """Phases alone must spread a beam evenly over a sector."""
    steering = np.exp(1j * np.pi * _SINES[:, None] * (np.arange(count) - count / 2))
    wanted = (np.abs(_SINES - 0.01) < 0.04) / np.sqrt(0.04 * count)

    def function(phases: np.ndarray) -> float:
        return np.mean((np.abs(steering @ np.exp(1j * phases)) / count - wanted) ** 2) * 100

    return problem(f"beam-shape-{count}", function, [(-np.pi, np.pi)] * count)


PROBLEMS = [spacing(20), taper(40, 12), beam_shape(80)]
