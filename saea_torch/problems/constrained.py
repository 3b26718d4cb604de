"""g07 of CEC 2006 (Liang et al. 2006), with the penalty that Ren et al. 2021 put on it."""

import numpy as np

from saea_torch.problems.problem import Problem, cube

_PENALTY = 1e15


def _g07(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = np.moveaxis(x, -1, 0)
    value = x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + 45
    value = value + (x[..., 2:] - [10, 5, 3, 1, 0, 11, 10, 7]) ** 2 @ [1, 4, 1, 2, 5, 7, 2, 1]
    constraints = [
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
    ]
    return value, np.stack(constraints, -1)


def g07() -> Problem:
    def penalised(x: np.ndarray) -> np.ndarray:
        value, constraints = _g07(x)
        return value + _PENALTY * constraints.clip(min=0).sum(-1)

    return Problem("g07", penalised, cube(-10, 10, 10), 24.30620906818)
