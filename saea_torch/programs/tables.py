"""Columns of the tables in a solver's file, which is streamed. No row is left out in silence."""

import math
import re
from array import array
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from saea_torch._arrays import brief
from saea_torch.programs import cells
from saea_torch.text.numbers import Style, Unreadable

Column = int | str  # a number from 1, or a header

_MOST_HEADINGS = 12  # lines of text between a marker and its table
_RULE = re.compile(r"[-=_+|*:~ \t\f]*|[,; \t]*")
_PLAIN = re.compile(r"\s*[-+]?[\d.,]*\d\.?(?:[eEdD][-+]?\d+)?\s*")
_NO_ROW = re.compile(r"(?i)\W*(?:total|sum|mean|average|max|min|rms|std|step|case|time)|.*[=:]")
# A row is at a wanted place within the least of these shares: of the gap to the next wanted place,
# of the gap to the next row, and of the place itself, unless that is 0.
_NEAR = 0.01, 0.1, 0.002


class Table(NamedTuple):
    values: np.ndarray  # (rows, columns)
    lines: tuple[int, int]  # the first and the last
    first: str
    last: str


def tables_in(
    blocks: Iterable[str],
    columns: Sequence[Column],
    after: str | None,
    style: Style,
    width: int | None,
) -> list[Table]:
    """Those under each line that matches `after`, or under each header, or else the only one."""
    reader, number = _Reader(columns, after, style, width), 0
    for block in blocks:
        for number, line in enumerate(block[:-1].split("\n"), number + 1):  # noqa: B020
            try:
                reader.take(number, line)
            except Unreadable as error:
                raise Unreadable(f"line {number}, {brief(line.strip())}: {error}") from None
    return reader.finished()


def matched(table: np.ndarray, places: Sequence[float], interpolates: bool) -> np.ndarray:
    """The other columns, where the first has each of these values. NaN where no row does."""
    rows, wanted = table[~np.isnan(table[:, 0])], np.array(places, float)
    along, last = np.unique(rows[::-1, 0], return_index=True)  # of a repeated place, the last row
    values = rows[::-1][last, 1:]
    if len(along) == 0:
        return np.full((len(wanted), values.shape[1]), np.nan)
    distinct, nearest = np.unique(wanted), ((along[1:] + along[:-1]) / 2).searchsorted(wanted)
    size = np.where(wanted == 0, _NEAR[2] * abs(along).max(), abs(wanted))
    gaps = _gaps(distinct)[distinct.searchsorted(wanted)], _gaps(along)[nearest], size
    room = (np.column_stack(gaps) * _NEAR).min(1)
    found = np.where((abs(along[nearest] - wanted) <= room)[:, None], values[nearest], np.nan)
    if not interpolates:
        return found
    between = np.column_stack([np.interp(wanted, along, column) for column in values.T])
    return np.where(((along[0] <= wanted) & (wanted <= along[-1]))[:, None], between, found)


def _gaps(ordered: np.ndarray) -> np.ndarray:
    """From each to its nearer neighbour."""
    gaps = np.diff(ordered, prepend=-np.inf, append=np.inf)
    return np.minimum(gaps[:-1], gaps[1:])


def _is_a_broken_row(line: str, own: list[str], size: int) -> bool:
    """As opposed to a header, a statement, or a total below the table."""
    numbers = sum(bool(_PLAIN.fullmatch(cell)) for cell in own)
    is_other = cells.is_a_comment(line) or _NO_ROW.match(line)
    return len(own) == size and 2 * numbers >= size and not is_other


