"""Coils for an even field. Neighbours do nearly the same, so it is smooth and ill-conditioned."""

import numpy as np
from scipy.special import ellipe, ellipk

from benchmarks.corpus.families import problem

_COILS, _ANGLES = 14, np.linspace(0.05, np.pi - 0.05, 21)


def _field(currents: np.ndarray, radii: np.ndarray, places: np.ndarray, reach: float) -> np.ndarray:
    """Along the axis, on a sphere of that radius."""
    r, z = reach * np.sin(_ANGLES)[:, None], reach * np.cos(_ANGLES)[:, None] - places
    outer, inner = (radii + r) ** 2 + z**2, (radii - r) ** 2 + z**2
    m = 4 * radii * r / outer
    return (ellipk(m) + (radii**2 - r**2 - z**2) / inner * ellipe(m)) / np.sqrt(outer) @ currents


def scanner(x: np.ndarray) -> np.ndarray:
    """The unevenness in parts per thousand, under limits on the wire and on the stray field."""
    currents, radii, shifts = x.reshape(3, -1)
    coils = currents, radii, np.linspace(-0.7, 0.7, _COILS) + shifts
    inside, stray = _field(*coils, 0.3) / 8 - 1, _field(*coils, 2.2)[::4]
    wire = np.abs(currents) @ radii
    return np.array([1e3 * np.sqrt(np.mean(inside**2)), wire / 5 - 1, *((stray / 0.12) ** 2 - 1)])


_BOUNDS = [(-0.8, 1.2)] * _COILS + [(0.45, 0.9)] * _COILS + [(-0.05, 0.05)] * _COILS
PROBLEMS = [problem("scanner", scanner, _BOUNDS)]
