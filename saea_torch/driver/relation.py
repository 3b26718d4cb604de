"""How a run's two models relate, and the coarse results as the fine model would give them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from saea_torch import _checks
from saea_torch._device import plain_torch
from saea_torch.algorithms import Algorithm, Triad
from saea_torch.results.answer import best_rows
from saea_torch.results.ledger import Ledger
from saea_torch.runtime.records import FROM_COARSE
from saea_torch.surrogates.correction import Correction

LEAST_PAIRS = 6  # fewer agree by chance too often
LONG_STINTS = 10  # in which the coarse search settles; each ends with a design for the fine model

_PAIRS = 80  # the nearest to the best design
_USEFUL = 0.7  # the error with the coarse values must be below this share of that without
_MARGIN = 0.3  # kept from each limit, in errors of the nearest pairs
_UNCORRECTED = 0.5  # the share of the budget after which the coarse search is always corrected
_AT_ONCE = 500  # coarse points


def checked_cost(cost: Any, algorithm: Algorithm, noisy: bool) -> float:
    if cost is None:
        return 0.0
    if not 0 < (cost := _checks.number("coarse_cost", cost, -np.inf, np.inf)) < 1:
        raise ValueError(f"coarse_cost is a share of one fine evaluation, between 0 and 1: {cost}.")
    if not isinstance(algorithm, Triad) or noisy:
        raise ValueError(
            "A coarse model needs the default method, one objective, and a function without noise."
        )
    return cost


class Relation:
    """It rests on pairs: designs that both models have evaluated."""

    def __init__(self, fine: Ledger, coarse: Ledger, device: torch.device) -> None:
        self._fine, self._coarse, self._device = fine, coarse, device
        self._pairs: list[tuple[int, int]] = []
        self._correction: Correction | None = None
        self._corrected: dict[int, np.ndarray] = {}
        self._y = np.empty((0, fine.y.shape[1]))
        self.is_useful = self.is_alike = False

    def __len__(self) -> int:
        return len(self._pairs)

    def update(self, pairs: list[tuple[int, int]]) -> None:
        """From rows of the fine ledger with those of the coarse one."""
        fine, coarse = self._fine, self._coarse
        rows = np.reshape(pairs, (-1, 2)).astype(int)
        is_whole = _is_whole(fine, rows[:, 0]) & _is_whole(coarse, rows[:, 1])
        pairs = list(map(tuple, rows[is_whole].tolist()))
        if pairs == self._pairs:
            return
        self._pairs, self._corrected, self._y = pairs, {}, self._y[:0]
        self._correction, self.is_useful, self.is_alike = None, False, False
        if len(pairs) < LEAST_PAIRS or len(best := best_rows(fine)) == 0:
            return
        self._centre, rows = fine.unit[best[0]].copy(), rows[is_whole]
        steps = fine.unit[rows[:, 0]] - self._centre
        near = np.linalg.norm(steps, axis=1).argsort()[:_PAIRS][::-1]
        data = steps[near], _numbers(fine, rows[near, 0]), _numbers(coarse, rows[near, 1])
        with plain_torch(self._device):
            self._correction = Correction.fit(*map(self._tensor, data))
        with_it, without, nearest = self._correction.misses.cpu().numpy()
        goal, varies = fine.goal, np.ptp(data[1], axis=0) > 0
        self.is_alike = _are_alike(data[1], data[2], goal.residuals)
        if goal.residuals:  # together, they are one output
            count = goal.residuals
            with_it, without = (np.append(m[:count].sum(), m[count:]) for m in (with_it, without))
            varies = np.append(True, varies[count:])
        ratios = (with_it / (without + 1e-300))[varies].clip(max=1)
        self.is_useful = bool(varies.any() and ratios.mean() < _USEFUL)
        inequalities = np.arange(goal.returns - goal.constraints, goal.returns - goal.equalities)
        self._margins = _MARGIN * nearest * np.isin(np.arange(goal.returns), inequalities)

    @property
    def y(self) -> np.ndarray:
        """(coarse rows, outputs), as in a ledger. An evaluation that lacks any output is NaN."""
        coarse, count = self._coarse, self._coarse.goal.residuals
        if self._correction is None:
            return coarse.y
        self._y = np.vstack([self._y, np.nan * coarse.y[len(self._y) :]])
        news = np.flatnonzero(np.isnan(self._y[:, 0]))
        news = news[_is_whole(coarse, news)]
        for start in range(0, len(news), _AT_ONCE):
            rows = news[start : start + _AT_ONCE]
            data = coarse.unit[rows] - self._centre, _numbers(coarse, rows)
            with plain_torch(self._device):
                numbers = self._correction(*map(self._tensor, data)).cpu().numpy() + self._margins
            if count:
                self._corrected.update(zip(rows.tolist(), numbers[:, :count], strict=True))
                numbers = np.column_stack(
                    [np.square(numbers[:, :count]).sum(1), numbers[:, count:]]
                )
            self._y[rows] = numbers
        return self._y

    def residuals(self, rows: np.ndarray) -> np.ndarray:
        if self._correction is None or not self._corrected.keys() >= set(rows.tolist()):
            return self._coarse.residuals(rows)
        return np.array([self._corrected[row] for row in rows.tolist()])

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=self._device, dtype=torch.float64)


class Guide:
    """What the coarse search sees: the corrected values, or at first its own, if they are alike.

    Each new pair changes the correction, and a search whose function keeps changing is slow.
    """

    def __init__(
        self, relation: Relation, fine: Ledger, coarse: Ledger, budget: int, cost: float
    ) -> None:
        self._relation, self._fine, self._coarse = relation, fine, coarse
        self._budget, self._cost = budget, cost

    @property
    def y(self) -> np.ndarray:
        return self._values().y

    def residuals(self, rows: np.ndarray) -> np.ndarray:
        return self._values().residuals(rows)

    def _values(self) -> Relation | Ledger:
        stints = sum(entry.source == FROM_COARSE for entry in self._fine.entries)
        spent = self._fine.spent + self._cost * len(self._coarse)
        is_early = stints < LONG_STINTS and spent <= _UNCORRECTED * self._budget
        return self._coarse if is_early and self._relation.is_alike else self._relation


def _are_alike(fine: np.ndarray, coarse: np.ndarray, residuals: int) -> bool:
    """An objective need only rise with its twin. Limits and residuals must be near theirs."""
    gaps, spreads = np.abs(fine - coarse).mean(0), fine.std(0)
    if residuals:
        agrees = gaps[:residuals].sum() <= spreads[:residuals].sum()
    else:
        agrees = (fine[:, 0] - fine[:, 0].mean()) @ (coarse[:, 0] - coarse[:, 0].mean()) > 0
    return bool(agrees and (gaps <= spreads)[max(residuals, 1) :].all())


def _is_whole(ledger: Ledger, rows: np.ndarray) -> np.ndarray:
    return (np.abs(ledger.y[rows]) < 1e100).all(1) & ledger.informative[rows]


def _numbers(ledger: Ledger, rows: np.ndarray) -> np.ndarray:
    """As the function returned them: a fit has its residuals in place of its value."""
    y = ledger.y[rows]
    return np.hstack([ledger.residuals(rows), y[:, 1:]]) if ledger.goal.residuals else y
