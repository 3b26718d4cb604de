"""One run: which points are handed out, what the budget allows, and what is on disk."""

from __future__ import annotations

import secrets
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from saea_torch import _notices
from saea_torch._version import __version__
from saea_torch.engine import (
    changes,
    checking,
    noise,
    resuming,
    telling,
    warm_start,
)
from saea_torch.engine.book import Book, books_of
from saea_torch.engine.options import MAX_EVALS as MAX_EVALS
from saea_torch.engine.options import RunOptions
from saea_torch.formulation import repair
from saea_torch.formulation.problem import Statement, statement_of
from saea_torch.results.ledger import Ledger
from saea_torch.results.result import Result, Stop
from saea_torch.results.summary import summarise
from saea_torch.storage import codec
from saea_torch.storage.records import (
    CHECK,
    CONFIRMATION,
    NOISE_CHECK,
    PROBE,
    RECHECK,
    Entry,
    Fingerprint,
    Outcome,
    Settings,
    Snapshot,
)
from saea_torch.storage.run_file import RunFile, RunFileError

if TYPE_CHECKING:
    from saea_torch.algorithms.protocol import jobs
    from saea_torch.engine.method import Method
    from saea_torch.engine.proposer import Proposer

_HOPELESS = 10, 50  # failures in a row that end a coarse model's use: at first, and later

Place = tuple[Book, int]  # a model, and a row of its ledger


