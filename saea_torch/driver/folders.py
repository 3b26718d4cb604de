"""Deleting a `Program`'s folders, but for those of failures and of the best designs."""

from saea_torch.programs.program import Program
from saea_torch.results.answer import best_rows
from saea_torch.results.ledger import Ledger
from saea_torch.statement.figures import FOLDER


class Folders:
    def __init__(self, program: Program, ledger: Ledger) -> None:
        self._program, self._ledger = program, ledger
        self._kept = self._own(best_rows(ledger).tolist())

    def tidy(self, rows: list[int]) -> None:
        """Call this with the rows that have just finished."""
        ledger, best = self._ledger, best_rows(self._ledger).tolist()
        candidates = self._kept | self._own(rows)
        self._kept = {row: number for row, number in candidates.items() if row in best}
        if ledger.goal.noisy:  # the answer is the point of the last draws, not the luckiest
            self._kept |= self._own(rows[-1:])
        self._program._remove(n for row, n in candidates.items() if row not in self._kept)

    def _own(self, rows: list[int]) -> dict[int, int]:
        """The folder's number for each row that succeeded."""
        outcomes = {row: self._ledger.entries[row].outcome for row in rows}
        return {
            row: int(outcome.measured[FOLDER])
            for row, outcome in outcomes.items()
            if outcome
            and not outcome.error
            and FOLDER in (outcome.measured or {})
            and outcome.measured
        }
