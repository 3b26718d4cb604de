"""One run: it hands out the rows that its budget allows, and takes their results in.

`opening.py` builds one.
"""

from __future__ import annotations

import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from saea_torch import _notices
from saea_torch.engine.failures import streaks
from saea_torch.engine.intake import reports
from saea_torch.engine.method import Method, choose_method
from saea_torch.engine.options import RunOptions
from saea_torch.engine.repeats import URGENT, Finding, Repeats, confirmation
from saea_torch.formulation.outputs.outcome import Outcome
from saea_torch.formulation.problem import Formulation
from saea_torch.results.ledger import Ledger
from saea_torch.results.result import Result, Stop
from saea_torch.results.summary import summarise
from saea_torch.storage.records import NOISE_CHECK, Settings, Snapshot
from saea_torch.storage.run_file import RunFile

if TYPE_CHECKING:
    from saea_torch.algorithms.protocol import jobs
    from saea_torch.engine.proposer import Proposer

Place = tuple[Ledger, int]  # and a row of it


class Run:
    """Without a `method`, it loads one only if it must. Taking in results then needs no torch.

    Args:
        ledgers: The fine model's, and then any coarse one's.
        snapshot: The method's saved place. Without one, it starts from all the evaluations.
        checks_given: Whether a given point is evaluated again before it is the answer.
        reads_differently: Whether a program's settings differ from those in the file.
    """

    def __init__(
        self,
        formulation: Formulation,
        options: RunOptions,
        settings: Settings,
        ledgers: list[Ledger],
        method: Method | None,
        snapshot: Snapshot | None,
        *,
        uses_coarse: bool,
        file: RunFile | None = None,
        path: Path | None = None,
        checks_given: bool = False,
        reads_differently: bool = False,
    ) -> None:
        self.formulation = formulation
        self.options = options
        self.settings = settings
        self.ledgers = ledgers
        self.ledger = ledgers[0]
        self.coarse = ledgers[1] if len(ledgers) > 1 else None
        self.uses_coarse = uses_coarse
        self.first_coarse_row = len(ledgers[-1])  # of this call
        self.file, self.path = file, path  # a copy knows the path before it has the file
        self.reads_differently = reads_differently
        self.repeats = Repeats(self.ledger, formulation, checks_given)
        self.stop: Stop | None = None
        self.seconds = 0.0  # of optimiser time
        self._method = method
        self._saved_snapshot: Snapshot | None = None
        self.restart_method(snapshot)

    @property
    def unspent(self) -> int:
        """The fine evaluations that the budget has left. Told points can take it below 0."""
        coarse = 0 if self.coarse is None else self.coarse.spent
        return self.settings.fine_budget(coarse) - self.ledger.spent

    @property
    def is_spent(self) -> bool:
        return self.unspent <= 0

    @property
    def unclaimed(self) -> int:
        """The fine evaluations that may still be handed out: 0 once the run has stopped."""
        coarse = 0 if self.coarse is None else self.coarse.claimed
        return 0 if self.stop else max(0, self.settings.fine_budget(coarse) - self.ledger.claimed)

    @property
    def snapshot(self) -> Snapshot:
        return self._started.snapshot if self._started else self._first_snapshot

    # Handing out

    def take(self, limit: int | None = None) -> tuple[Ledger, list[int]]:
        """Hand out up to `limit` rows of the method's next batch. None are left at the end."""
        if (left := self.unclaimed) == 0:
            return self.ledger, []
        start = time.perf_counter()
        ledger, rows = self._next_rows(left, limit)
        self.seconds += time.perf_counter() - start
        try:
            ledger.hand_out(rows)
            self.save()
        except BaseException:
            ledger.release(rows)
            raise
        return ledger, rows

    def take_places(self, count: int | None = None) -> list[Place]:
        """Hand out the method's next batch, or `count` rows of either model while any are left."""
        if count is None:
            ledger, rows = self.take()
            return [(ledger, row) for row in rows]
        taken: list[Place] = []
        try:
            while len(taken) < count:
                ledger, rows = self.take(count - len(taken))
                if not rows:
                    break
                taken += [(ledger, row) for row in rows]
        except BaseException:
            for ledger, row in taken:
                ledger.release([row])
            raise
        return taken

    def out(self) -> list[Place]:
        """The rows that were handed out, by this process or an earlier one, and have no result."""
        return [(ledger, row) for ledger in self.ledgers for row in ledger.out()]

    def advance(self, done: jobs.Done | None = None, seconds: float = 0) -> list[jobs.Job]:
        """Prepare the rows for `take`. Gives the jobs that the method needs first, if any.

        The caller computes them, and calls again with their results and the time that they took.
        """
        is_waiting = any(ledger.waiting() for ledger in self.ledgers)
        if done is None and (is_waiting or self.unclaimed <= self._reserve):
            return []
        start = time.perf_counter()
        asked = self._proposer.advance(1, done)
        self.seconds += seconds + time.perf_counter() - start
        return asked

    def claim(self, x: np.ndarray) -> int:
        """The row for a point that someone else is evaluating."""
        row = self.ledger.find(x)
        if row is None or row not in self.ledger.waiting():
            row = reports.row_for(self.ledger, self.formulation, x, None)
        self.ledger.pending[row] = None
        return row

    def allowed_near(self, unit: np.ndarray) -> np.ndarray:
        """The point (D,) that stands for a point of the cube."""
        return self._proposer.allowed_near(unit[None])[0]

    def _next_rows(self, left: int, limit: int | None) -> tuple[Ledger, list[int]]:
        """Repeats go first, then rows that wait, and only then is the method asked for more."""
        ledger, repeats, reserve = self.ledger, self.repeats, self._reserve
        count = min(limit or left, left)
        if 1 < left == count and repeats.has_an_unchecked_answer:
            count -= 1  # the last evaluation may have to be the check
        repeats.add_those_due(left, self.settings)
        if urgent := ledger.waiting(*URGENT):
            return ledger, urgent[:count]
        if left > reserve:
            count = min(count, left - reserve)
        wanted = count if limit else 1
        if left <= reserve:
            favourite = self._proposer.favourite
            if draws := confirmation.next_draws(ledger, wanted, reserve, favourite):
                return ledger, draws
        while not (rows := ledger.waiting()):
            if self.coarse is not None:
                waiting = self.coarse.waiting()
                if rows := waiting[: self._coarse_room(self.coarse)][:limit]:
                    return self.coarse, rows
            if not self._proposer.propose(wanted) and not repeats.ask_for_a_check():
                self.stop = Stop(True, "There is no new point left to evaluate within the bounds.")
                return ledger, []
        return ledger, rows[:count]

    def _coarse_room(self, coarse: Ledger) -> int:
        """The coarse evaluations that leave a fine one. There are none if that model is down."""
        if self.uses_coarse and (errors := streaks.hopeless_streak(coarse, self.first_coarse_row)):
            _notices.warn(
                f"The coarse model failed {len(errors)} times in a row: {errors[-1].rstrip('.')}. "
                "The run goes on with the fine model alone."
            )
            self.uses_coarse = False
            self.restart_method(self.snapshot._replace(views=()))
        if not self.uses_coarse:
            return 0
        left = (self.settings.budget - self.ledger.claimed - 1) / self.settings.coarse_cost
        return max(0, int(left + 1e-9) - coarse.claimed)

    @property
    def _reserve(self) -> int:
        """The evaluations at the end that confirm a noisy answer."""
        goal = self.settings.goal
        if not goal.noisy or goal.n_objectives > 1:
            return 0
        return confirmation.draws_to_confirm(self.settings.budget)

    # Taking in

    def finish(
        self, ledger: Ledger, rows: list[int], outcomes: list[Outcome], saved_at: int | None = None
    ) -> None:
        """Evaluations that this run has made. `saved_at` is the position that `save_early` got."""
        for row, outcome in zip(rows, outcomes, strict=True):
            if ledger.entries[row].outcome is None:
                ledger.finish(row, outcome, saved_at)
                if saved_at is not None:
                    ledger.unsaved.discard(row)
        if saved_at is None:
            self.save()
        if not ledger.is_coarse:
            self.review_repeats(rows)

    def save_early(self, ledger: Ledger, row: int, outcome: Outcome, position: int) -> None:
        """Put a result on disk from any thread, before `finish` gets to it."""
        if self.file is not None:
            entry = ledger.entries[row]._replace(outcome=outcome, position=position)
            self.file.save({row: entry}, is_coarse=ledger.is_coarse)

    def classify(self, told: Sequence[reports.Report], reserved: Any = ()) -> list[reports.Change]:
        return reports.classify(self.ledgers, told, reserved)

    def record(self, told: Sequence[reports.Change]) -> None:
        """Results from outside, of either model."""
        overruled, repeated = len(self.ledger.overruled), []
        for change in told:
            ledger = self.ledgers[bool(change.report.is_coarse)]
            row = reports.commit(ledger, self.formulation, change)
            if row is not None and ledger.entries[row].source == NOISE_CHECK:
                repeated.append(row)
        if len(self.ledger.overruled) > overruled or any(c.is_a_correction for c in told):
            self.restart_method()
        self.save()
        self.review_repeats(repeated)

    def review_repeats(self, rows: Iterable[int]) -> None:
        """Act on what these rows show, if they repeat a point."""
        for row in rows:
            if (finding := self.repeats.compare(row)) is None:
                continue
            if finding is Finding.NOISE:
                goal = replace(self.formulation.goal, noisy=True)
                self.formulation = self.formulation._replace(goal=goal)
                self.settings = self.settings._replace(goal=goal)
            if finding is not Finding.THE_SAME:
                self.restart_method()
            self.save(with_settings=finding is Finding.NOISE)

    def save(self, with_settings: bool = False) -> None:
        """The method's place goes last, so that it never speaks of rows that the file lacks."""
        if self._started and self._started.kernel != self.settings.kernel:
            self.settings = self.settings._replace(kernel=self._started.kernel)
            with_settings = True
        if self.file is None:
            return
        due = [own for own in self.ledgers if own.unsaved or (with_settings and not own.is_coarse)]
        for ledger in due:
            is_news = ledger is due[-1] and self.snapshot is not self._saved_snapshot
            self.file.save(
                {row: ledger.entries[row] for row in ledger.unsaved},
                self.settings if with_settings else None,
                self.snapshot if is_news else None,
                ledger.is_coarse,
            )
            ledger.unsaved.clear()
            if is_news:
                self._saved_snapshot = self.snapshot

    def result(self) -> Result:
        result = summarise(self.ledgers, self.settings, self.stop, self.seconds)
        if self.repeats.has_an_unchecked_answer:
            result.message += " The answer is from x0, and was not evaluated again."
        return result

    def close(self) -> None:
        if self.file is not None:
            self.file.close()

    # The method

    def restart_method(self, snapshot: Snapshot | None = None) -> None:
        """From its saved place, or else afresh from all the evaluations."""
        self._first_snapshot = snapshot or Snapshot(sum(map(len, self.ledgers)))
        self._started: Proposer | None = self._new_proposer() if self._method else None

    @property
    def _proposer(self) -> Proposer:
        self._started = self._started or self._new_proposer()
        return self._started

    def _new_proposer(self) -> Proposer:
        from saea_torch.engine.proposer import Proposer  # this loads torch

        return Proposer(
            (self._method or choose_method(self.options, self.formulation)).algorithm,
            self.ledgers,
            self.formulation,
            self.settings._replace(budget=self.settings.budget - self._reserve),
            self._first_snapshot,
            self.uses_coarse,
            is_saved=self.path is not None,
        )