class Run:
    """With `checks`, a given point is evaluated again before it is the answer.

    Without `proposes`, a stored run only takes in results. Its method, and so torch, stay unloaded.
    """

    books: list[Book]  # the fine model's, and then any coarse one's
    settings: Settings
    path: Path | None
    _file: RunFile | None
    _started: Proposer | None
    _searched_for_noise = 0  # among so many results

    def __init__(
        self,
        statement: Statement,
        options: RunOptions | None = None,
        *,
        checks: bool = False,
        fingerprint: Fingerprint | None = None,
        round_to_template: Callable[[np.ndarray], np.ndarray] | None = None,
        proposes: bool = True,
        command: str | None = None,
        **keywords: Any,  # in place of `options`, until for_optuna.py passes those
    ) -> None:
        options = options or RunOptions(**keywords)
        self._begin(statement, options, round_to_template, checks, proposes)
        if proposes:
            _ = self._method  # it may refuse the call
        start = warm_start.read_start(options.x0, options.y0, statement, self._uses_coarse)
        if options.checkpoint is not None:
            codec.space_data(statement.space)  # refuses labels that cannot be stored
            self._file = RunFile(options.checkpoint)
            self.path = self._file.path
        try:
            snapshot = self._open_books(fingerprint or {})
            if command is not None:
                self.settings = self.settings._replace(command=command)
            is_corrected = sum(book.take_in_given(start.results) for book in self.books)
            designs = np.array(start.designs)
            for design in start.designs:
                self._add_design(repair.as_written(design, statement, round_to_template, designs))
            self._start_method(None if is_corrected else snapshot)
            row = warm_start.best_if_ruled_out(self.ledger)
            if row is not None and self._add_design(self.allowed_near(self.ledger.unit[row])):
                self._start_method(None)
            self._first_coarse_row = len(self.books[-1].ledger)
            self.save(self.settings)
            self._judge_checks(range(len(self.ledger)))
        except BaseException:
            self.close()
            raise

    def as_data(self) -> dict[str, Any]:
        """What the pickle of an `Optimizer` holds."""
        return {
            "settings": codec.settings_data(self.settings, literals=False),
            "points": [list(map(codec.entry_data, book.ledger.entries)) for book in self.books],
            "pending": [list(book.pending) for book in self.books],
            "snapshot": codec.snapshot_data(self._snapshot),
            "method": self._options.method,
            "functions": {each.name: each.function for each in self.statement.goal.formulas.each},
            "path": self.path and str(self.path),
            "stop": self.stop and (self.stop.success, self.stop.message),
            "seconds": self._seconds,
            "uses_coarse": self._uses_coarse,
            "first_coarse_row": self._first_coarse_row,
            "searched_for_noise": self._searched_for_noise,
        }

    @classmethod
    def from_data(cls, data: dict[str, Any], constraints: Any, named: bool) -> Run:
        """It must `reopen` the file. Its method plays the last generation again."""
        settings = codec.settings_from(data["settings"], False, data["functions"])
        statement = statement_of(settings.space, settings.goal, constraints, named)
        run = cls.__new__(cls)
        run.settings = settings = _on_a_usable_device(settings)
        run._begin(statement, RunOptions(data["method"], device=settings.device))
        run.books = [
            Book(statement, list(map(codec.entry_from, points)), bool(k), data["pending"][k])
            for k, points in enumerate(data["points"])
        ]
        run.path = data["path"] and Path(data["path"])
        run.stop = data["stop"] and Stop(*data["stop"])
        run._seconds, run._searched_for_noise = data["seconds"], data["searched_for_noise"]
        run._uses_coarse, run._first_coarse_row = data["uses_coarse"], data["first_coarse_row"]
        is_of_this_release = settings.identity.endswith(f" {__version__}")
        run._start_method(codec.snapshot_from(data["snapshot"]) if is_of_this_release else None)
        return run

    def _begin(
        self,
        statement: Statement,
        options: RunOptions,
        round_to_template: Callable[[np.ndarray], np.ndarray] | None = None,
        checks: bool = False,
        proposes: bool = True,
    ) -> None:
        self.statement, self._options = statement, options
        self._round_to_template = round_to_template
        self._checks_given, self._has_looked = checks, False
        self._proposes, self._uses_coarse = proposes, bool(options.coarse_cost)
        self._file = None
        self.path = None
        self.stop: Stop | None = None
        self.reads_differently = False
        self._seconds = 0.0
        self._saved_snapshot: Snapshot | None = None

    def _open_books(self, fingerprint: Fingerprint) -> Snapshot | None:
        """From the run file, if there is one. Gives the method's saved place, if it still holds."""
        if self._file is None or (stored := self._file.contents) is None:
            self.settings = self._settings(None, fingerprint)
            self.books = books_of(self.statement, None, self._uses_coarse)
            return None
        path, on_change = self._file.path, self._options.on_change
        judged = resuming.judged(stored, self.statement, fingerprint, on_change, path)
        self.statement = self.statement._replace(goal=judged.settings.goal)
        self.settings = self._settings(judged.settings, judged.settings.fingerprint)
        self.reads_differently = stored.settings.fingerprint != self.settings.fingerprint
        carried = resuming.carried_over(stored, judged, self.settings, path)
        if carried is not stored:
            self._file.adopt(carried)
        self.books = books_of(self.statement, carried, bool(self.settings.coarse_cost))
        if on_change != changes.KEEP:
            self._recheck_after_an_edit(stored.settings.fingerprint)
        return carried.snapshot

    def _settings(self, stored: Settings | None, fingerprint: Fingerprint) -> Settings:
        """What this call leaves open is as in the stored ones."""
        options, region = self._options, self.statement.region
        if stored and not self._proposes:
            name, identity, device = stored.method, stored.identity, stored.device
        else:
            name, _, identity, device = self._method
            identity = f"{identity} {__version__}"
        seed = stored.seed if stored else secrets.randbits(32)
        return Settings(
            self.statement.space,
            self.statement.goal,
            budget=options.max_evals,
            seed=seed if options.seed is None else options.seed,
            method=name,
            identity=identity,
            device=device,
            kernel=stored.kernel if stored and stored.device == device else "torch",
            coarse_cost=options.coarse_cost or (stored.coarse_cost if stored else 0.0),
            fingerprint=fingerprint,
            searched_from=stored.searched_from if stored else 0,
            ties=region.equalities if region else 0,
            constraints=self.statement.constraints,
            command=stored.command if stored else "",
        )

    @cached_property
    def _method(self) -> Method:
        from saea_torch.engine.method import choose

        return choose(self._options, self.statement)

    @property
    def _proposer(self) -> Proposer:
        self._started = self._started or self._new_proposer()
        return self._started

    @property
    def _snapshot(self) -> Snapshot:
        return self._started.snapshot if self._started else self._first_snapshot

    @property
    def fine(self) -> Book:
        return self.books[0]

    @property
    def coarse(self) -> Book | None:
        return self.books[1] if len(self.books) > 1 else None

    @property
    def ledger(self) -> Ledger:
        return self.fine.ledger

    @property
    def is_spent(self) -> bool:
        coarse = self.coarse.ledger.spent if self.coarse else 0
        return self.ledger.spent >= self.settings.fine_budget(coarse)

    @property
    def unclaimed(self) -> int:
        """The fine evaluations that are neither spent nor handed out."""
        budget = self.settings.fine_budget(self.coarse.claimed if self.coarse else 0)
        return 0 if self.stop else max(0, budget - self.fine.claimed)

    def take(self, limit: int | None = None) -> tuple[Book, list[int]]:
        """Hand out up to `limit` rows of the method's next batch. None are left at the end."""
        if self.unclaimed == 0:
            return self.fine, []
        start = time.perf_counter()
        book, rows = self._next_rows(limit)
        self._seconds += time.perf_counter() - start
        book.ledger.hand_out(rows)
        self.save()
        book.pending.update(dict.fromkeys(rows))
        return book, rows

    def take_exactly(self, count: int) -> list[Place]:
        """Hand out `count` rows of either model, or all that are left."""
        taken: list[Place] = []
        try:
            while len(taken) < count and (more := self.take(count - len(taken)))[1]:
                taken += [(more[0], row) for row in more[1]]
        except BaseException:
            for book, row in taken:
                del book.pending[row]
            raise
        return taken

    def ask_for_a_check(self) -> bool:
        """Have a given point evaluated next, if it is the answer so far. Says whether it is."""
        row = checking.unchecked_answer(self.ledger) if self._checks_given else None
        if row is not None:
            x = self.ledger.entries[row].x
            self.ledger.add(
                Entry(repair.as_written(x, self.statement, self._round_to_template, x[None]), CHECK)
            )
        return any(
            self.ledger.entries[r].source in (CHECK, RECHECK) for r in self.ledger.unfinished
        )

    def amend(self, book: Book, outcomes: dict[int, Outcome]) -> None:
        for row, outcome in outcomes.items():
            book.ledger.replace(row, outcome, keep=True)
        self._start_method(None)  # its state may owe something to the old values
        self.save()

    def classify(
        self, reports: Sequence[telling.Report], reserved: Any = ()
    ) -> list[telling.Change]:
        return telling.classify([book.ledger for book in self.books], reports, reserved)

    def record(self, told: Sequence[telling.Change]) -> None:
        """Of either model."""
        overruled, rows = len(self.ledger.overruled), []
        for change in told:
            book = self.books[bool(change.report.is_coarse)]
            if (row := telling.commit(book.ledger, self.statement, change)) is not None:
                book.pending.pop(row, None)
                rows += [] if book.is_coarse else [row]
        if len(self.ledger.overruled) > overruled or any(c.is_a_correction for c in told):
            self._start_method(None)
        self.save()
        self._judge_checks(row for row in rows if self.ledger.entries[row].source == NOISE_CHECK)

    def advance(self, done: jobs.Done | None = None, seconds: float = 0) -> list[jobs.Job]:
        """Prepare the rows for `take`. Gives the jobs that the method needs first, if any.

        The caller computes them, and calls again with their results and the time that they took.
        """
        is_waiting = any(book.waiting() for book in self.books)
        if done is None and (is_waiting or self.unclaimed <= self._reserve):
            return []
        start = time.perf_counter()
        asked = self._proposer.advance(1, done)
        self._seconds += seconds + time.perf_counter() - start
        return asked

    def allowed_near(self, unit: np.ndarray) -> np.ndarray:
        """The point (D,) that stands for a point of the cube."""
        return self._proposer.allowed_near(unit[None])[0]

    def claim(self, x: np.ndarray) -> int:
        """The row for a point that someone else is evaluating."""
        row = self.ledger.find(x)
        if row is None or row not in self.fine.waiting():
            row = telling.row_for(self.ledger, self.statement, x, None)
        self.fine.pending[row] = None
        return row

    def finish(self, book: Book, rows: list[int], outcomes: list[Outcome]) -> None:
        for row, outcome in zip(rows, outcomes, strict=True):
            book.finish(row, book.admitted(row, outcome))
        self.save()
        self._judge_checks(() if book.is_coarse else rows)

    def secure(self, place: Place, outcome: Outcome, position: int | None) -> Entry:
        """Put a result on disk from any thread, before `settle` gets to it."""
        book, row = place
        position = book.ledger.next_position() if position is None else position
        entry = book.ledger.entries[row]._replace(
            outcome=book.admitted(row, outcome), position=position
        )
        if self._file is not None:
            self._file.save({row: entry}, is_coarse=book.is_coarse)
        return entry

    def settle(self, place: Place, secured: Entry) -> None:
        book, row = place
        assert secured.outcome is not None
        book.finish(row, secured.outcome, secured.position)
        book.ledger.unsaved.discard(row)
        self._judge_checks(() if book.is_coarse else [row])

    def save(self, settings: Settings | None = None) -> None:
        """The method's place goes last, so that it never speaks of rows that the file lacks."""
        if self._started and self._started.kernel != self.settings.kernel:
            settings = self.settings = self.settings._replace(kernel=self._proposer.kernel)
        if self.coarse and settings:
            self.fine.save(self._file, settings)
        last = self.coarse if self.coarse and self.coarse.ledger.unsaved else self.fine
        if last is not self.fine:
            self.fine.save(self._file)
        snapshot = self._snapshot
        if last.save(self._file, settings, None if snapshot is self._saved_snapshot else snapshot):
            self._saved_snapshot = snapshot

    def result(self) -> Result:
        ledgers = [book.ledger for book in self.books]
        result = summarise(self.ledger, self.settings, self.stop, self._seconds, *ledgers[1:])
        if self._checks_given and checking.unchecked_answer(self.ledger) is not None:
            result.message += " The answer is from x0, and was not evaluated again."
        return result

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def reopen(self) -> None:
        """Take the file again after `close`, unless another run has added to it meanwhile."""
        if self.path is not None and (self._file is None or self._file.closed):
            file, ledgers = RunFile(self.path), (book.ledger for book in self.books)
            if resuming.versions(file.contents) != resuming.versions(*ledgers):
                file.close()
                raise RunFileError(f"{file.path} has changed. Open it with a new Optimizer.")
            self._file = file

    @property
    def _reserve(self) -> int:
        """The evaluations at the end that confirm a noisy answer."""
        if not self.settings.goal.noisy or self.settings.goal.objectives > 1:
            return 0
        from saea_torch.results.estimate import draws_to_confirm

        return draws_to_confirm(self.settings.budget)

    def _next_rows(self, limit: int | None) -> tuple[Book, list[int]]:
        from saea_torch.engine import confirming  # this loads the statistics of noise

        left, ledger, reserve = self.unclaimed, self.ledger, self._reserve
        count = min(limit or left, left)
        if (
            self._checks_given
            and 1 < left == count
            and checking.unchecked_answer(ledger) is not None
        ):
            count -= 1  # the last evaluation may have to be the check
        if left == 1 or (not self._has_looked and checking.is_due(ledger, self.settings.budget)):
            self._has_looked = True
            self.ask_for_a_check()
        self._look_for_noise()
        if urgent := self.fine.waiting(CHECK, RECHECK, PROBE, NOISE_CHECK):
            return self.fine, urgent[:count]
        if left <= reserve and confirming.is_needed(ledger, reserve):
            count = count if limit else 1
            rows = self.fine.waiting(CONFIRMATION)[:count]
            return self.fine, rows or confirming.draws(
                ledger, count, reserve, self._proposer.favourite
            )
        count = min(count, left - reserve) if left > reserve else count
        while not self.fine.waiting():
            if self.coarse and (rows := self.coarse.waiting()[: self._coarse_room()][:limit]):
                return self.coarse, rows
            if not self._proposer.propose(count if limit else 1) and not self.ask_for_a_check():
                self.stop = Stop(True, "There is no new point left to evaluate within the bounds.")
                break
        return self.fine, self.fine.waiting()[:count]

    def _look_for_noise(self) -> None:
        """If no one has said whether there is any, and the values suggest it, repeat a point."""
        goal = self.statement.goal
        if goal.noisy or not goal.may_be_noisy or self.coarse:
            return
        count = noise.results_to_search(self.ledger, self.settings.budget)
        if count > self._searched_for_noise:
            self._searched_for_noise = count
            # The papers' methods spread their points too widely for a fit to explain them.
            by_a_fit = self.settings.method == "triad"
            row = noise.row_to_repeat(self.ledger, count, self.settings.budget, by_a_fit)
            if row is not None:
                self.ledger.add(Entry(self.ledger.entries[row].x, NOISE_CHECK))

    def _go_on_with_noise(self) -> None:
        _notices.warn(
            "A point that was evaluated twice gave different values, so the run goes on as with "
            "noisy=True. Its result is an estimate.",
            stacklevel=2,
        )
        goal = replace(self.statement.goal, noisy=True)
        self.statement = self.fine.statement = self.statement._replace(goal=goal)
        self.settings = self.settings._replace(goal=goal)
        self.ledger.admit_noise()
        self._start_method(None)
        self.save(self.settings)

    def _coarse_room(self) -> int:
        """The coarse evaluations that leave a fine one. None if that model is down."""
        coarse = self.books[1]
        last = coarse.ledger.entries[
            max(self._first_coarse_row, len(coarse.ledger) - 2 * _HOPELESS[1]) :
        ]
        errors = [entry.outcome.error for entry in last if entry.outcome]
        streak = _HOPELESS[len(coarse.ledger.candidates()) >= _HOPELESS[0] // 2]
        if self._uses_coarse and len(errors) >= streak and all(errors[-streak:]):
            _notices.warn(
                f"The coarse model failed {streak} times in a row: {errors[-1].rstrip('.')}. The "
                "run goes on with the fine model alone.",
                stacklevel=2,
            )
            self._uses_coarse = False
            self._start_method(self._proposer.snapshot._replace(views=()))
        left = (self.settings.budget - self.fine.claimed - 1) / self.settings.coarse_cost
        return self._uses_coarse * max(0, int(left + 1e-9) - coarse.claimed)

    def _start_method(self, snapshot: Snapshot | None) -> None:
        """From its saved place, or else afresh from all the evaluations."""
        self._first_snapshot = snapshot or Snapshot(sum(len(book.ledger) for book in self.books))
        self._started = self._new_proposer() if self._proposes else None

    def _new_proposer(self) -> Proposer:
        from saea_torch.engine.proposer import Proposer

        return Proposer(
            self._method.algorithm,
            [book.ledger for book in self.books],
            self.statement,
            self.settings._replace(budget=self.settings.budget - self._reserve),
            self._first_snapshot,
            self._uses_coarse,
            self._round_to_template,
            is_saved=self.path is not None,
        )

    def _recheck_after_an_edit(self, before: Fingerprint) -> None:
        is_edited = changes.is_edited(before, self.settings.fingerprint)
        if is_edited and (row := checking.row_to_recheck(self.ledger)) is not None:
            self.ledger.add(Entry(self.ledger.entries[row].x, RECHECK))

    def _judge_checks(self, rows: Iterable[int]) -> None:
        for row in rows:
            entry = self.ledger.entries[row]
            if entry.source in (CHECK, RECHECK) and entry.outcome and not entry.outcome.standing:
                if checking.judge(self.ledger, row):
                    self._start_method(None)
                self.save()
            elif entry.source == NOISE_CHECK and noise.is_shown_by(self.ledger, row):
                self._go_on_with_noise()

    def _add_design(self, x: np.ndarray, source: str = "x0") -> bool:
        if is_new := self.ledger.find(x) is None:
            self.ledger.add(Entry(x, source))
        return is_new


def _on_a_usable_device(settings: Settings) -> Settings:
    """A copy may be opened on a machine without the GPU that it was made on."""
    from saea_torch import _device

    try:
        _device.resolve(settings.device)
    except ValueError as error:
        _notices.warn(f"This copy goes on with the CPU: {error}", stacklevel=4)
        return settings._replace(device="cpu", kernel="torch")
    return settings
