"""A camera lens of five elements, by exact rays in the meridional plane. Narrow and smooth."""

import numpy as np

from benchmarks.corpus.families import problem

_INDICES = np.array([1.62, 1, 1.69, 1, 1.65, 1, 1.62, 1, 1.72, 1])  # behind each surface
_HEIGHTS, _FIELDS = np.meshgrid([-7, -5, -1e-3, 1e-3, 5, 7], np.radians([0, 9, 14]))


def objective_lens(x: np.ndarray) -> np.ndarray:
    """The spot in µm at a focal length of 50 to 54 mm, with room at the rims and the film."""
    curvatures, gaps = x[:10], np.append(x[10:], 0)
    slope, cosine = np.sin(_FIELDS), np.cos(_FIELDS)
    y, z, before = _HEIGHTS - 10 * np.tan(_FIELDS), 0 * slope, 1.0
    with np.errstate(invalid="ignore"):
        for c, gap, after in zip(curvatures, gaps, _INDICES, strict=True):
            f, g = c * (y * y + z * z) - 2 * z, cosine - c * (y * slope + z * cosine)
            incidence = np.sqrt(g * g - c * f)
            y, z = y + f / (g + incidence) * slope, z + f / (g + incidence) * cosine
            ratio = before / after
            turn = np.sqrt(1 - ratio**2 * (1 - incidence**2)) - ratio * incidence
            slope, cosine = ratio * slope - turn * c * y, ratio * cosine + turn * (1 - c * z)
            z, before = z - gap, after
    power, tangent = -slope[0, 3] / 1e-3, slope / cosine
    at_film = y + (50 * y[0, 3] / 1e-3 - z) * tangent  # where a lens of 50 mm would focus
    rims = gaps[:-1] + 10**2 / 2 * np.diff(curvatures)
    limits = [1 - 54 * power, 50 * power - 1, 0.6 - y[0, 3] / 1e-3]
    return np.array([1e3 * np.sqrt(at_film.var(1).mean()), *limits, *(0.2 - rims / 4)])


PROBLEMS = [problem("lens", objective_lens, [(-0.05, 0.06)] * 10 + [(1.5, 8)] * 9)]
