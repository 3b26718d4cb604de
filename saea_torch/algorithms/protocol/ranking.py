"""From raw results to the finite values that methods rank and model."""

import math
from typing import Any

import numpy as np

from saea_torch._arrays import violations

HUGE = 1e150  # its square is still finite
PENALTY_GAP = 1e4
_FIRST_FIT = 4  # points, before a model can have made a sum small
_FIRST_POINTS = 50  # which are spread out


class Ranking:
    """Of the results y (n, outputs): objectives and then constraints, lower better, NaN if missing.

    Attributes:
        known: (n, outputs): which are not missing.
        complete: (n,): which points have every output.
        succeeded: (n,): those, and the ones that are known to be infeasible.
        failed: (n,): the allowed ones that have not succeeded, and are not pending.
        is_flawless: Whether every point is complete and allowed.
        outputs: (n, outputs): all finite, with the constraints in common units.
        values: (n, objectives): infeasible points follow the feasible ones, and failures are last.
        ranks: The same, with the points that are not allowed last too.
        violations: (n,): summed over the constraints.
        units: (constraints,): the size of each.
        equalities: (constraints,): which must be 0. They are the last ones.
        tolerances: (constraints,): of those, in common units.
    """

    def __init__(
        self,
        y: np.ndarray,
        objectives: int,
        allowed: np.ndarray,
        pending: list[int],
        equalities: int = 0,
        tolerance: Any = 0.0,
    ) -> None:
        self.allowed, self.known = allowed, ~np.isnan(y)
        self.complete = self.succeeded = self.known.all(1)
        self.is_flawless = len(y) > 0 and bool((self.complete & allowed).all())
        self.violations = np.zeros(len(y))
        self.equalities, self.tolerances, self.units = np.zeros(0, bool), np.zeros(0), np.zeros(0)
        if self.is_flawless and y.shape[1] == 1:  # the usual case, in a few operations
            self.outputs = self.values = _damped(y[:, 0].clip(-HUGE, HUGE), -np.inf)[:, None]
        else:
            eligible = allowed & ~(y[:, objectives:] > 0).any(1)
            self.outputs = self.values = self._completed(y[:, :objectives], eligible)
        if y.shape[1] > objectives:
            self._put_feasible_first(y, objectives, equalities, tolerance)
        self.failed = ~self.succeeded & allowed
        if pending:
            self.failed[pending] = False
        self.ranks = self.values
        if not (self.is_flawless or allowed.all()):
            kept = self.succeeded & allowed
            self.ranks = np.column_stack([completed(column, kept) for column in self.values.T])

    def _put_feasible_first(
        self, y: np.ndarray, objectives: int, equalities: int, tolerance: Any
    ) -> None:
        g, self.units = in_common_units(y[:, objectives:])
        count = g.shape[1]
        self.equalities = np.arange(count) >= count - equalities
        self.tolerances = self.equalities * np.resize(tolerance, count) / self.units
        self.outputs = np.hstack([self.values, g])
        excess = violations(g, self.equalities, self.tolerances)
        self.violations = excess.sum(1)
        # A point that is known to be infeasible can be ranked without its objectives.
        is_infeasible = self.known[:, objectives:].all(1) & (self.violations > 0)
        self.succeeded = self.complete | is_infeasible
        self.values = self._completed(feasible_first(self.values, excess, self.succeeded))

    def _completed(self, y: np.ndarray, eligible: Any = True) -> np.ndarray:
        return np.column_stack(
            [completed(column, self.succeeded & ~np.isnan(column), eligible) for column in y.T]
        )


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
    least = y.min()
    excess = y - least
    ladder = np.sort(excess)[max(4, math.ceil(0.05 * len(y))) - 1 :]
    ladder = ladder[ladder.searchsorted(ordinary - least) :]
    if len(ladder) == 0 or ladder[-1] <= PENALTY_GAP * ladder[0]:
        return y
    gaps = np.flatnonzero((ladder[1:] > PENALTY_GAP * ladder[:-1]) & (ladder[:-1] > 0))
    if len(gaps) == 0:
        return y
    spread, first_penalty = ladder[gaps[0]], ladder[gaps[0] + 1]
    height = np.log(excess.clip(min=first_penalty)) - np.log(first_penalty)
    return np.where(excess > spread, least + spread * (1.1 + height / (1 + height)), y)