class _Rows:
    """A table that has begun. Its first row sets the form of all."""

    def __init__(self, cut: cells.Cutter, own: list[str], places: list[int], style: Style) -> None:
        self.cut, self.size, self.places, self._style = cut, len(own), places, style
        self.is_numbered = cells.looks_like_a_number(own[0])
        self.values, self.lines, self.first, self.last = array("d"), (0, 0), "", ""

    def cells_of(self, line: str) -> list[str]:
        own = self.cut(line)
        return (
            cells.pulled_apart(line)
            if len(own) != self.size and self.cut is cells.by_spaces
            else own
        )

    def resembles(self, own: list[str]) -> bool:
        """Whether it is meant as a row, even if it is a broken one."""
        if self.is_numbered and own and own[0].strip():
            numbers = sum(map(cells.looks_like_a_number, own))
            return cells.looks_like_a_number(own[0]) and (
                len(own) == self.size or 2 * numbers > len(own)
            )
        return len(own) == self.size

    def add_quickly(self, line: str) -> bool:
        """A row of plain numbers."""
        own = self.cut(line)
        if len(own) != self.size or self._style.decimal == "," or "_" in line:
            return False
        try:
            found = [float(own[k]) for k in self.places]
            if self.is_numbered:
                float(own[0])
        except ValueError:
            return False
        self.values.extend(found)
        return True

    def add(self, own: list[str]) -> None:
        if len(own) != self.size:
            raise Unreadable(f"it has {len(own)} cells, and the rows before it {self.size}.")
        self.values.extend([cells.value_of(own[k], self._style, self.cut) for k in self.places])


