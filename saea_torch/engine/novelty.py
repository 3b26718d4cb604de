"""Proposed points that would teach nothing that another does not."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

_NEAR_PENDING = 0.1  # of the distance to the nearest finished point
_SAME_MINIMUM = 1e-4  # of the same distance
_PAIRS = 1_000_000  # of points, whose distances are held at once


def merged(unit: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Searches that ended on the same minimum, give or take their precision, share a point."""
    if len(unit) < 2 or len(known) == 0 or unit.shape[1] == 0:
        return unit
    tree = KDTree(unit)
    close = np.flatnonzero(
        tree.query(unit, 2, distance_upper_bound=_SAME_MINIMUM)[0][:, 1] < np.inf
    )
    result = unit.copy()
    for k, novelty in zip(close, _nearest(unit[close], known)[0], strict=True):
        result[k] = unit[min(tree.query_ball_point(unit[k], _SAME_MINIMUM * novelty))]
    return result


def pending_twins(unit: np.ndarray, known: np.ndarray, pending: list[int]) -> dict[int, int]:
    """The points that lie very near a pending row of `known`, each with that row."""
    if not pending or len(unit) == 0:
        return {}
    to_pending, which = _nearest(unit, known[pending])
    to_finished = _nearest(unit, np.delete(known, pending, 0))[0]
    return {
        int(i): pending[which[i]] for i in np.flatnonzero(to_pending < _NEAR_PENDING * to_finished)
    }


def _nearest(points: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distance (n,) from each point to the nearest of the others, and its row."""
    distances, rows = np.full(len(points), np.inf), np.zeros(len(points), int)
    if len(others) == 0:
        return distances, rows
    size = max(1, _PAIRS // len(others))
    for start in range(0, len(points), size):
        part = slice(start, start + size)
        gaps = cdist(points[part], others)
        distances[part], rows[part] = gaps.min(1), gaps.argmin(1)
    return distances, rows
