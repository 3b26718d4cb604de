"""Columns of the tables in a solver's file, which is streamed.

A table is one rectangle. Each line from its first row to its last is a row, a known decoration or
a refusal, so no row is left out in silence.
"""

import re
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from saea_torch._arrays import brief
from saea_torch.evaluation.programs import cells
from saea_torch.evaluation.programs.cells import by_spaces, is_a_number
from saea_torch.evaluation.programs.rows import Gap, Table, form_of, pattern_for
from saea_torch.storage.text.decoding import blocks, numbered_lines
from saea_torch.storage.text.numbers import Style, Unreadable

if TYPE_CHECKING:
    from saea_torch.evaluation.programs.sources import Source

TAKE = 'Say which counts: take = "last" or take = "first"; or take = "all" for an array.'

_HELD, _MOST_HEADINGS = 200, 12  # lines of text: that are remembered, and above a table's first row
_SEARCHED = 20_000  # characters, for a misspelt header
_RULE = re.compile(r"[-=_+|*:~ \t\f]*|[,; \t]*")
_NOTICE = re.compile(r"\W*+(?:(?i:warning|note|notice|info|caution)\s*[:!]|WARNING\b|NOTE\b)")
_NOTE_IN_A_SHEET = re.compile(r"[^\W\d][^,;]*+[,;]++\s*")  # words, and then only empty cells
_BANNER = re.compile(r"(?i)\bpage +[0-9]+(?: of [0-9]+)?\s*$")
# Of any table of CalculiX, and of Nastran.
_TITLE = re.compile(r"for set \S+ and time|^[\s01]*+(?!W A R N|E R R O R|N O T )(?:[A-Z] ){4}[A-Z]")
# A row is at a wanted place within the least of these shares: of the gap to the next wanted place,
# of the gap to the next row, and of the place itself, unless that is 0.
_NEAR = 0.01, 0.1, 0.002


class Several(Unreadable):
    """There are several matches, and the user has not said which counts."""


def tables_in(path: Path, start: int, source: "Source", style: Style) -> list[Table]:
    """Those under each line that matches `after`, or under each header, or else the only one."""
    if style.decimal is None and cells.marks_in(next(blocks(path, start), "")) == {","}:
        style = style._replace(decimal=",")
    finder = _Finder(source, style)
    for number, line in numbered_lines(path, start):
        if not finder.add_quickly(number, line):
            with _blaming(number, line):
                finder.take(number, line)
    return finder.finished()


def near_misses(path: Path, start: int, columns: list[Any]) -> dict[str, str]:
    """For each header that the start of the file lacks, a word that is spelt much like it."""
    text, found = next(blocks(path, start), ""), {}
    words = {word.lower(): word for word in re.findall(r'[^\W\d][^\s,;|"]*', text[:_SEARCHED])}
    for name in (c for c in columns if isinstance(c, str) and c not in words.values()):
        alike = re.search(rf"(?i)(?<!\w){re.escape(name)}(?!\w)", text)
        close = [words[word] for word in get_close_matches(name.lower(), words, 1, 0.8)]
        if (nearest := alike[0] if alike else next(iter(close), name)) != name:
            found[name] = nearest
    return found


def matched(table: np.ndarray, source: "Source", has_dates: bool) -> np.ndarray:
    """The other columns, where the first has each value of `at`. NaN where no row does."""
    rows, wanted = table[np.isfinite(table[:, 0])], np.array(source.at, float)
    rows = rows[::-1] if source.take == "last" else rows
    along, first, places = np.unique(rows[:, 0].real, return_index=True, return_inverse=True)
    values = rows[first, 1:]
    if len(along) == 0:
        return np.full((len(wanted), values.shape[1]), np.nan)
    distinct, nearest = np.unique(wanted), ((along[1:] + along[:-1]) / 2).searchsorted(wanted)
    size = np.where(wanted == 0, _NEAR[2] * abs(along).max(), abs(wanted))
    gaps = _gaps(distinct)[distinct.searchsorted(wanted)], _gaps(along)[nearest], size
    room = 0 if has_dates else (np.column_stack(gaps) * _NEAR).min(1)
    is_there = abs(along[nearest] - wanted) <= room
    differ = places[~np.isclose(rows[:, 1:], values[places], 0, 0, equal_nan=True).all(1)]
    differ = differ if source.interpolate else np.intersect1d(differ, nearest[is_there])
    if len(differ) and source.take not in ("first", "last"):
        raise Several(
            f"several rows have {source.along} = {along[differ[0]]:g}. Pick one series, as in "
            'where = { species = "feed" }, or one row with take = "last" or take = "first".'
        )
    found = np.where(is_there[:, None], values[nearest], np.nan)
    if not source.interpolate:
        return found
    between = np.column_stack([np.interp(wanted, along, column) for column in values.T])
    return np.where(((along[0] <= wanted) & (wanted <= along[-1]))[:, None], between, found)