class _Reader:
    def __init__(
        self, columns: Sequence[Column], after: str | None, style: Style, width: int | None
    ) -> None:
        self._columns, self._style, self._width = columns, style, width
        self._marker = None if after is None else re.compile(after)
        self._names = [column.lower() for column in columns if isinstance(column, str)]
        self._tables: list[_Rows] = []
        self._open: _Rows | None = None
        self._is_due = after is None  # whether a table may begin
        self._headings: list[str] = []  # the lines of text since the marker or the last row
        self._own_headings: set[str] = set()  # of the open table, which a new page repeats
        self._gap = False  # whether a blank line has come since the last row

    def take(self, number: int, line: str) -> None:
        rows = self._open
        if self._marker and self._marker.search(line):
            if self._is_due:
                raise Unreadable("the marker before this one has no table.")
            self._open, self._is_due, self._headings = None, True, [line]
        elif rows and not self._headings and rows.add_quickly(line):
            rows.lines, rows.last, self._gap = (rows.lines[0], number), line, False
        elif _RULE.fullmatch(line) and not (
            rows and "**" in line and rows.size == len(line.split())
        ):
            self._gap = True
        elif not (rows and self._goes_on(rows, number, line)) and not self._begins(number, line):
            self._headings = [*self._headings[-_MOST_HEADINGS:], line]
            self._gap = self._gap and self._open is not None
            if self._marker and self._is_due and len(self._headings) > _MOST_HEADINGS:
                raise Unreadable(f"no table with {brief(list(self._columns))} follows the marker.")

    def finished(self) -> list[Table]:
        if self._marker and self._is_due:
            raise Unreadable(f"the last marker has no table with {brief(list(self._columns))}.")
        return [
            Table(np.frombuffer(t.values).reshape(-1, len(t.places)), t.lines, t.first, t.last)
            for t in self._tables
        ]

    def _goes_on(self, rows: _Rows, number: int, line: str) -> bool:
        """Whether the line belongs to the open table."""
        if line.strip() in self._own_headings:
            self._headings, self._gap = [], False
            return True
        if not rows.resembles(own := rows.cells_of(line)):
            if not self._gap and not self._headings and _is_a_broken_row(line, own, rows.size):
                raise Unreadable("its first cell is no number, as those of the rows before it are.")
            return False
        counts_on = len(own) == rows.size and self._counts_on(rows, own)
        if all(map(cells.is_a_comment, self._headings)) and (counts_on or not self._has_a_header()):
            if self._gap and len(own) != rows.size and (self._marker or self._names):
                self._open = None
                return False
            rows.add(own)
            rows.lines, rows.last = (rows.lines[0], number), line
            self._headings, self._gap = [], False
            return True
        if not (self._marker or self._names):
            raise Unreadable("a second table begins. Say which with `after`, or with a header.")
        if counts_on and not self._gap:
            raise Unreadable(f"{brief(self._headings[0].strip())} interrupts the table before it.")
        self._open = None
        return False

    def _has_a_header(self) -> bool:
        """Whether the text since the last row names as many columns as the open table has."""
        assert self._open is not None
        ways = (names for line in self._headings for names in cells.names_in(line, self._open.cut))
        return bool(self._names) and any(len(names) == self._open.size for names in ways)

    def _counts_on(self, rows: _Rows, own: list[str]) -> bool:
        """Whether its first cell goes on from those of the table, as an index or a time does."""
        try:
            firsts = rows.cells_of(rows.first)[0], rows.cells_of(rows.last)[0], own[0]
            first, last, new = (cells.value_of(cell, self._style, rows.cut) for cell in firsts)
        except Unreadable:
            return True
        return math.isnan(new) or first <= last < new or first > last > new

    def _begins(self, number: int, line: str) -> bool:
        if not self._is_due or "=" in line or cells.is_a_comment(line):
            return False
        if self._names and not any(self._names[0] in heading.lower() for heading in self._headings):
            return False
        cut = cells.cutter_for(line, self._style, self._width)
        own = cells.pulled_apart(line) if cut is cells.by_spaces else cut(line)
        are_numbers = list(map(cells.looks_like_a_number, own))
        is_mostly = 2 * sum(are_numbers) >= len(own) > 0
        if not any(are_numbers) or (places := self._places(cut, own, is_mostly)) is None:
            return False
        is_sure = is_mostly or bool(self._names) or cut is not cells.by_spaces
        if max(places) >= len(own):
            if all(are_numbers) and (self._marker or len(own) > 2):
                raise Unreadable(f"it has no column {max(places) + 1}.")
            return False
        if not (is_sure and all(are_numbers[k] or not own[k].strip() for k in places)):
            if is_mostly and are_numbers[0] and len(own) > 2:
                raise Unreadable("a cell that is wanted is not a number.")
            return False
        above = self._headings[-1] if self._headings else ","
        if (
            re.fullmatch(r"[-+]?[0-9]+,[0-9]+", line.strip())
            and "," not in above
            and not self._style.decimal
        ):
            raise Unreadable('it may be one number. Set decimal="," if so, and otherwise ".".')
        is_headed = len(self._headings) > bool(self._marker)
        if is_headed and not self._gap and _is_a_broken_row(above, cut(above), len(own)):
            raise Unreadable(f"{brief(above.strip())} before it is a row that cannot be read.")
        rows = self._open = _Rows(cut, own, places, self._style)
        rows.add(own)
        rows.lines, rows.first, rows.last = (number, number), line, line
        self._tables.append(rows)
        self._own_headings = {heading.strip() for heading in self._headings}
        self._headings, self._is_due, self._gap = [], self._marker is None, False
        return True

    def _places(self, cut: cells.Cutter, own: list[str], is_a_row: bool) -> list[int] | None:
        """From 0, by the nearest line above that names every header."""
        if not self._names:
            return [int(column) - 1 for column in self._columns]
        misfit, sizes = None, (len(own), len(own) - (not own[-1].strip()))  # it may end in its mark
        for heading in reversed(self._headings):
            for names in cells.names_in(heading, cut):
                places = [
                    c - 1 if isinstance(c, int) else cells.place_of(c, names) for c in self._columns
                ]
                if None not in places:
                    if len(names) in sizes:
                        return places  # type: ignore[return-value]
                    misfit = misfit or len(names)
        if misfit and is_a_row:
            raise Unreadable(
                f"it has {len(own)} cells, and its header {misfit}. Give column numbers."
            )
        return None
