"""One model's part of a run: its ledger, the points that are out, and its place in the file."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from saea_torch import _notices
from saea_torch._arrays import brief
from saea_torch.engine import telling
from saea_torch.formulation.problem import Statement
from saea_torch.results.ledger import Ledger
from saea_torch.storage.file_format import Contents
from saea_torch.storage.records import GIVEN, Entry, Outcome, Settings, Snapshot
from saea_torch.storage.run_file import RunFile


class Book:
    """An unfinished row of the ledger is either pending (handed out) or waiting to be."""

    def __init__(
        self, statement: Statement, entries: Sequence[Entry], is_coarse: bool, pending: Any = ()
    ) -> None:
        self.statement, self.is_coarse = statement, is_coarse
        self.ledger = Ledger(statement.space, statement.goal, entries)
        self.pending: dict[int, None] = dict.fromkeys(pending)  # an ordered set of rows
        self.ledger.hand_out(self.pending)
        # It holds a program's outcome at x to the shapes and units of the run.
        self.admit: Callable[[Outcome, np.ndarray], Outcome] | None = None

    @property
    def claimed(self) -> int:
        return self.ledger.spent + len(self.pending)

    def waiting(self, *sources: str) -> list[int]:
        rows = [row for row in self.ledger.unfinished if row not in self.pending]
        return [r for r in rows if self.ledger.entries[r].source in sources] if sources else rows

    def admitted(self, row: int, outcome: Outcome) -> Outcome:
        return self.admit(outcome, self.ledger.entries[row].x) if self.admit else outcome

    def finish(self, row: int, outcome: Outcome, position: int | None = None) -> None:
        if self.ledger.entries[row].outcome is None:
            self.ledger.finish(row, outcome, position)
        self.pending.pop(row, None)

    def take_in_given(self, reports: Sequence[telling.Report]) -> bool:
        """Earlier results. Says whether they correct what an earlier call was given."""
        own = [report for report in reports if bool(report.is_coarse) == self.is_coarse]
        told = telling.classify_given(self.ledger, own)
        if mended := [telling.describe(self.ledger, c) for c in told if c.is_a_correction]:
            _notices.warn(f"x0 has changed, and the run follows it: {brief(mended)}.", stacklevel=5)
        for change in told:
            telling.commit(self.ledger, self.statement, change, GIVEN)
        return bool(mended)

    def save(
        self,
        file: RunFile | None,
        settings: Settings | None = None,
        snapshot: Snapshot | None = None,
    ) -> bool:
        """Says whether there was anything to write."""
        ledger, has_news = self.ledger, bool(self.ledger.unsaved or settings)
        if file is not None and has_news:
            entries = {row: ledger.entries[row] for row in ledger.unsaved}
            file.save(entries, settings, snapshot, self.is_coarse)
        ledger.unsaved.clear()
        return has_news


def books_of(statement: Statement, contents: Contents | None, has_coarse: bool) -> list[Book]:
    """The fine model's, and then any coarse one's."""
    books = [Book(statement, contents.entries if contents else [], False)]
    if has_coarse:
        coarse = contents and contents.coarse
        books.append(Book(statement, coarse.entries if coarse else [], True))
    return books
