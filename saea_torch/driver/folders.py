"""Keeping a `Program`'s folders for failures and for the best designs, and deleting the others."""

import os
from pathlib import Path

from saea_torch.driver.book import Book
from saea_torch.driver.run import Run
from saea_torch.programs.program import Simulator
from saea_torch.results.answer import best_rows, incumbent
from saea_torch.runtime.records import FOLDER, Outcome, outcomes_of
from saea_torch.statement.outputs import Misfit

_INPUTS_ONLY = (
    "This design became the answer after its folder was deleted. So these are its input files, "
    "written again, with whatever `files` held. Its figures are in the run's history.\n"
)


class Folders:
    def __init__(self, simulator: Simulator, run: Run, book: Book) -> None:
        self._simulator, self._run, self._book = simulator, run, book
        if run.reads_differently:
            self._read_failures_again()
        self._kept = self._own(best_rows(book.ledger).tolist())
        if run.unclaimed:
            simulator.inputs = simulator.inputs.frozen_in(simulator.runs / f".inputs-{os.getpid()}")

    def tidy(self, rows: list[int]) -> None:
        """Call this with the rows that have just finished."""
        ledger = self._book.ledger
        best, candidates = best_rows(ledger).tolist(), self._kept | self._own(rows)
        self._kept = {row: folder for row, folder in candidates.items() if row in best}
        if ledger.goal.noisy:  # the answer is the point of the last draws, not the luckiest
            self._kept |= self._own(rows[-1:])
        for row in candidates.keys() - self._kept.keys():
            self._simulator.remove(candidates[row])

    def restore_the_answers(self) -> None:
        """Other limits can make an answer of a design whose folder is gone."""
        ledger, space = self._book.ledger, self._book.ledger.space
        answers = space.filled(incumbent(ledger)["x"]).reshape(-1, len(space.names))
        candidates = ledger.candidates()
        points = ledger.x(candidates)
        for x in answers:
            rows = candidates[(points == x).all(1)].tolist()
            if rows and not any(map(os.path.isdir, self._own(rows).values())):
                folder = self._simulator.prepared(space.params(x), rows[0])
                self._simulator.drop_old_results(folder)
                Path(folder, "INPUTS-ONLY.txt").write_text(_INPUTS_ONLY)
                outcome = ledger.entries[rows[0]].outcome
                assert outcome is not None
                ledger.replace(rows[0], outcome.noting(FOLDER, str(folder)), keep=False)
        self._run.save()

    def close(self) -> None:
        self._simulator.inputs.thaw()

    def _read_failures_again(self) -> None:
        """What a mended pattern finds in their folders need not be paid for again."""
        found, goal = dict[int, Outcome](), self._run.statement.goal
        for row, entry in enumerate(self._book.ledger.entries):
            if not (old := entry.outcome) or not old.error or old.standing:
                continue
            has_run = not old.broke_down or "gave none of" in old.error
            if has_run and os.path.isdir(folder := old.notes.get(FOLDER, "")):
                try:
                    figures = self._simulator.read(Path(folder))
                    (new,) = outcomes_of(figures, 1, goal, "", old.duration, entry.x[None])
                except Misfit:
                    continue
                whole = Outcome.judged(
                    {**(old.measured or {}), **(new.measured or {})}, goal, old.duration, entry.x
                )
                found |= {} if new.error else {row: whole._replace(notes=new.notes)}
        if found:
            self._run.amend(self._book, found)

    def _own(self, rows: list[int]) -> dict[int, str]:
        """The folder of each row that succeeded."""
        outcomes = {row: self._book.ledger.entries[row].outcome for row in rows}
        return {
            row: outcome.notes[FOLDER]
            for row, outcome in outcomes.items()
            if outcome and not outcome.error and FOLDER in outcome.notes
        }
