"""Finding the tables in a solver's file, line by line.

A table is one rectangle. Each line from its first row to its last is a row, a known decoration or
a refusal, so no row is left out in silence. A marker is a line that matches `after`.
"""

import re
from collections import deque
from difflib import get_close_matches

from saea_torch._arrays import brief
from saea_torch.evaluation.programs import cells
from saea_torch.evaluation.programs.cells import by_spaces, is_number
from saea_torch.evaluation.programs.rows import Gap, Table, heading_form, pattern_for
from saea_torch.evaluation.programs.sources import Column, Source
from saea_torch.storage.text.decoding import TextFile
from saea_torch.storage.text.numbers import Style, Unreadable

Line = tuple[int, str]  # its number and its text
SET_A_TAKE = 'Say which counts: take = "last" or take = "first"; or take = "all" for an array.'

_LOOK_BACK = 200  # lines since the last row that are remembered
_MOST_HEADINGS = 12  # lines of words between a marker and its table
_SEARCHED = 20_000  # characters, for a misspelt header
_RULE = re.compile(r"[-=_+|*:~ \t\f]*|[,; \t]*")
_NOTICE = re.compile(r"\W*+(?:(?i:warning|note|notice|info|caution)\s*[:!]|WARNING\b|NOTE\b)")
_NOTE_IN_A_SHEET = re.compile(r"[^\W\d][^,;]*+[,;]++\s*")  # words, and then only empty cells
_BANNER = re.compile(r"(?i)\bpage +[0-9]+(?: of [0-9]+)?\s*$")
# Of any table of CalculiX, and of Nastran.
_TITLE = re.compile(r"for set \S+ and time|^[\s01]*+(?!W A R N|E R R O R|N O T )(?:[A-Z] ){4}[A-Z]")


class SeveralMatches(Unreadable):
    """There are several matches, and the user has not said which counts."""


def find_tables(file: TextFile, source: Source, style: Style) -> list[Table]:
    """Those under each marker, or under each header, or else the only one."""
    if style.decimal is None and cells.decimal_marks(file.first_block()) == {","}:
        style = style._replace(decimal=",")
    scanner = _Scanner(source, style)
    for number, line in file.numbered_lines():
        try:
            scanner.feed(number, line)
        except Unreadable as error:
            raise _at_line(error, number, line) from None
    return scanner.finish()


def similar_headers(text: str, columns: list[Column]) -> dict[str, str]:
    """For each header that the text lacks, a word that is spelt much like it."""
    words = {word.lower(): word for word in re.findall(r'[^\W\d][^\s,;|"]*', text[:_SEARCHED])}
    found = {}
    for name in (c for c in columns if isinstance(c, str) and c not in words.values()):
        if in_any_case := re.search(rf"(?i)(?<!\w){re.escape(name)}(?!\w)", text):
            found[name] = in_any_case[0]
        elif close := get_close_matches(name.lower(), words, 1, 0.8):
            found[name] = words[close[0]]
    return {name: word for name, word in found.items() if word != name}


def _at_line(error: Unreadable, number: int, line: str) -> Unreadable:
    if str(error).startswith("line "):
        return error
    return type(error)(f"line {number}, {brief(line.strip())}: {error}")


