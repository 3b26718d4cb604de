"""Noticing noise that no one declared.

It shows in two ways. A search that closes in has near points whose values are far apart. One that
keeps its distance has values that scatter about any smooth fit. A rough function can look the same,
and one repeat of a point tells the two apart.
"""

import numpy as np
from scipy.spatial.distance import cdist

from saea_torch.results.answer import best_rows
from saea_torch.results.ledger import Ledger
from saea_torch.storage.records import NOISE_CHECK

_FIRST, _LATEST = 20, 150  # points that are compared; the first ones span the box
_SEARCHES = 40  # in a run, at most
_CLOSEST = 10  # points that are nearest to another
_NEGLIGIBLE = 1e-6  # of an output's size, as from rounding
_FAR = 30  # times a close pair's distance
_STEEPER = 5  # than pairs that far apart, which a close pair on a smooth function is not
_LATE = 3 / 4  # of the budget; until then a fit can be poor for lack of points
_UNEXPLAINED = 0.15  # of an output's deviation near the best point


def results_to_search(ledger: Ledger, budget: int) -> int:
    """It grows in steps, so that a resumed run searches just what an unbroken one does."""
    step = max(_FIRST // 2, budget // _SEARCHES)
    return len(ledger) - len(ledger.unfinished) - ledger.spent % step


def row_to_repeat(ledger: Ledger, count: int, budget: int, by_a_fit: bool) -> int | None:
    """The latest of the first `count` results, if those look noisy and none was repeated yet."""
    if any(entry.source == NOISE_CHECK for entry in ledger.entries):
        return None
    rows = ledger.candidates()
    rows = rows[[(ledger.entries[row].position or 0) < count for row in rows]]
    if len(rows) < _FIRST:
        return None
    x, y = ledger.unit[rows], ledger.y[rows].clip(-1e100, 1e100)
    negligible = _negligible(ledger)
    some = (rows <= rows[_FIRST - 1]) | (rows >= rows[-_LATEST:][0])
    is_suspect = _is_steep(x[some], y[some], negligible)
    has_enough = len(rows) >= max(2 * _FIRST, 3 * ledger.space.dim) and count >= _LATE * budget
    if by_a_fit and has_enough and not is_suspect:
        order = np.square(x - ledger.unit[best_rows(ledger)[0]]).sum(1).argsort()
        near = order[: min(2 * len(rows) // 3, _LATEST)]
        is_suspect = _is_scattered(x[near], y[near], negligible)
    return int(rows[-1]) if is_suspect else None


def is_shown_by(ledger: Ledger, repeat: int) -> bool:
    """Whether that row differs from the first at its point, in a run that may be noisy."""
    goal, first = ledger.goal, ledger.find(ledger.entries[repeat].x)
    if goal.noisy or not goal.may_be_noisy or first is None or not len(ledger.candidates()):
        return False
    y = ledger.y[[first, repeat]].clip(-1e100, 1e100)
    return bool((np.abs(y[0] - y[1]) > _negligible(ledger)).any())


def _is_steep(x: np.ndarray, y: np.ndarray, negligible: np.ndarray) -> bool:
    """Whether an output of y (n, k) is far steeper between close points x (n, d) than others.

    Each of the points that are closest to another has a vote, if enough others are far from it.
    """
    distances = _distances(x)
    closest = distances.min(1).argsort()[:_CLOSEST]
    lengths = distances[closest]
    is_far = np.isfinite(lengths) & (lengths >= _FAR * lengths.min(1, keepdims=True))
    voters = closest[is_far.sum(1) >= _CLOSEST // 2]
    if len(voters) <= _CLOSEST / 2:
        return False
    votes = np.zeros(y.shape[1])
    for i in voters:
        order = distances[i].argsort()[: np.isfinite(distances[i]).sum()]
        changes, lengths = np.abs(y[order] - y[i]), distances[i, order]
        slopes = changes / lengths[:, None]
        far = slopes[lengths >= _FAR * lengths[0]]
        usual = np.maximum(far[:_CLOSEST].max(0), np.median(far[-_CLOSEST:], 0))
        votes += (slopes[0] > _STEEPER * usual) & (changes[0] > negligible)
    return bool((votes > _CLOSEST / 2).any())


def _is_scattered(x: np.ndarray, y: np.ndarray, negligible: np.ndarray) -> bool:
    """Whether a regression misses an output, by no more than even the closest points differ."""
    from saea_torch.results.noise import smoothed

    scatter, distances = (y - smoothed(x, y)[0]).std(0), _distances(x)
    closest = distances.min(1).argsort()[:_CLOSEST]
    changes = np.median(np.abs(y[closest] - y[distances[closest].argmin(1)]), 0)
    is_large = scatter > np.maximum(_UNEXPLAINED * y.std(0), negligible)
    return bool((is_large & (changes > scatter / 2)).any())


def _distances(x: np.ndarray) -> np.ndarray:
    """(n, n), and infinite between a point and itself."""
    distances = cdist(x, x)
    return np.where(distances > 0, distances, np.inf)


def _negligible(ledger: Ledger) -> np.ndarray:
    y = ledger.y[ledger.candidates()[:_FIRST]].clip(-1e100, 1e100)
    return _NEGLIGIBLE * np.median(np.abs(y), 0)
