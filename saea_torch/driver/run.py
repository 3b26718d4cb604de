"""One run: which points are handed out, what the budget allows, and what is on disk."""

import os
import secrets
import time
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch

import saea_kernels
from saea_torch import _checks, _device, _notices
from saea_torch._arrays import brief
from saea_torch._version import __version__
from saea_torch.algorithms import Algorithm, registry
from saea_torch.driver import changes, checking, confirming, resuming, telling, warm_start
from saea_torch.driver.proposer import Proposer
from saea_torch.driver.relation import checked_cost
from saea_torch.results import estimate
from saea_torch.results.ledger import Ledger
from saea_torch.results.result import Result, Stop
from saea_torch.results.summary import summarise
from saea_torch.runtime.file_format import on_the_host
from saea_torch.runtime.records import (
    CHECK,
    FROM_COARSE,
    GIVEN,
    PROBE,
    TWIN,
    Entry,
    Fingerprint,
    Outcome,
    Settings,
    Snapshot,
)
from saea_torch.runtime.run_file import RunFile, RunFileError
from saea_torch.statement import repair
from saea_torch.statement.problem import Statement
from saea_torch.statement.repair import Dial

MAX_EVALS = 100_000


class Run:
    """An unfinished row of the ledger is either pending (handed out) or waiting to be.

    With `checks`, a given point is evaluated again before it is the answer.
    """

    ledger: Ledger
    coarse: Any = None  # a `CoarseRun`, if there is a coarse model
    _proposer: Proposer
    _checks_given = _has_looked = False
    reads_differently = False  # than when its file was written
    _dial: Dial | None = None
    _least_batch = 1  # the method plans for this many workers, even if there are fewer

    def __init__(
        self,
        statement: Statement,
        *,
        method: str | Algorithm,
        max_evals: int,
        seed: int | None,
        device: str | torch.device,
        x0: Any,
        y0: Any,
        checkpoint: str | os.PathLike[str] | None,
        checks: bool = False,
        coarse_cost: float | None = None,
        fingerprint: Fingerprint | None = None,
        on_change: str = changes.STOP,
        dial: Dial | None = None,
    ) -> None:
        on_change, self._dial = _checks.choice("on_change", on_change, changes.ON_CHANGE), dial
        self.statement, (space, goal, _), self._checks_given = statement, statement, checks
        budget = _checks.count("max_evals", max_evals, limit=MAX_EVALS)
        name, algorithm = registry.resolve(method, goal.objectives)
        self._algorithm = algorithm
        cost = checked_cost(coarse_cost, algorithm, goal.noisy)
        seed = None if seed is None else _checks.count("seed", seed, 0)
        device = _device.resolve(device, algorithm.gains_from_a_gpu(space.dim))
        start = warm_start.read_start(x0, y0, statement, bool(cost))
        self.coarse_start = [report for report in start.results if report.is_coarse]
        if checkpoint is not None:
            space.as_data()  # refuses labels that cannot be stored, before any file is made
        self._file = None if checkpoint is None else RunFile(checkpoint)
        self.path: Path | None = self._file.path if self._file else None
        self.pending: dict[int, None] = {}  # an ordered set of rows
        self.stop: Stop | None = None
        self._seconds = 0.0
        self._reserve = (
            estimate.draws_to_confirm(budget) if goal.noisy and goal.objectives == 1 else 0
        )
        self._saved_snapshot: Snapshot | None = None
        try:
            stored = self._file and self._file.contents
            if seed is None:
                seed = stored.settings.seed if stored else secrets.randbits(32)
            identity = name if isinstance(method, str) else resuming.identity(name, algorithm)
            self.settings = Settings(
                *(space, goal, budget, seed, name, f"{identity} {__version__}"),
                *(str(device), saea_kernels.backend(device)),
                cost or (stored.settings.coarse_cost if stored else 0.0),
                changes.merged(stored.settings.fingerprint if stored else {}, fingerprint or {}),
                ties=statement.region.equalities if statement.region else 0,
            )
            snapshot = self._fill_ledger(on_change)
            fine = [report for report in start.results if not report.is_coarse]
            snapshot = None if self.take_in_given(fine) else snapshot
            self._add_designs(start.designs)
            self._start_method(snapshot)
            self._retry_ruled_out_best()
            self.save(self.settings)
            self._judge_checks(range(len(self.ledger)))
        except BaseException:
            self.close()
            raise

    def __getstate__(self) -> dict[str, Any]:
        """A copy must `reopen` the file. Its method plays the last generation again."""
        snapshot = on_the_host(self._proposer.snapshot)
        return vars(self) | {"_file": None, "_proposer": None, "_saved_snapshot": snapshot}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        snapshot = self._saved_snapshot
        if self._proposer is not None:  # from release 0.2
            self._algorithm, snapshot = self._proposer._algorithm, None
        self.settings = _on_a_usable_device(self.settings)
        self.ledger = Ledger(*self.statement[:2], self.ledger.entries)
        self.ledger.hand_out(self.pending)
        self._start_method(snapshot)
        if self.coarse:
            self.coarse.restart(afresh=False)

    @property
    def models(self) -> list["Run"]:
        """Itself, and the run of its coarse model."""
        return [self, self.coarse] if self.coarse else [self]

    @property
    def claimed(self) -> int:
        return self.ledger.spent + len(self.pending)

    @property
    def is_spent(self) -> bool:
        coarse = self.coarse.ledger.spent if self.coarse else 0
        return self.ledger.spent >= self.settings.fine_budget(coarse)

    @property
    def unclaimed(self) -> int:
        """The part of the budget that is neither spent nor handed out."""
        budget = self.settings.fine_budget(self.coarse.claimed if self.coarse else 0)
        return 0 if self.stop else max(0, budget - self.claimed)

    def take_next(self, limit: int | None = None) -> tuple["Run", list[int]]:
        """Like `take`, from the model whose turn it is."""
        if not self.coarse:
            return self, self.take(limit)
        start = time.perf_counter()
        is_coarse = self.coarse.is_next()
        self._seconds += time.perf_counter() - start
        if is_coarse and (rows := self.coarse.take(limit)):
            return self.coarse, rows
        return self, self.take(limit)

    def take_exactly(self, count: int) -> list[tuple["Run", int]]:
        """Hand out `count` rows of either model, or all that are left."""
        taken: list[tuple[Run, int]] = []
        try:
            while len(taken) < count and (more := self.take_next(count - len(taken)))[1]:
                taken += [(more[0], row) for row in more[1]]
        except BaseException:
            for run, row in taken:
                del run.pending[row]
            raise
        return taken

    def take(self, limit: int | None = None) -> list[int]:
        """Hand out up to `limit` rows of the method's next batch. None are left at the end."""
        count = self.unclaimed if limit is None else min(limit, self.unclaimed)
        if count == 0:
            return []
        start, reserve = time.perf_counter(), self._reserve
        if (
            self._checks_given
            and 1 < self.unclaimed == count
            and checking.unchecked_answer(self.ledger) is not None
        ):
            count -= 1  # the last evaluation may have to be the check
        is_due = not self._has_looked and checking.is_due(self.ledger, self.settings.budget)
        if is_due or self.unclaimed == 1:
            self._has_looked = True
            self.ask_for_a_check()
        if urgent := self._waiting(CHECK, PROBE, TWIN, FROM_COARSE):
            rows = urgent[:count]
        elif reserve and self.unclaimed <= reserve and confirming.is_needed(self.ledger, reserve):
            count = count if limit else 1
            rows = self._waiting(estimate.CONFIRMATION)[:count] or confirming.draws(
                self.ledger, count, reserve, self._proposer.favourite
            )
        else:
            count = min(count, self.unclaimed - reserve) if self.unclaimed > reserve else count
            wanted = max(count if limit else 1, self._least_batch)
            is_empty = len(self.ledger.unfinished) == len(self.pending)
            if is_empty and not self._proposer.propose(wanted) and not self.ask_for_a_check():
                self.stop = Stop(True, "There is no new point left to evaluate within the bounds.")
            rows = list(islice((r for r in self.ledger.unfinished if r not in self.pending), count))
        self._seconds += time.perf_counter() - start
        self.ledger.hand_out(rows)
        self.save()
        self.pending.update(dict.fromkeys(rows))
        return rows

    def ask_for_a_check(self) -> bool:
        """Have a given point evaluated next, if it is the answer so far. Says whether it is."""
        row = checking.unchecked_answer(self.ledger) if self._checks_given else None
        if row is not None:
            x = self.ledger.entries[row].x
            self.ledger.add(Entry(repair.as_written(x, self.statement, self._dial, x[None]), CHECK))
        return row is not None or any(
            self.ledger.entries[r].source == CHECK for r in self.ledger.unfinished
        )

    def amend(self, rows: list[int], outcomes: list[Outcome]) -> None:
        for row, outcome in zip(rows, outcomes, strict=True):
            self.ledger.replace(row, outcome, keep=True)
        self._forget()
        self.save()

    def sort(self, reports: Sequence[telling.Report], reserved: Any = ()) -> list[telling.Change]:
        return telling.sort([run.ledger for run in self.models], reports, reserved)

    def record(self, told: Sequence[telling.Change]) -> None:
        """Of either model."""
        for is_coarse, run in enumerate(self.models):
            own = [change for change in told if change.report.is_coarse == is_coarse]
            rows = [telling.enter(run.ledger, self.statement, change) for change in own]
            for row in rows:
                run.pending.pop(row, None)  # type: ignore[arg-type]
            if any(change.is_a_correction for change in own):
                run._forget()
            run.save()
            run._judge_checks(row for row in rows if row is not None)

    def take_in_given(self, reports: Sequence[telling.Report]) -> bool:
        """Earlier results. Says whether they correct what an earlier call was given."""
        told = telling.sort_given(self.ledger, reports)
        if mended := [telling.describe(self.ledger, c) for c in told if c.is_a_correction]:
            _notices.warn(f"x0 has changed, and the run follows it: {brief(mended)}.", stacklevel=5)
        for change in told:
            telling.enter(self.ledger, self.statement, change, GIVEN)
        return bool(mended)

    def allowed_near(self, unit: np.ndarray) -> np.ndarray:
        """The point (D,) that stands for a point of the cube."""
        return self._proposer.allowed_near(unit[None])[0]

    def claim(self, x: np.ndarray) -> int:
        """The row for a point that someone else is evaluating."""
        row = self.ledger.find(x)
        if row is None or row not in self.ledger.unfinished or row in self.pending:
            row = telling.row_for(self.ledger, self.statement, x, None)
        self.pending[row] = None
        return row

    def finish(self, rows: list[int], outcomes: list[Outcome]) -> None:
        for row, outcome in zip(rows, outcomes, strict=True):
            if self.ledger.entries[row].outcome is None:
                self.ledger.finish(row, outcome)
            self.pending.pop(row, None)
        self.save()
        self._judge_checks(rows)

    def secure(self, row: int, outcome: Outcome, position: int | None) -> Entry:
        """Put a result on disk from any thread, before `settle` gets to it."""
        position = self.ledger.next_position() if position is None else position
        entry = self.ledger.entries[row]._replace(outcome=outcome, position=position)
        if self._file is not None:
            self._file.save({row: entry})
        return entry

    def settle(self, row: int, secured: Entry) -> None:
        if row in self.ledger.unfinished and secured.outcome is not None:
            self.ledger.finish(row, secured.outcome, secured.position)
            self.ledger.unsaved.discard(row)
        self.pending.pop(row, None)
        self._judge_checks([row])

    def save(self, settings: Settings | None = None) -> None:
        ledger, snapshot = self.ledger, self._proposer.snapshot
        if self._file is not None and (ledger.unsaved or settings):
            entries = {row: ledger.entries[row] for row in ledger.unsaved}
            self._file.save(
                entries, settings, None if snapshot is self._saved_snapshot else snapshot
            )
            self._saved_snapshot = snapshot
        ledger.unsaved.clear()

    def result(self) -> Result:
        seconds, coarse = self._seconds, self.coarse and self.coarse.ledger
        seconds += self.coarse._seconds if self.coarse else 0
        result = summarise(self.ledger, self.settings, self.stop, seconds, coarse)
        if self._checks_given and checking.unchecked_answer(self.ledger) is not None:
            result.message += " The answer is from x0, and was not evaluated again."
        return result

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def reopen(self) -> None:
        """Take the file again after `close`, unless another run has added to it meanwhile."""
        if self.path is not None and (self._file is None or self._file.closed):
            file = RunFile(self.path)
            if resuming.versions(file.contents) != resuming.versions(
                self.ledger, self.coarse and self.coarse.ledger
            ):
                file.close()
                raise RunFileError(f"{file.path} has changed. Open it with a new Optimizer.")
            self._file = file

    def _start_method(self, snapshot: Snapshot | None) -> None:
        """From its saved place, or else afresh from all the evaluations."""
        settings, ledger = self.settings, self.ledger
        self._proposer = Proposer(
            *(self._algorithm, ledger, self.statement.region, settings.budget - self._reserve),
            *(settings.seed, torch.device(settings.device), snapshot or Snapshot(len(ledger))),
            has_coarse=settings.coarse_cost > 0,
            dial=self._dial,
        )

    def _forget(self) -> None:
        """The method's state may owe something to values that are corrected."""
        self._start_method(None)
        if self.coarse:
            self.coarse.restart(afresh=True)

    def _judge_checks(self, rows: Iterable[int]) -> None:
        for row in rows:
            entry = self.ledger.entries[row]
            if entry.source == CHECK and entry.outcome and not entry.outcome.standing:
                if checking.judge(self.ledger, row):
                    self._start_method(None)
                self.save()

    def _waiting(self, *sources: str) -> list[int]:
        rows = (row for row in self.ledger.unfinished if row not in self.pending)
        return [row for row in rows if self.ledger.entries[row].source in sources]

    def _fill_ledger(self, on_change: str) -> Snapshot | None:
        """From the run file. Gives the method's saved place, if it still holds."""
        if not (self._file and (stored := self._file.contents)):
            self.ledger = Ledger(*self.statement[:2])
            return None
        path, settings = self._file.path, self.settings
        self.reads_differently = stored.settings.fingerprint != settings.fingerprint
        carried = resuming.carried_over(stored, self.statement, settings, on_change, path)
        searched_from = resuming.searched_from(stored, carried, settings.goal)
        self.settings = settings._replace(searched_from=searched_from)
        if carried is not stored:
            self._file.adopt(carried)
        self.ledger = Ledger(*self.statement[:2], carried.entries)
        return carried.snapshot

    def _add_designs(self, designs: list[np.ndarray]) -> None:
        for design in designs:
            x = repair.as_written(design, self.statement, self._dial, np.array(designs))
            if self.ledger.find(x) is None:
                self.ledger.add(Entry(x, "x0"))

    def _retry_ruled_out_best(self) -> None:
        """If the best earlier design no longer counts, start with it, or the nearest allowed."""
        if (row := warm_start.best_if_ruled_out(self.ledger)) is not None:
            x = self.allowed_near(self.ledger.unit[row])
            if self.ledger.find(x) is None:
                self.ledger.add(Entry(x, "x0"))
                self._start_method(None)


def _on_a_usable_device(settings: Settings) -> Settings:
    """A copy may be opened on a machine without the GPU that it was made on."""
    try:
        _device.resolve(settings.device)
    except ValueError as error:
        _notices.warn(f"This copy goes on with the CPU: {error}", stacklevel=3)
        return settings._replace(device="cpu", kernel=saea_kernels.backend(torch.device("cpu")))
    return settings
