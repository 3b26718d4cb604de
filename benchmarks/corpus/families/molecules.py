"""Shapes of least energy, which have very many local minima."""

import numpy as np
from scipy.spatial.distance import pdist

from benchmarks.corpus.families import problem
from saea_torch.problems import Problem


def chain(beads: int) -> Problem:
    """The bends of a plane chain of two kinds of bead (Stillinger's AB model)."""
    kinds = np.random.default_rng(beads).choice([-1, 1], beads)
    i, j = np.triu_indices(beads, 1)
    attraction = (1 + kinds[i] + kinds[j] + 5 * kinds[i] * kinds[j]) / 8

    def function(bends: np.ndarray) -> float:
        places = np.append([0, 1], 1 + np.exp(1j * bends.cumsum()).cumsum())
        inverse = (np.abs(places[i] - places[j]) + 1e-3) ** -6.0 * (j > i + 1)
        return np.sum(1 - np.cos(bends)) / 4 + 4 * np.sum(inverse * (inverse - attraction))

    return problem(f"chain-{beads - 2}", function, [(-1.6, 2.2)] * (beads - 2))


def morse(atoms: int) -> Problem:
    def function(x: np.ndarray) -> float:
        closeness = np.exp(3 * (1 - pdist(x.reshape(-1, 3))))
        return np.sum(closeness * (closeness - 2))

    return problem(f"morse-{3 * atoms}", function, [(0, 3)] * (3 * atoms))


def charges(count: int) -> Problem:
    """Thomson's problem, in longitudes and heights."""

    def function(x: np.ndarray) -> float:
        turn, height = x.reshape(-1, 2).T
        ring = np.sqrt(1 - height**2)
        places = np.column_stack([ring * np.cos(turn), ring * np.sin(turn), height])
        return np.sum(1 / (pdist(places) + 1e-6))

    return problem(f"charges-{2 * count}", function, [(0, 2 * np.pi), (-1, 1)] * count)


PROBLEMS = [chain(21), morse(13), charges(25)]