class _Scanner:
    def __init__(self, source: Source, style: Style) -> None:
        self._source, self._style = source, style
        patterns = source.after, source.until, source.skip
        self._after, self._until, self._skip = (re.compile(p or "(?!)") for p in patterns)
        self._patterns = [re.compile(pattern) for pattern in patterns if pattern]
        self._columns = [*source.columns, *(column for column, _ in source.where)]
        self._header_name = next((c for c in self._columns if isinstance(c, str)), "")
        self._tables: list[Table] = []
        self._open: Table | None = None
        self._may_begin = source.after is None
        self._between: deque[Line] = deque(maxlen=_LOOK_BACK)  # the lines since the last row
        self._gap = Gap.NOTHING
        self._marker_line = self._header_line = -_LOOK_BACK  # the last of each
        self._why_none = ""  # for if no table is found

    def feed(self, number: int, line: str) -> None:
        table = self._open
        is_marked = self._patterns and any(pattern.search(line) for pattern in self._patterns)
        if table and not (self._gap or is_marked) and table.add_if_plain(number, line):
            return
        gap = Gap.TEXT
        if self._after.search(line):
            if self._may_begin:
                raise Unreadable("the marker before this one has no table.")
            self._open = None
            self._may_begin = True
            self._marker_line = number
        elif self._skip.search(line):
            return
        elif table and (self._until.search(line) or self._is_another_title(line, table)):
            self._open = None
        elif self._is_decoration(line):
            gap = Gap.DECORATION
        elif not _BANNER.search(line) and (self._begin(number, line) or self._extend(number, line)):
            self._between.clear()
            self._gap = Gap.NOTHING
            self._header_line = -_LOOK_BACK
            return
        self._between.append((number, line))
        self._gap = max(self._gap, gap)
        if self._header_name in line:
            self._header_line = number

    def finish(self) -> list[Table]:
        if (self._source.after and self._may_begin) or (self._why_none and not self._tables):
            raise Unreadable(self._why_none or f"a marker has no table with {self._columns}.")
        return self._tables

    def _is_decoration(self, line: str) -> bool:
        table = self._open
        if _RULE.fullmatch(line):  # stars alone may be a row of Fortran's overflows
            return not (table and "**" in line and table.n_cells == len(line.split()))
        if table and is_number(table.first_row) and _NOTE_IN_A_SHEET.fullmatch(line):
            return True
        return bool(cells.COMMENT.match(line) or _NOTICE.match(line))

    def _is_another_title(self, line: str, table: Table) -> bool:
        is_a_title = bool(self._source.after and _TITLE.search(line))
        return is_a_title and heading_form(line) not in table.headings

    def _interruptions(self, table: Table) -> list[str]:
        """The text since its last row that is neither a decoration nor one of its headings."""
        new = [line for _, line in self._between if heading_form(line) not in table.headings]
        text = [line for line in new if not self._is_decoration(line) or table.is_header(line)]
        return [line for line in text if not _BANNER.search(line)]

    def _extend(self, number: int, line: str) -> bool:
        """Add the line to the open table, if it is a row of that."""
        if (table := self._open) is None or not table.is_row(line, self._gap):
            return False
        row = table.cells(line)
        if heading_form(line) in table.headings and not is_number(row[0]):
            return False
        if not (text := self._interruptions(table)):
            table.add(number, line, row)
            return True
        # Another table starts its rows again, under a header or a title that is not the marker.
        after = self._source.after
        if (after or self._header_name) and table.restarts_with(row[0]):
            has_a_header = any(table.is_header(above) for _, above in self._between)
            if has_a_header or (after and text[0].isupper()):
                self._open = None
                return False
        raise Unreadable(
            f"it follows {brief(text[0].strip())}, which interrupts the table or starts a second "
            f"table. To read on, set skip = '{pattern_for(*text[:8])}'. To stop there, set "
            f"until = '{pattern_for(text[0])}'."
        )

    def _begin(self, number: int, line: str) -> bool:
        """Open a table, if the line is the first of one to have all the wanted numbers."""
        source, name = self._source, self._header_name
        if not self._may_begin or (name and number - self._header_line >= _LOOK_BACK):
            return False
        split = cells.splitter_for(line, self._style, source.width)
        row = cells.by_spaces_and_signs(line) if split is by_spaces else split(line)
        n_numbers = sum(map(is_number, row))
        above = [(k, text) for k, text in self._between if k >= self._marker_line]
        headings = (text for _, text in above if text.strip() and not re.search("[0-9]", text))
        if source.after and len(list(headings)) > _MOST_HEADINGS:
            raise Unreadable(f"no table with {self._columns} follows the marker.")
        is_prose = "=" in row if name else ("=" in line or 2 * n_numbers < len(row))
        if not n_numbers or (split is by_spaces and is_prose):
            return False
        if (header := self._find_header((number, line), split, row, above)) is None:
            return False
        header_line, names, indices = header
        row += [""] * (len(names) - len(row))
        if max(indices) >= len(row):
            if n_numbers == len(row) and (source.after or n_numbers > 2):
                raise Unreadable(f"it has no column {max(indices) + 1}.")
            return False
        wanted = indices[: len(source.columns)]
        if not all(is_number(row[k]) for k in wanted):
            return False
        is_a_pair = re.fullmatch(r"[-+]?[0-9]+,[0-9]+", line.strip())
        if is_a_pair and not self._style.decimal and above and not any("," in t for _, t in above):
            raise Unreadable('it may be one number. Set decimal="," if so, and otherwise ".".')

        table = Table(split, row, indices, source, self._style)
        beside = wanted[-1] + 1
        if beside < len(names) and names[beside].lower() in ("unit", "units"):
            table.unit_column = None if isinstance(source.column, tuple) else beside
        top = max(header_line, self._marker_line)
        self._add_leading_lines(table, [(k, text) for k, text in above if k > top])
        table.add(number, line, row)
        units = [cells.name_and_unit(name)[1] for name in names] + [""] * len(row)
        table.unit = table.join_units(units) or table.unit
        self._open_table(table)
        return True

    def _find_header(
        self, line: Line, split: cells.Splitter, row: list[str], above: list[Line]
    ) -> tuple[int, list[str], list[int]] | None:
        """The nearest line above that names every column: its number, its names and the indices."""
        if not self._header_name:
            return 0, [], [int(column) - 1 for column in self._columns]
        n_filled = len(row) if row[-1].strip() else len(row) - 1
        for number, text in reversed(above):
            for names in cells.header_readings(text, split) if self._header_name in text else ():
                found = (cells.column_index(column, names) for column in self._columns)
                if len(indices := [k for k in found if k is not None]) < len(self._columns):
                    continue
                # Delimiters keep the columns apart, so a row may end in one, or before a remark.
                is_delimited = split is not by_spaces and len(names) == len(split(text))
                if len(names) >= n_filled and (is_delimited or len(names) <= len(row)):
                    return number, names, indices
                if not self._why_none and 2 * sum(map(is_number, row)) >= len(row):
                    fault = f"it has {len(row)} cells, and its header {len(names)}."
                    self._why_none = f"{_at_line(Unreadable(fault), *line)} Give column numbers."
        return None

    def _add_leading_lines(self, table: Table, above: list[Line]) -> None:
        """Above the first whole row stand the headings, and any rows that lack a number."""
        rows: list[Line] = []
        gap = Gap.NOTHING
        for number, line in reversed(above):
            if self._is_decoration(line):
                has_a_top = self._header_name or self._source.after
                gap = max(gap, Gap.DECORATION if has_a_top else Gap.TEXT)
            elif table.is_leading_row(line, gap) and not _BANNER.search(line):
                rows.insert(0, (number, line))
            else:
                gap = Gap.TEXT
                if self._header_name and not table.unit:
                    table.unit = table.unit_in(line)
        for number, line in rows:
            try:
                table.add(number, line, table.cells(line))
            except Unreadable as error:
                raise _at_line(error, number, line) from None
        for _, line in (own for own in reversed(self._between) if own not in rows):
            if len(words := line.split()) > 1 and all(map(is_number, words)):
                break  # a row of another table
            table.headings.add(heading_form(line))

    def _open_table(self, table: Table) -> None:
        """As a table of its own, or as the next page of the last."""
        source, last = self._source, self._tables[-1] if self._tables else None
        self._open = table
        self._may_begin = bool(self._header_name) and not source.after
        if last and (last.n_cells, last.unit) == (table.n_cells, table.unit):
            is_paged = any("\f" in line or _BANNER.search(line) for _, line in self._between)
            has_a_title = not source.after and any(
                not table.is_row(line, Gap.TEXT) for line in self._interruptions(last)
            )
            key = table.key_of(table.first_row)
            goes_on = last.continues_with(key) or not (has_a_title or last.restarts_with(key))
            if goes_on and (is_paged or not source.after):
                table.prepend(self._tables.pop())
            elif has_a_title and not (source.take or source.along):
                raise SeveralMatches(
                    f"a second table has {self._columns}. {SET_A_TAKE} Or set after to its title."
                )
        self._tables.append(table)
