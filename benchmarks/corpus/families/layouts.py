"""Rugged layouts: discs in a ring, and the path of a linkage."""

import numpy as np
from scipy.spatial.distance import pdist

from benchmarks.corpus.families import problem

_RADII = np.linspace(0.1, 0.28, 22)
_REACHES = (_RADII[:, None] + _RADII)[np.triu_indices(len(_RADII), 1)]
_TURN = np.linspace(0, 2 * np.pi, 9, endpoint=False)
_PATH = (
    2 + 1.5j + np.cos(_TURN) + 0.35j * np.maximum(np.sin(_TURN), -0.2) + 0.15 * np.sin(2 * _TURN)
)


def cables(x: np.ndarray) -> float:
    """How far unequal cables overlap each other and their duct."""
    centres = x.reshape(-1, 2)
    overlaps = np.append(_REACHES - pdist(centres), np.hypot(*centres.T) + _RADII - 1)
    return 100 * np.square(overlaps.clip(0)).sum()


def linkage(x: np.ndarray) -> float:
    """The miss of a four-bar linkage at nine crank angles. One that cannot close is stretched."""
    ground, crank, coupler, rocker, along, across, left, up, tilt = x[:9]
    pin = crank * np.exp(1j * x[9:])
    gap = np.abs(ground - pin)
    cosine = (gap**2 + coupler**2 - rocker**2) / (2 * gap * coupler + 1e-12)
    heading = np.angle(ground - pin) + np.arccos(cosine.clip(-1, 1))
    path = left + 1j * up + np.exp(1j * tilt) * (pin + (along + 1j * across) * np.exp(1j * heading))
    return np.square(np.abs(path - _PATH)).sum() + np.square((np.abs(cosine) - 1).clip(0, 3)).sum()


_FRAME = [(0.3, 5)] * 4 + [(-4, 4)] * 4 + [(-np.pi, np.pi)]
PROBLEMS = [
    problem("cables", cables, [(-1, 1)] * 2 * len(_RADII)),
    problem("linkage", linkage, _FRAME + [(0, 2 * np.pi)] * len(_TURN)),
]
