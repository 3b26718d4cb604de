"""The lightest plane truss, by linear finite elements."""

import numpy as np
from scipy import linalg

from benchmarks.corpus.families import problem, worst_of_groups
from saea_torch.problems import Problem


def truss(columns: int, rows: int, groups: int = 0) -> Problem:
    """A braced cantilever under two load cases. Without groups, its limits become a penalty."""
    nodes = np.array([(i, j) for i in range(columns + 1) for j in range(rows + 1)], float)
    gaps = nodes[None] - nodes[:, None]
    first, second = np.nonzero(np.triu(np.abs(gaps).max(2) == 1) & (nodes[:, 0] > 0))
    lengths = np.linalg.norm(gaps[first, second], axis=1)
    strains = np.zeros((len(first), len(nodes), 2))
    for ends, sign in ((first, -1), (second, 1)):
        strains[np.arange(len(first)), ends] = sign * gaps[first, second] / lengths[:, None] ** 2
    strains = strains[:, rows + 1 :].reshape(len(first), -1)
    loads = np.zeros((strains.shape[1], 2))
    loads[-2 * rows - 1, 0], loads[-2, 1], loads[len(loads) // 2 | 1, 1] = -1, 1.5, -1

    def responses(areas: np.ndarray) -> np.ndarray:
        stiffness = strains.T * (areas * lengths) @ strains
        moves = linalg.solve(stiffness, loads, assume_a="pos", check_finite=False)
        return np.append(np.abs(strains @ moves).max(1), np.abs(moves).max())

    usual = responses(np.full(len(first), 4.0))
    limits = np.append(np.full(len(first), usual[:-1].max()), usual[-1])

    def function(areas: np.ndarray) -> np.ndarray:
        g, weight = responses(areas) / limits - 1, areas @ lengths
        if not groups:
            return weight * (1 + g.clip(min=0).sum())
        return np.concatenate([[weight], worst_of_groups(g[:-1], groups), g[-1:]])

    return problem(f"truss-{len(first)}", function, [(0.1, 10)] * len(first))


PROBLEMS = [truss(6, 1, groups=30), truss(8, 3, groups=60), truss(10, 4)]
