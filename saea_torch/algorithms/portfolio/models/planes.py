"""Planes that keep a step away from failures, and inside the cheap constraints."""

import numpy as np
from scipy.optimize import nnls

from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.protocol.ranking import PENALTY_GAP

_LATELY = 8  # evaluations, of which two must have failed; fewer are taken for accidents
_BOLDNESS = 0.25  # of the gap, from the side that works; more gains faster, and fails more
_FIRM = 1e3  # the weight that makes each side's shares add up to 1
_DIFFERENCE = 1e-6  # of the features, for the slopes of the cheap constraints


def is_a_penalty(values: np.ndarray) -> np.ndarray:
    """Which values (n,) lie beyond a huge gap. Two of the first points must lie below it.

    Those points are spread out, so the gaps that convergence leaves among the best do not count.
    """
    known = values[~np.isnan(values)].clip(-1e150, 1e150)
    rises = known - known.min(initial=np.inf)
    first = np.unique(rises[:_LATELY])
    ladder = np.sort(rises[rises >= first[:2].max(initial=0)])
    gaps = np.flatnonzero((ladder[1:] > PENALTY_GAP * ladder[:-1]) & (ladder[:-1] > 0))
    return values > known.min() + 2 * ladder[gaps[0]] if len(gaps) else np.zeros(len(values), bool)


def failure_plane(encoding: Encoding) -> tuple[np.ndarray, float] | None:
    """The plane of widest margin, as (normal, level): z · normal <= level works."""
    archive = encoding.archive
    rows = np.flatnonzero(archive.failed | archive.usable)[-_LATELY * archive.dim :]
    fails = (archive.failed | is_a_penalty(archive.raw[:, 0]))[rows]
    if fails[-_LATELY:].sum() < 2 or fails.all():
        return None
    z = encoding.encode(archive.sites(rows))[:, : archive.dim]
    signed = (z - z[-1]) * np.where(fails, 1, -1)[:, None]
    # The nearest points of the two convex hulls.
    matrix = np.vstack([signed.T / (abs(signed).mean() + 1e-300), _FIRM * fails, _FIRM * ~fails])
    shares = nnls(matrix, np.append(0 * z[0], [_FIRM, _FIRM]), maxiter=_LATELY * matrix.size)[0]
    normal = shares @ signed
    normal /= np.linalg.norm(normal) + 1e-300
    works, breaks = (z[~fails] @ normal).max(), (z[fails] @ normal).min()
    return (normal, float(works + _BOLDNESS * (breaks - works))) if works < breaks else None


def difference_steps(z: np.ndarray) -> np.ndarray:
    """For finite differences at the features z. Each goes toward the middle of the cube."""
    return np.where(z > 1 / 2, -_DIFFERENCE, _DIFFERENCE)


def tangent_planes(
    values: np.ndarray, steps: np.ndarray, columns: np.ndarray, features: int
) -> tuple[np.ndarray, np.ndarray]:
    """Planes (q, features + 1), each a unit normal and a level, and which of them have a slope.

    The values (1 + d, q) are at the centre, and after the step (d,) in each of those columns.
    """
    values = np.nan_to_num(values)
    planes = np.zeros((values.shape[1], features + 1))
    planes[:, columns] = (values[1:] - values[0]).T / steps
    planes[:, -1] = values[0]
    slopes = np.linalg.norm(planes[:, :-1], axis=1)
    return planes / (slopes[:, None] + 1e-300), slopes > 0
