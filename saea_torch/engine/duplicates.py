"""Proposed points that would teach nothing that another does not."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from saea_torch.algorithms.protocol.algorithm import REPEAT, Exact
from saea_torch.engine.intake.matching import decimals_in_use, rounded
from saea_torch.results.ledger import Ledger

_SPREAD_ON_PURPOSE = "design", "fallback", "twin", REPEAT  # sources that may be near pending points
_NEAR_PENDING = 0.1  # of the distance to the nearest finished point
_SAME_MINIMUM = 1e-4  # of the same distance
_PAIRS = 1_000_000  # of points, whose distances are held at once


class Duplicates:
    """The rows that stand for a method's points (n, D) already."""

    def __init__(
        self, ledger: Ledger, source: str, points: np.ndarray, visible: int, pending: list[int]
    ) -> None:
        self._ledger, self._source, self._points = ledger, source, points
        self._decimals = decimals_in_use(ledger)
        self._near_pending: dict[int, int] = {}
        if pending and source not in _SPREAD_ON_PURPOSE and not isinstance(source, Exact):
            unit = ledger.space.to_unit(points)
            self._near_pending = _near_pending(unit, ledger.unit[:visible], pending)

    def row_of(self, k: int, visible: int) -> int | None:
        """Ask in order, and enter each new point at once: a later one may repeat it."""
        ledger, x = self._ledger, self._points[k]
        if self._source == REPEAT and ledger.goal.noisy:  # it is new, unless this is a replay
            upcoming = ledger.entries[visible : visible + 1]
            is_next = any(entry.source == REPEAT and (entry.x == x).all() for entry in upcoming)
            return visible if is_next else None
        row = ledger.find(x)
        if row is None and self._decimals is not None:  # as the user would round it
            row = ledger.find(rounded(x, self._decimals))
        return self._near_pending.get(k) if row is None else row


def merge_close(unit: np.ndarray, known: np.ndarray) -> np.ndarray:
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


def _near_pending(unit: np.ndarray, known: np.ndarray, pending: list[int]) -> dict[int, int]:
    """The points that lie very near a pending row of `known`, each with that row."""
    if len(unit) == 0:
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
