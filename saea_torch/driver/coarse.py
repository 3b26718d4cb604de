"""A run's coarse model: a ledger and a search of its own, and the share of the budget that it gets.

Fine designs get a coarse twin, and those pairs show how the models relate. While the coarse values
help to predict the fine ones, the default searches them, and after each stint its best design, as
corrected, goes to the fine model. Each that brings no gain makes the next stint wait longer.
All of this is worked out from the two ledgers, so a resumed run needs nothing else.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from saea_torch import _notices
from saea_torch.algorithms import Triad
from saea_torch.driver.proposer import Proposer
from saea_torch.driver.relation import LEAST_PAIRS, LONG_STINTS, Guide, Relation
from saea_torch.driver.run import Run
from saea_torch.results.ledger import Ledger
from saea_torch.runtime.records import FROM_COARSE, TWIN, Entry, Snapshot
from saea_torch.runtime.run_file import CoarsePart

_STINT, _LATER_STINT = 0.03, 0.01  # shares of the budget: in each long stint, and in later ones
_PLANNED = 0.3  # the share of the budget by which the coarse search paces itself
_MOST, _QUICK_FROM = 5000, 1500  # planned coarse evaluations; from the second, it thinks quickly
_QUICK_BATCH = 36  # points that it then plans at once, so that one fit serves many
_LEAST_WAIT, _BACKOFF = 0.15, 1.5  # fine evaluations between stints, in stints; its growth
_DOUBTING = 0.04  # at most this share of the budget goes to twins while the model seems useless
_KEPT = 2  # fine evaluations, for the last designs of the coarse search
_HOPELESS = 10  # failures in a row, after which it is taken to be down


class CoarseRun(Run):
    """Without `is_used`, it only keeps what an earlier call spent."""

    def __init__(self, fine: Run, is_used: bool) -> None:
        self._fine, self._is_used, self.statement, self.path = fine, is_used, fine.statement, None
        self.pending, self.stop, self._seconds, self._reserve = {}, None, 0.0, 0
        budget, cost = fine.settings.budget, fine.settings.coarse_cost
        planned = min(max(int(_PLANNED * budget / cost), 10), _MOST)
        self.settings = fine.settings._replace(budget=planned, seed=fine.settings.seed + 1)
        algorithm = fine._algorithm if isinstance(fine._algorithm, Triad) else Triad()
        self._algorithm = replace(algorithm, quick=algorithm.quick or planned >= _QUICK_FROM)
        self._least_batch = _QUICK_BATCH if planned >= _QUICK_FROM else 1
        self._saved_snapshot = None
        stored = fine._file and fine._file.contents and fine._file.contents.coarse
        self.ledger = Ledger(*self.statement[:2], stored.entries if stored else [])
        self.reads_differently, self._dial = fine.reads_differently, fine._dial
        is_mended, self._first_row = self.take_in_given(fine.coarse_start), len(self.ledger)
        self._relate()
        self._start_method(stored.snapshot if stored and not is_mended else None)

    @property
    def _file(self) -> Any:  # type: ignore[override]
        return self._fine._file and CoarsePart(self._fine._file)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_relation": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)  # the fine run calls `restart`, once it is whole itself

    def restart(self, afresh: bool) -> None:
        self.settings = self.settings._replace(device=self._fine.settings.device)
        self.ledger = Ledger(*self.statement[:2], self.ledger.entries)
        self._relate()
        self._start_method(None if afresh else self._saved_snapshot)

    @property
    def unclaimed(self) -> int:
        fine = self._fine
        if fine.stop or self.stop or not self._is_used:
            return 0
        left = fine.settings.budget - fine.ledger.spent - len(fine.pending) - _KEPT
        return max(0, int(left / fine.settings.coarse_cost + 1e-9) - self.claimed)

    def _forget(self) -> None:
        self._relate()
        super()._forget()

    def is_next(self) -> bool:
        """Whether the next evaluation is its own. It may first give the fine run a design."""
        fine = self._fine
        if not self._is_used or not fine.unclaimed or fine._waiting(FROM_COARSE):
            return False
        self._stop_if_down()
        self._pair_up()
        if self.unclaimed and self._waiting(TWIN):
            return True
        is_busy = len(fine.ledger.unfinished) > len(fine.pending) and fine.unclaimed > _KEPT
        if not self._relation.is_useful or is_busy:
            return False
        sources = [entry.source for entry in fine.ledger.entries]
        sent = [row for row, source in enumerate(sources) if source == FROM_COARSE]
        stints = np.where(np.arange(len(sent) + 1) < LONG_STINTS, _STINT, _LATER_STINT)
        stints = np.maximum(stints * self.settings.budget / _PLANNED, 2)  # in coarse evaluations
        wait = stints[-1] * fine.settings.coarse_cost * _LEAST_WAIT
        wait *= _BACKOFF ** min(self._setbacks(sent), 50)
        if sent and _handed_out_since(fine, sent[-1]) < int(wait) and fine.unclaimed > 1:
            return False
        if self.unclaimed and self.claimed - len(self._twins) < stints.sum():
            return True
        self._send_its_best()
        return False

    def _relate(self) -> None:
        self._relation = Relation(
            self._fine.ledger, self.ledger, torch.device(self.settings.device)
        )
        self._twins = [row for row, e in enumerate(self.ledger.entries) if e.source == TWIN]
        self._partners: dict[int, int | None] = {}  # fine row -> coarse row

    def _start_method(self, snapshot: Snapshot | None) -> None:
        settings, ledger = self.settings, self.ledger
        whole = self._fine.settings
        guide = Guide(self._relation, self._fine.ledger, ledger, whole.budget, whole.coarse_cost)
        self._proposer = Proposer(
            *(self._algorithm, ledger, self.statement.region, settings.budget, settings.seed),
            *(torch.device(settings.device), snapshot or Snapshot(len(ledger)), guide),
            dial=self._dial,
        )

    def _pair_up(self) -> None:
        """Ask for the twins of new fine results, and fit the relation to those that are in."""
        fine, ledger, relation = self._fine.ledger, self.ledger, self._relation
        cost, sign = self._fine.settings.coarse_cost, fine.goal.signs[0]
        unpaired = set(fine.candidates().tolist()) - self._partners.keys()
        news = sorted(unpaired, key=lambda row: sign * fine.y[row, 0])
        for rank, row in enumerate(news):
            twin = ledger.find(x := fine.entries[row].x)
            is_cheap = cost * len(self._twins) < _DOUBTING * fine.spent
            is_wanted = relation.is_useful or len(relation) < LEAST_PAIRS or is_cheap
            if twin is None and is_wanted and rank < 2 * LEAST_PAIRS and self.unclaimed:
                self._twins.append(twin := ledger.add(Entry(x, TWIN)))
            self._partners[row] = twin
        relation.update([(a, b) for a, b in sorted(self._partners.items()) if b is not None])

    def _setbacks(self, sent: list[int]) -> float:
        """Its designs since the last that was the best so far. One over a limit counts half."""
        fine, count = self._fine.ledger, 0.0
        values = fine.goal.signs[0] * fine.y[:, 0]
        violations = fine.goal.violations(fine.y[:, 1:]).sum(1)
        for row in reversed([row for row in sent if row not in fine.unfinished]):
            least = np.fmin.reduce(violations[:row], initial=np.inf)
            best = np.fmin.reduce(values[:row][violations[:row] <= least], initial=np.inf)
            if violations[row] < least or (violations[row] == least and values[row] < best):
                break
            count += 0.5 if values[row] < best else 1
        return count

    def _send_its_best(self) -> None:
        fine, goal, y = self._fine.ledger, self.ledger.goal, self._relation.y
        rows = np.flatnonzero(self.ledger.allowed & ~np.isnan(y).any(1))
        sizes = np.abs(y[rows, 1:]).mean(0) + 1e-300 if len(rows) else 1
        violations = (goal.violations(y[rows, 1:]) / sizes).sum(1)
        for row in rows[np.lexsort([goal.signs[0] * y[rows, 0], violations])]:
            if fine.find(x := self.ledger.entries[row].x) is None:
                fine.add(Entry(x, FROM_COARSE))
                return

    def _stop_if_down(self) -> None:
        """Its failures say nothing of the designs, so the run goes on without it."""
        last = self.ledger.entries[max(self._first_row, len(self.ledger) - 10 * _HOPELESS) :]
        errors = [entry.outcome.error for entry in last if entry.outcome]
        streak = _HOPELESS if len(self._relation) < LEAST_PAIRS else 5 * _HOPELESS
        if len(errors) >= streak and all(errors[-streak:]):
            self._is_used = False
            _notices.warn(
                f"The coarse model failed {streak} times in a row: {errors[-1].rstrip('.')}. The "
                "run goes on with the fine model alone.",
                stacklevel=2,
            )


def _handed_out_since(run: Run, row: int) -> int:
    """The evaluations that finished after this row's, or are out."""
    entries = run.ledger.entries
    if (position := entries[row].position) is None:
        return 0
    return sum((e.position or 0) > position for e in entries) + len(run.pending)


def with_a_coarse_model(fine: Run, is_used: bool) -> None:
    if fine.settings.coarse_cost:
        try:
            fine.coarse = CoarseRun(fine, is_used)
            fine.coarse.save()
        except BaseException:
            fine.close()
            raise
