"""The heights along a beam, by Euler-Bernoulli elements."""

import numpy as np
from scipy import linalg

from benchmarks.corpus.families import problem, worst_of_groups
from saea_torch.problems import Problem

_BENDING = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
_MASS = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) / 420


def _assembled(element: np.ndarray, factors: np.ndarray) -> np.ndarray:
    matrix = np.zeros((2 * len(factors) + 2,) * 2)
    ends = 2 * np.arange(len(factors))[:, None] + np.arange(4)
    np.add.at(matrix, (ends[:, :, None], ends[:, None]), factors[:, None, None] * element)
    return matrix


def stiffest(count: int) -> Problem:
    """A cantilever of a given volume, with bounds over three decades."""
    arms = (np.arange(count, 0, -1) - 0.5) / count

    def function(heights: np.ndarray) -> np.ndarray:
        return np.array([np.mean((arms + arms**2) ** 2 / heights**3), heights.mean() - 0.3])

    return problem(f"cantilever-{count}", function, [(0.01, 10)] * count)


def bridge(count: int, groups: int) -> Problem:
    """The lightest girder over three spans, within limits on stress and sag."""
    free = np.setdiff1d(np.arange(2 * count + 2), 2 * (count * np.array([0, 3, 7, 10]) // 10))
    loads = np.zeros((2 * count + 2, 2))
    loads[::2, 0], loads[count // 2 * 2] = 1 / count, (0.1, 0.5)

    def responses(heights: np.ndarray) -> np.ndarray:
        moves, stiffness = np.zeros_like(loads), _assembled(_BENDING, heights**3)
        moves[free] = linalg.solve(stiffness[np.ix_(free, free)], loads[free], assume_a="pos")
        stresses = np.abs(np.diff(moves[1::2], axis=0)).max(1) * heights
        return np.append(worst_of_groups(stresses, groups), np.abs(moves[::2]).max())

    usual = responses(np.ones(count))
    limits = np.append(np.full(groups, usual[:-1].max()), usual[-1])
    return problem(
        f"bridge-{count}",
        lambda x: np.append(x.mean(), responses(x) / limits - 1),
        [(0.2, 2)] * count,
    )


def band_gap(count: int) -> Problem:
    """The widest gap between the third and the fourth frequency of a clamped beam."""

    def function(heights: np.ndarray) -> float:
        inner = np.s_[2:-2, 2:-2]
        matrices = _assembled(_BENDING, heights**3)[inner], _assembled(_MASS, heights)[inner]
        low, high = np.sqrt(linalg.eigvalsh(*matrices, subset_by_index=(2, 3)))
        return low / high

    return problem(f"band-gap-{count}", function, [(0.4, 2)] * count)


PROBLEMS = [stiffest(24), bridge(100, 50), band_gap(40)]
