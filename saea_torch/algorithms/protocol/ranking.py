"""From raw results to the finite values that methods rank and model."""

import math
from typing import Any

import numpy as np

HUGE = 1e150  # its square is still finite
PENALTY_GAP = 1e4
_FIRST_FIT = 4  # points, before a model can have made a sum small
_FIRST_POINTS = 50  # which are spread out


def completed(y: np.ndarray, succeeded: np.ndarray, eligible: Any = True) -> np.ndarray:
    """y (n,) with its penalties damped, and a value above all others for each NaN.

    The best eligible value is no penalty, however closely others have converged below it.
    """
    if not succeeded.any():
        return np.zeros_like(y)
    ordinary = y[succeeded & eligible].min() if (succeeded & eligible).any() else -np.inf
    values = _damped(y[succeeded].clip(-HUGE, HUGE), min(ordinary, HUGE))
    worst = values.max()
    result = np.full_like(y, worst + (np.ptp(values) or max(1.0, abs(worst))))
    result[succeeded] = values
    return result


def in_common_units(g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Constraints (n, m), each over its typical size in the first points, and those sizes.

    An infinite value becomes the largest finite one of its sign, and a missing one 0.
    """
    finite = np.isfinite(g)
    sizes = np.where(finite, np.abs(g), 0).clip(max=HUGE)
    first = np.flatnonzero(finite.any(1))[:_FIRST_POINTS]
    typical = np.median(sizes[first], 0) if len(first) else np.zeros(g.shape[1])
    largest = sizes.max(0, initial=0)
    typical = np.where(typical > 0, typical, np.where(largest > 0, largest, 1))
    limit = np.maximum(largest, typical)
    return np.nan_to_num(g.clip(-limit, limit)) / typical, typical


def feasible_first(y: np.ndarray, g: np.ndarray, succeeded: np.ndarray) -> np.ndarray:
    """Deb's rule as values (n, k): feasible points keep theirs; others follow by violation."""
    violation = g.clip(min=0).sum(1, keepdims=True)
    feasible = succeeded & (violation[:, 0] == 0)
    if not feasible.any():
        return np.where(succeeded[:, None], np.log1p(violation), np.nan).repeat(y.shape[1], 1)
    worst = y[feasible].max(0)
    spread = np.ptp(y[feasible], axis=0) + np.ptp(y[succeeded], axis=0) / 10
    spread = np.where(spread > 0, spread, np.maximum(1, np.abs(worst)))
    ranked = np.where(violation > 0, worst + spread * (1e-6 + np.log1p(violation)), y)
    return np.where(succeeded[:, None], ranked, np.nan)


def penalised(sums: np.ndarray) -> np.ndarray:
    """Which sums of squares (n,) lie beyond a huge gap. Some of the first must lie below it."""
    ladder = np.sort(sums[sums >= np.fmin.reduce(sums[:_FIRST_FIT], initial=np.inf)])
    gaps = np.flatnonzero((ladder[1:] > PENALTY_GAP**2 * ladder[:-1]) & (ladder[:-1] > 0))
    return sums > (ladder[gaps[0]] if len(gaps) else np.inf)


def _damped(y: np.ndarray, ordinary: float) -> np.ndarray:
    """Values beyond a huge gap, such as a penalty of 1e15, are drawn in. The order is kept."""
    excess = y - y.min()
    ladder = np.sort(excess)[max(4, math.ceil(0.05 * len(y))) - 1 :]
    ladder = ladder[ladder.searchsorted(ordinary - y.min()) :]
    gaps = np.flatnonzero((ladder[1:] > PENALTY_GAP * ladder[:-1]) & (ladder[:-1] > 0))
    if len(gaps) == 0:
        return y
    spread, first_penalty = ladder[gaps[0]], ladder[gaps[0] + 1]
    height = np.log(excess.clip(min=first_penalty)) - np.log(first_penalty)
    return np.where(excess > spread, y.min() + spread * (1.1 + height / (1 + height)), y)
