"""Noticing noise that no one declared.

A search ends up with points that lie close together. On an exact function their values are close
too. If they are not, one repeat of a point tells noise from a function that is merely rough.
"""

import numpy as np
from scipy.spatial.distance import cdist

from saea_torch.results.ledger import Ledger
from saea_torch.runtime.records import NOISE_CHECK

_FEWEST, _MOST = 20, 200  # of the latest points, whose pairs are compared
_SEARCHES = 40  # in a run, at most
_CLOSEST = 10  # points that are nearest to another
_FAR = 30  # times a close pair's distance; noise looks that much steeper in the close pair
_STEEPER = 5  # than at that range, which no smooth function is
_NEGLIGIBLE = 1e-6  # of an output's size, as from rounding


def results_to_search(ledger: Ledger, budget: int) -> int:
    """It grows in steps, so that a resumed run searches just what an unbroken one does."""
    step = max(_FEWEST // 2, budget // _SEARCHES)
    return len(ledger) - len(ledger.unfinished) - ledger.spent % step


def row_to_repeat(ledger: Ledger, count: int) -> int | None:
    """The latest of the first `count` results, if those look noisy and none was repeated yet."""
    if any(entry.source == NOISE_CHECK for entry in ledger.entries):
        return None
    rows = ledger.candidates()
    rows = rows[[ledger.entries[row].position < count for row in rows]][-_MOST:]  # type: ignore[operator]
    if len(rows) < _FEWEST:
        return None
    y = ledger.y[rows].clip(-1e100, 1e100)
    return int(rows[-1]) if _look_noisy(ledger.unit[rows], y, _negligible(ledger)) else None


def is_shown_by(ledger: Ledger, repeat: int) -> bool:
    """Whether that row differs from the first at its point, in a run that may be noisy."""
    goal, first = ledger.goal, ledger.find(ledger.entries[repeat].x)
    if goal.noisy or not goal.may_be_noisy or first is None or not len(ledger.candidates()):
        return False
    y = ledger.y[[first, repeat]].clip(-1e100, 1e100)
    return bool((np.abs(y[0] - y[1]) > _negligible(ledger)).any())


def _look_noisy(x: np.ndarray, y: np.ndarray, negligible: np.ndarray) -> bool:
    """Whether an output of y (n, k) is far steeper between close points x (n, d) than others."""
    distances = cdist(x, x)
    distances[distances == 0] = np.inf
    votes = np.zeros(y.shape[1])
    for i in distances.min(1).argsort()[:_CLOSEST]:
        order = distances[i].argsort()[: np.isfinite(distances[i]).sum()]
        changes, lengths = np.abs(y[order] - y[i]), distances[i, order]
        if len(order) == 0 or (is_far := lengths >= _FAR * lengths[0]).sum() < _CLOSEST // 2:
            continue
        slopes = changes / lengths[:, None]
        usual = np.maximum(slopes[is_far][:_CLOSEST].max(0), np.median(slopes[is_far], 0))
        votes += (slopes[0] > _STEEPER * usual) & (changes[0] > negligible)
    return bool((votes > _CLOSEST / 2).any())


def _negligible(ledger: Ledger) -> np.ndarray:
    """(outputs,), from the first points, which span the box."""
    y = ledger.y[ledger.candidates()[:_FEWEST]].clip(-1e100, 1e100)
    return _NEGLIGIBLE * np.median(np.abs(y), 0)