def _gaps(ordered: np.ndarray) -> np.ndarray:
    """From each to its nearer neighbour."""
    gaps = np.diff(ordered, prepend=-np.inf, append=np.inf)
    return np.minimum(gaps[:-1], gaps[1:])


@contextmanager
def _blaming(number: int, line: str) -> Iterator[None]:
    try:
        yield
    except Unreadable as error:
        place = "" if str(error).startswith("line ") else f"line {number}, {brief(line.strip())}: "
        raise type(error)(f"{place}{error}") from None


class _Finder:
    def __init__(self, source: "Source", style: Style) -> None:
        self._source, self._style = source, style
        self._after, self._until, self._skip = (
            re.compile(pattern or "(?!)") for pattern in (source.after, source.until, source.skip)
        )
        self._given = [re.compile(p) for p in (source.after, source.until, source.skip) if p]
        self._columns = [*source.columns, *(column for column, _ in source.where)]
        self._name = next((column for column in self._columns if isinstance(column, str)), "")
        self._tables: list[Table] = []
        self._open: Table | None = None
        self._is_due = source.after is None  # whether a table may begin
        self._held: deque[tuple[int, str]] = deque(maxlen=_HELD)  # the lines since the last row
        self._gap = Gap.NOTHING
        self._marker = self._named = -_HELD  # the last line that matches `after`, or has the name
        self._complaint = ""  # for if no table is found

    def add_quickly(self, number: int, line: str) -> bool:
        if self._open is None or self._gap or any(p.search(line) for p in self._given):
            return False
        return self._open.add_quickly(number, line)

    def take(self, number: int, line: str) -> None:
        table, gap = self._open, Gap.TEXT
        if self._after.search(line):
            if self._is_due and self._source.after:
                raise Unreadable("the marker before this one has no table.")
            self._open, self._is_due, self._marker = None, True, number
        elif self._skip.search(line):
            return
        elif table and (self._until.search(line) or self._is_another_title(line, table)):
            self._open, self._is_due = None, bool(self._name) and not self._source.after
        elif self._is_a_decoration(line):
            gap = Gap.DECORATION
        elif _BANNER.search(line):
            pass
        elif self._begins(number, line) or self._goes_on(number, line):
            self._held.clear()
            self._gap, self._named = Gap.NOTHING, -_HELD
            return
        self._held.append((number, line))
        self._gap = max(self._gap, gap)
        self._named = number if self._name in line else self._named

    def finished(self) -> list[Table]:
        lacks_one = self._source.after and self._is_due
        if lacks_one or (self._complaint and not self._tables):
            raise Unreadable(self._complaint or f"a marker has no table with {self._columns}.")
        return self._tables

    def _is_a_decoration(self, line: str) -> bool:
        table = self._open
        if _RULE.fullmatch(line):  # stars alone may be a row of Fortran's overflows
            return not (table and "**" in line and table.size == len(line.split()))
        if table and is_a_number(table.first) and _NOTE_IN_A_SHEET.fullmatch(line):
            return True
        return bool(cells.COMMENT.match(line) or _NOTICE.match(line))

    def _is_another_title(self, line: str, table: Table) -> bool:
        is_a_title = bool(self._source.after and _TITLE.search(line))
        return is_a_title and form_of(line) not in table.headings

    def _strangers(self, table: Table) -> list[str]:
        """The text since its last row that is neither a decoration nor one of its headings."""
        new = [line for _, line in self._held if form_of(line) not in table.headings]
        text = [line for line in new if not self._is_a_decoration(line) or table.is_a_header(line)]
        return [line for line in text if not _BANNER.search(line)]

    def _goes_on(self, number: int, line: str) -> bool:
        if (table := self._open) is None:
            return False
        own = table.cells_of(line)
        is_a_heading = form_of(line) in table.headings and not is_a_number(own[0] if own else "")
        if is_a_heading or not table.is_meant_as_a_row(line, own, self._gap):
            return False
        strangers = self._strangers(table)
        if self._is_another_table(table, own, strangers):
            self._open = None
            return False
        if strangers:
            raise Unreadable(
                f"it follows {brief(strangers[0].strip())}, which interrupts the table or starts a "
                f"second table. To read on, set skip = '{pattern_for(*strangers[:8])}'. To stop "
                f"there, set until = '{pattern_for(strangers[0])}'."
            )
        table.add(number, line, own)
        return True

    def _is_another_table(self, table: Table, own: list[str], strangers: list[str]) -> bool:
        """It starts again, under another header, or under a title that is not the marker."""
        if not (strangers and (self._source.after or self._name) and table.restarts_with(own)):
            return False
        has_a_header = any(table.is_a_header(line) for _, line in self._held)
        return has_a_header or bool(self._source.after and strangers[0].isupper())

    def _begins(self, number: int, line: str) -> bool:
        source = self._source
        if not self._is_due or (self._name and number - self._named >= _HELD):
            return False
        cut = cells.cutter_for(line, self._style, source.width)
        own = cells.pulled_apart(line) if cut is by_spaces else cut(line)
        count = sum(map(is_a_number, own))
        above = [(k, text) for k, text in self._held if k >= self._marker]
        words = (text for _, text in above if text.strip() and not re.search("[0-9]", text))
        if source.after and len(list(words)) > _MOST_HEADINGS:
            raise Unreadable(f"no table with {self._columns} follows the marker.")
        is_prose = "=" in own if self._name else "=" in line or 2 * count < len(own)
        if not count or (cut is by_spaces and is_prose):
            return False
        header, headers, places = self._header(number, line, cut, own, above)
        own += [""] * (len(headers) - len(own))
        if places and max(places) >= len(own) and count == len(own) and (source.after or count > 2):
            raise Unreadable(f"it has no column {max(places) + 1}.")
        wanted = places[: len(source.columns)]
        if not places or max(places) >= len(own) or not all(is_a_number(own[k]) for k in wanted):
            return False
        is_a_pair = re.fullmatch(r"[-+]?[0-9]+,[0-9]+", line.strip())
        if is_a_pair and not self._style.decimal and above and not any("," in t for _, t in above):
            raise Unreadable('it may be one number. Set decimal="," if so, and otherwise ".".')
        table = Table(cut, own, places, source, self._style)
        beside = "".join(headers[wanted[-1] + 1 :][:1]).lower()
        if beside in ("unit", "units") and not isinstance(source.column, tuple):
            table.unit_place = wanted[-1] + 1
        self._start(table, [(k, text) for k, text in above if k > max(header, self._marker)])
        table.add(number, line, own)
        units = [cells.name_and_unit(header)[1] for header in headers] + [""] * len(own)
        if any(own_units := [units[k] for k in wanted[bool(source.along) :]]):
            table.unit = ", ".join(dict.fromkeys(own_units))
        self._enter(table)
        return True

    def _header(
        self,
        number: int,
        line: str,
        cut: cells.Cutter,
        own: list[str],
        above: list[tuple[int, str]],
    ) -> tuple[int, list[str], list[int]]:
        """The nearest line above that names every column, its names, and the columns from 0."""
        if not self._name:
            return 0, [], [int(column) - 1 for column in self._columns]
        filled = own if own[-1].strip() else own[:-1]
        for k, text in reversed(above):
            for names in cells.names_in(text, cut) if self._name in text else ():
                places: list[Any] = [
                    c - 1 if isinstance(c, int) else cells.place_of(c, names) for c in self._columns
                ]
                if None in places:
                    continue
                # Marks keep the columns apart, so a row may end in a mark, or before a remark.
                is_marked = cut is not by_spaces and len(names) == len(cut(text))
                if len(filled) <= len(names) <= len(own) or (is_marked and len(names) > len(own)):
                    return k, names, places
                if 2 * sum(map(is_a_number, own)) >= len(own):
                    self._complaint = self._complaint or (
                        f"line {number}, {brief(line.strip())}: it has {len(own)} cells, and its "
                        f"header {len(names)}. Give column numbers."
                    )
        return 0, [], []

    def _start(self, table: Table, above: list[tuple[int, str]]) -> None:
        """Takes in the rows that lack a number before the first whole one, and the headings."""
        rows: list[tuple[int, str]] = []
        gap = Gap.NOTHING
        for number, line in reversed(above):
            own = table.cells_of(line)
            if self._is_a_decoration(line):
                gap = max(gap, Gap.DECORATION if self._name or self._source.after else Gap.TEXT)
            elif table.is_a_first_row(line, own, gap) and not _BANNER.search(line):
                rows.insert(0, (number, line))
            else:
                gap = Gap.TEXT
                table.unit = table.unit or (table.unit_in(own) if self._name else "")
        for number, line in rows:
            with _blaming(number, line):
                table.add(number, line, table.cells_of(line))
        for number, line in reversed(self._held):
            if (number, line) not in rows:
                if len(words := line.split()) > 1 and all(map(is_a_number, words)):
                    break  # a row of another table
                table.headings.add(form_of(line))

    def _enter(self, table: Table) -> None:
        """As a table of its own, or as the next page of the last."""
        source, last = self._source, self._tables[-1] if self._tables else None
        self._open, self._is_due = table, bool(self._name) and not source.after
        if last and (last.size, last.unit) == (table.size, table.unit):
            first = table.cells_of(table.first)
            is_paged = any("\f" in line or _BANNER.search(line) for _, line in self._held)
            is_titled = not source.after and any(
                not table.is_meant_as_a_row(s, table.cells_of(s), Gap.TEXT)
                for s in self._strangers(last)
            )
            goes_on = last.counts_on_with(first) or not (is_titled or last.restarts_with(first))
            if goes_on and (is_paged or not source.after):
                last.numbers += table.numbers
                table.numbers, table.first = last.numbers, last.first
                table.lines = last.lines[0], table.lines[1]
                table.headings |= last.headings
                self._tables.pop()
            elif is_titled and not (source.take or source.along):
                raise Several(
                    f"a second table has {self._columns}. {TAKE} Or set after to its title."
                )
        self._tables.append(table)
