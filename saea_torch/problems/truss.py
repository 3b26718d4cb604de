"""The ten-bar cantilever truss of structural optimisation, in inches, kips and pounds."""

import numpy as np

# The last two joints are fixed.
_JOINTS = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
_BARS = np.array([[4, 2], [2, 0], [5, 3], [3, 1], [2, 3], [0, 1], [4, 3], [5, 2], [2, 1], [3, 0]])
_LOADS = np.array([0, 0, 0, -100.0, 0, 0, 0, -100.0])

_SPANS = _JOINTS[_BARS[:, 1]] - _JOINTS[_BARS[:, 0]]
LENGTHS = np.linalg.norm(_SPANS, axis=1)
_ENDS = np.eye(6)[_BARS[:, 1]] - np.eye(6)[_BARS[:, 0]]
_STRAINS = (_ENDS[:, :4, None] * _SPANS[:, None]).reshape(10, 8) / LENGTHS[:, None] ** 2


def analysis(areas: np.ndarray, moduli: np.ndarray | float = 1e4) -> tuple[np.ndarray, np.ndarray]:
    """The stress in each bar (..., 10) and the sag of each free joint (..., 4)."""
    stiffness = _STRAINS.T * (areas * moduli * LENGTHS)[..., None, :] @ _STRAINS
    moves = np.linalg.solve(stiffness, _LOADS)
    return moves @ _STRAINS.T * moduli, -moves[..., 1::2]


def ten_bar_truss(areas: np.ndarray) -> np.ndarray:
    """The weight in aluminium, under limits of 25 ksi on each stress and 2 in on each sag."""
    stresses, sags = analysis(areas)
    weight = 0.1 * (areas * LENGTHS).sum(-1, keepdims=True)
    return np.concatenate([weight, stresses - 25, -25 - stresses, sags - 2], -1)
