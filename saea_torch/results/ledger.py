"""Every point of a run, on the host. A point keeps its row for good."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from saea_torch.runtime.records import GIVEN, Entry, Outcome
from saea_torch.statement.outputs import Goal
from saea_torch.statement.space import Space, rounding_slack

_RESOLUTION = 1e-11  # points that agree to this share of each range are the same point


class Ledger:
    def __init__(self, space: Space, goal: Goal, entries: Iterable[Entry] = ()) -> None:
        self.space, self.goal = space, goal
        self.entries: list[Entry] = []
        self.unfinished: dict[int, None] = {}  # an ordered set of rows
        self.unsaved: set[int] = set()
        self.spent = 0  # finished evaluations that count against the budget
        self.next_position = 0
        self._unit = np.empty((64, space.dim))
        self._y = np.empty((64, goal.outputs))
        self._rows: dict[int, int] = {}
        stored = {self.add(entry.x, entry.source): entry for entry in entries}
        unplaced = {row for row, e in stored.items() if e.outcome and e.position is None}
        for row in sorted(stored, key=unplaced.__contains__):  # those go last in the history
            if (outcome := stored[row].outcome) is not None:
                self.finish(row, outcome, stored[row].position)
        self.unsaved = unplaced

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def unit(self) -> np.ndarray:
        """(rows, dim), in the unit cube."""
        return self._unit[: len(self)]

    @property
    def y(self) -> np.ndarray:
        """(rows, outputs), NaN where failed or unfinished."""
        return self._y[: len(self)]

    def x(self, rows: Iterable[Any]) -> np.ndarray:
        return np.array([self.entries[row].x for row in rows]).reshape(-1, len(self.space.names))

    def add(self, x: np.ndarray, source: str) -> int:
        row, unit = len(self), self.space.to_unit(x[None])[0]
        if row == len(self._y):
            self._unit, self._y = np.vstack([self._unit] * 2), np.vstack([self._y] * 2)
        self._unit[row], self._y[row] = unit, np.nan
        self.entries.append(Entry(x, source))
        self._rows.setdefault(_key(unit), row)
        self.unfinished[row] = None
        self.unsaved.add(row)
        return row

    def finish(self, row: int, outcome: Outcome, position: int | None = None) -> None:
        position = self.next_position if position is None else position
        self.entries[row] = self.entries[row]._replace(outcome=outcome, position=position)
        self.unsaved.add(row)
        self._y[row] = outcome.y
        del self.unfinished[row]
        self.spent += self.entries[row].source != GIVEN
        self.next_position = max(self.next_position, position + 1)

    def find(self, x: np.ndarray) -> int | None:
        """The first row that holds this point."""
        return self._rows.get(_key(self.space.to_unit(x[None])[0]))

    def match(self, x: np.ndarray, rows: list[int]) -> int | None:
        """Which of `rows` was x, before it was rounded."""
        misses = np.abs(self.x(rows) - x)
        close = np.flatnonzero((misses <= rounding_slack(x) * ~self.space.integer).all(1))
        if len(close) == 0:
            return None
        return rows[close[(misses[close] / rounding_slack(x)).sum(1).argmin()]]


def _key(unit: np.ndarray) -> int:
    return hash(np.rint(unit / _RESOLUTION).astype(np.int64).tobytes())
