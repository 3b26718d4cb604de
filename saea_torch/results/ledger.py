"""Every point of a run, on the host. A point keeps its row for good, and the row is its id."""

import threading
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.outcome import Outcome, Standing
from saea_torch.formulation.variables.space import Space
from saea_torch.storage.records import GIVEN, SAMPLE, TOLD, Entry, Settings

RESOLUTION = 1e-11  # points that agree to this share of each range are the same point
_REACH = 3  # ranges beyond the bounds; a point further out says nothing about the box
_FIRST_ROWS = 64  # of its arrays, which double when they are full

_POSITIONS = threading.Lock()


class _Location(NamedTuple):
    unit: np.ndarray  # (d,)
    is_informative: bool  # whether that place in or near the cube stands for the point
    key: int  # the same for points that count as one


class Ledger:
    """A row is waiting, then pending once this process has handed it out, and then finished.

    A coarse model numbers its points by itself, and so has a ledger of its own.
    """

    def __init__(
        self, space: Space, goal: Goal, entries: Iterable[Entry] = (), is_coarse: bool = False
    ) -> None:
        self.space = space
        self.is_coarse = is_coarse
        self._goal = goal
        self.entries: list[Entry] = []
        self.unfinished: dict[int, None] = {}  # an ordered set of rows: the waiting and the pending
        self.pending: dict[int, None] = {}
        self._ruled_out: dict[int, None] = {}  # without a result, and no longer allowed
        self.unsaved: set[int] = set()
        self.moved: list[int] = []  # rows whose point was replaced, in that order
        self.overruled: set[int] = set()  # rows whose point was told again with another value
        self.spent = 0  # finished evaluations that count against the budget
        self._next_position = 0
        self._points = np.empty((_FIRST_ROWS, len(space.names)))
        self._unit = np.empty((_FIRST_ROWS, space.dim))
        self._y = np.empty((_FIRST_ROWS, goal.n_columns))
        self._flags = np.empty((_FIRST_ROWS, 2), bool)  # allowed, informative
        self._keys = np.empty(_FIRST_ROWS, np.int64)
        self._rows: dict[int, int] = {}  # by key
        self._scaled_goal: Goal | None = None
        self._last_located: tuple[bytes, _Location] | None = None
        stored = {self.add(entry._replace(outcome=None)): entry for entry in entries}
        unplaced = {row for row, e in stored.items() if e.outcome and e.position is None}
        for row in sorted(stored, key=unplaced.__contains__):  # those go last in the history
            if (outcome := stored[row].outcome) is not None:
                self.finish(row, outcome, stored[row].position)
        self.unsaved = unplaced

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def goal(self) -> Goal:
        """With the tolerances that suit the results so far."""
        if self._scaled_goal is None:
            self._scaled_goal = self._goal.with_tolerances_for(self.y)
        return self._scaled_goal

    @property
    def claimed(self) -> int:
        """Of the budget."""
        return self.spent + len(self.pending)

    @property
    def points(self) -> np.ndarray:
        """(rows, D): in the user's units."""
        return self._points[: len(self.entries)]

    @property
    def unit(self) -> np.ndarray:
        """(rows, dim): in the unit cube, unless the point is not allowed."""
        return self._unit[: len(self.entries)]

    @property
    def y(self) -> np.ndarray:
        """(rows, outputs), NaN where missing or unfinished."""
        return self._y[: len(self.entries)]

    @property
    def allowed(self) -> np.ndarray:
        """(rows,): whether the point may be the answer."""
        return self._flags[: len(self.entries), 0]

    @property
    def informative(self) -> np.ndarray:
        """(rows,): whether it has a place in or near the cube, so that models can use it."""
        return self._flags[: len(self.entries), 1]

    def x(self, rows: Iterable[Any]) -> np.ndarray:
        """A copy of some points."""
        return self.points[np.fromiter(rows, int)]

    def residuals(self, rows: Iterable[Any]) -> np.ndarray:
        outcomes: list[Any] = [self.entries[row].outcome for row in rows]
        return np.array([outcome.residuals for outcome in outcomes])

    def standing(self, row: int) -> Standing:
        if row in self.overruled:
            return Standing.STALE
        return outcome.standing if (outcome := self.entries[row].outcome) else Standing.SOUND

    def candidates(self) -> np.ndarray:
        """The rows that could be the answer."""
        return np.flatnonzero(self.allowed & ~np.isnan(self.y).any(1))

    def add(self, entry: Entry) -> int:
        """A point that is not evaluated yet. Unless it is allowed or a sample, it stays so."""
        row = len(self)
        if row == len(self._y):
            for name in ("_points", "_unit", "_y", "_flags", "_keys"):
                setattr(self, name, np.concatenate([getattr(self, name)] * 2))
        self._y[row] = np.nan
        self.entries.append(entry)
        self._index_row(row)
        is_wanted = entry.allowed or entry.source == SAMPLE
        (self.unfinished if is_wanted else self._ruled_out)[row] = None
        return row

    def move(self, row: int, x: np.ndarray, allowed: bool) -> None:
        """x was used in place of the point that was asked for."""
        entry = self.entries[row]
        self.entries[row] = entry._replace(
            x=x, asked=entry.x if entry.asked is None else entry.asked, allowed=allowed
        )
        self._index_row(row)
        self.moved.append(row)

    def next_position(self) -> int:
        """Reserve a place in the history, from any thread."""
        with _POSITIONS:
            self._next_position += 1
            return self._next_position - 1

    def finish(self, row: int, outcome: Outcome, position: int | None = None) -> None:
        position = self.next_position() if position is None else position
        self.entries[row] = self.entries[row]._replace(outcome=outcome, position=position)
        self.unsaved.add(row)
        self._y[row] = outcome.y
        self._scaled_goal = None
        self.unfinished.pop(row, None)
        self.pending.pop(row, None)
        self._ruled_out.pop(row, None)
        if self.entries[row].source != GIVEN:
            self.spent += 1
        if outcome.standing:
            self._index_row(row)
        self._overrule(row)
        with _POSITIONS:
            self._next_position = max(self._next_position, position + 1)

    def replace(self, row: int, outcome: Outcome, keep: bool) -> None:
        """Give a finished point another outcome. With `keep`, it remembers the one that it had."""
        entry = self.entries[row]
        earlier = (*entry.earlier, entry.outcome) if keep and entry.outcome else entry.earlier
        self.entries[row] = entry._replace(outcome=outcome, earlier=earlier)
        self._y[row] = outcome.y
        self._scaled_goal = None
        self._index_row(row)
        self._overrule(row)

    def set_standing(self, rows: Iterable[int], standing: Standing) -> None:
        for row in map(int, rows):
            if (outcome := self.entries[row].outcome) and outcome.standing != standing:
                self.replace(row, outcome._replace(standing=standing), keep=False)

    def admit_noise(self) -> None:
        """From now on, every value of a point counts."""
        self._goal = replace(self._goal, noisy=True)
        self._scaled_goal = None
        while self.overruled:
            self._index_row(self.overruled.pop())

    def waiting(self, *sources: str) -> list[int]:
        """The rows that can be handed out: all, or those from these sources."""
        rows = [row for row in self.unfinished if row not in self.pending]
        return [row for row in rows if self.entries[row].source in sources] if sources else rows

    def hand_out(self, rows: Iterable[int]) -> None:
        for row in rows:
            self.entries[row] = self.entries[row]._replace(handed_out=True)
            self.pending[row] = None
            self.unsaved.add(row)

    def release(self, rows: Iterable[int]) -> None:
        """They wait again."""
        for row in rows:
            self.pending.pop(row, None)

    def take_back(self, rows: Iterable[int]) -> None:
        """Nobody has seen these after all."""
        for row in rows:
            self.entries[row] = self.entries[row]._replace(handed_out=False)
            self.pending.pop(row, None)
            self.unsaved.add(row)

    def out(self) -> list[int]:
        """The rows that were handed out, by this process or an earlier one, and have no result."""
        rows = sorted([*self.unfinished, *self._ruled_out]) if self._ruled_out else self.unfinished
        return [row for row in rows if self.entries[row].handed_out]

    def find(self, x: np.ndarray) -> int | None:
        """The first row that holds this point, or that was asked for there."""
        return self._rows.get(self._locate(x).key)

    def repeats(self, among: list[int] | None = None) -> list[np.ndarray]:
        """The rows of each point that has succeeded more than once."""
        rows = self.candidates()
        if among is not None:
            rows = np.intersect1d(rows, among).astype(int)
        _, groups, counts = np.unique(self._keys[rows], return_inverse=True, return_counts=True)
        return [rows[groups == group] for group in np.flatnonzero(counts > 1)]

    def _overrule(self, row: int) -> None:
        """Without noise a point has one value, so the last that was told for it stands."""
        if self._goal.noisy or not (self.overruled or self.entries[row].source == TOLD):
            return
        twins = np.flatnonzero(self._keys[: len(self.entries)] == self._keys[row]).tolist()
        if len(twins) < 2:
            return
        outcomes = {r: o for r in twins if (o := self.entries[r].outcome) and not o.standing}
        told = [r for r, o in outcomes.items() if self.entries[r].source == TOLD and not o.error]
        last = max(told, default=-1)
        self.overruled.difference_update(twins)
        self.overruled.update(
            r for r in outcomes if r < last and not np.array_equal(self._y[r], self._y[last])
        )
        for twin in twins:
            self._index_row(twin)

    def _index_row(self, row: int) -> None:
        """Bring the arrays and the keys up to date with its entry."""
        entry = self.entries[row]
        self._points[row] = entry.x
        self._unit[row], informative, key = self._locate(entry.x)
        standing = self.standing(row)
        forgotten = standing in (Standing.STALE, Standing.WITHDRAWN)
        counts = not forgotten and standing != Standing.DOUBTFUL
        self._flags[row] = entry.allowed and counts, informative and not forgotten
        self._keys[row] = key
        for known in [key] if entry.asked is None else [key, self._locate(entry.asked).key]:
            if self._rows.setdefault(known, row) == row and not counts:
                del self._rows[known]  # its point may be evaluated afresh
        self.unsaved.add(row)

    def _locate(self, x: np.ndarray) -> _Location:
        """It remembers the last, since a new point is first sought and then added."""
        data = x.tobytes()
        if self._last_located is None or self._last_located[0] != data:
            self._last_located = data, _location(self.space, x)
        return self._last_located[1]


def _location(space: Space, x: np.ndarray) -> _Location:
    unit = space.to_unit(x[None])[0]
    is_informative = np.abs(unit - 0.5).max(initial=0) <= _REACH + 0.5
    if is_informative and not space.is_a_box:  # an unknown label, or another fixed value
        is_informative = not np.where(space.free, space.categorical & (x < 0), x != space.low).any()
    if not is_informative:
        return _Location(unit.clip(-_REACH, 1 + _REACH), False, hash(x.tobytes()))
    return _Location(unit, True, hash(np.rint(unit / RESOLUTION).astype(np.int64).tobytes()))


def ledgers_of(settings: Settings, entries: Iterable[Iterable[Entry]]) -> list[Ledger]:
    """From the entries of the fine model, and then of any coarse one."""
    return [
        Ledger(settings.space, settings.goal, own, is_coarse=k == 1)
        for k, own in enumerate(entries)
    ]
