"""One table of a solver: the form of its rows, and the numbers that are wanted of them."""

import re
from enum import IntEnum
from typing import Any

import numpy as np

from saea_torch._arrays import brief
from saea_torch.evaluation.programs.cells import (
    Splitter,
    by_spaces,
    by_spaces_and_signs,
    header_readings,
    is_missing,
    is_number,
    parse_date,
)
from saea_torch.evaluation.programs.sources import Source
from saea_torch.storage.text.numbers import Style, Unreadable, convert_unit, read_cell

_PATTERN_WORDS = 6  # of a line, in a pattern for it
_TOTAL = re.compile(r"(?i)\W*+(?:(?:sub|grand )?totals?|sum)\W*$")
_STATISTIC = re.compile(
    r"(?i)\W*+(?:total\b.*|(?:over)?all|mean|average|avg|rms|std|m(?:ax|in)(?:imum)?)\W*$"
)
_CORNER = re.compile(r"(?i)\W*+(?:min|max|typ|nom)")  # then min and max are rows like any other
_FOOTER = re.compile(r"(?i)\W*+(?:total|sum|mean|average|max|min|rms|std|step|case|time)|.*[=:]")


class Gap(IntEnum):
    """What has come since the last row."""

    NOTHING = 0
    DECORATION = 1  # blank lines, rules, comments and notices
    TEXT = 2


def heading_form(line: str) -> str:
    """What a heading has in common with its repeat on another page."""
    return re.sub(r"[0-9]+", "0", re.sub(" +", " ", line.strip()))


def pattern_for(*lines: str) -> str:
    """A `skip` or an `until` that matches these lines and their like."""
    if lines[0].startswith("\t"):
        return r"^\t"
    patterns = []
    for line in lines:
        words = line.split()
        pattern = r"\s+".join(map(re.escape, words[:_PATTERN_WORDS]))
        if re.search(r"[^\W\d]{2}", line):  # for bare numbers, the like would be the rows
            pattern = re.sub("[0-9]+", r"\\d+", pattern).replace("'", ".")
        patterns.append(rf"^\s*{pattern}" + (r"\s*$" if len(words) <= _PATTERN_WORDS else ""))
    return "|".join(dict.fromkeys(patterns))


class Table:
    """The first `row` that has all the wanted numbers sets the form of the others.

    `indices` count from 0, and are those of the source's columns and then of its `where`.
    """

    def __init__(
        self, split: Splitter, row: list[str], indices: list[int], source: Source, style: Style
    ) -> None:
        self._split, self._source, self._style = split, source, style
        self.n_cells = len(row)
        self._wanted = indices[: len(source.columns)]
        labels = [label for _, label in source.where]
        self._labels = dict(zip(indices[len(source.columns) :], labels, strict=True))
        self._numeric = [k for k, cell in enumerate(row) if is_number(cell)]
        self._fewest_cells = 1 + max(*indices, *self._numeric)  # a last remark may be left out
        self._is_numbered = is_number(row[0])  # and otherwise each row starts with a word
        self._has_colons = row[0].endswith((":", "="))
        self._is_plain = self._is_numbered and style.decimal != "," and not source.where
        self.numbers: list[Any] = []
        self.first_row = self.last_row = ""
        self.first_line = self.last_line = 0
        self.unit = ""
        self.unit_column: int | None = None  # if each row gives its own unit
        self.has_dates = False
        self.headings: set[str] = set()  # the forms of the lines above it

    @property
    def values(self) -> np.ndarray:
        """(rows, columns)."""
        return np.reshape(self.numbers, (-1, len(self._wanted)))

    def cells(self, line: str) -> list[str]:
        row = self._split(line)
        if len(row) != self.n_cells and self._split is by_spaces:
            row = by_spaces_and_signs(line)
        if len(row) >= self._fewest_cells and not "".join(row[self.n_cells :]).strip():
            return (row + [""] * self.n_cells)[: self.n_cells]
        return row

    def is_row(self, line: str, gap: Gap) -> bool:
        """Even a broken one. The further from the last row, the more it must look like one."""
        if not (row := self.cells(line)):
            return False
        n_numbers = sum(map(is_number, row))
        fits = len(row) == self.n_cells
        is_filled = fits and all(is_number(row[k]) or is_missing(row[k]) for k in self._wanted)
        if not self._is_numbered:
            is_statement = "=" in row or (row[0].endswith((":", "=")) and not self._has_colons)
            if is_statement or (_TOTAL.match(row[0]) and not self._labels):
                return False
            if is_filled or gap is Gap.TEXT:
                return is_filled
            if fits:
                return gap is Gap.NOTHING or n_numbers > 0
            return ":" not in line and n_numbers >= (len(self._numeric) if gap else 1)
        is_mostly_numbers = fits and 2 * n_numbers >= self.n_cells
        if not (is_number(row[0]) or (is_filled and _lacks_its_key(row))):
            return is_mostly_numbers and gap < Gap.TEXT and not _FOOTER.match(line)
        if gap is Gap.NOTHING or is_filled or is_mostly_numbers:
            return True
        starts_alike = all(is_number(row[k]) for k in self._numeric if k < len(row))
        has_a_remark = starts_alike and len(row) > max(self.n_cells, n_numbers) and self.n_cells > 1
        is_cut_short = n_numbers == len(row) < self.n_cells and self.continues_with(row[0])
        return has_a_remark or is_cut_short or (gap is Gap.DECORATION and 2 * n_numbers > len(row))

    def is_leading_row(self, line: str, gap: Gap) -> bool:
        """Of a line above the row that set the form, where titles and units stand too."""
        row = self.cells(line)
        if self._is_numbered:
            has_a_key = bool(row) and (is_number(row[0]) or _lacks_its_key(row))
            return has_a_key and self.is_row(line, gap)
        is_of_units = not any(map(is_number, row)) and re.search(r"[(\[]|\s-(?!\S)", line)
        return not is_of_units and self.is_row(line, Gap.TEXT)

    def is_header(self, line: str) -> bool:
        """Whether it has a word for each column, and starts as one of the headings does."""

        def first_names(text: str) -> set[str]:
            fitting = (n for n in header_readings(text, self._split) if len(n) == self.n_cells)
            return {n[0] for n in fitting if all(n[1:]) and not any(map(is_number, n))}

        own = first_names(heading_form(line))
        return bool(own) and any(own & first_names(heading) for heading in self.headings)

    def unit_in(self, line: str) -> str:
        """Of the wanted columns, if this is a row of units."""
        if len(row := self.cells(line)) != self.n_cells:
            return ""
        return self.join_units([cell.strip(" []()-") for cell in row])

    def join_units(self, units: list[str]) -> str:
        """From the unit of each column, those of the wanted ones other than `along`."""
        own = [units[k] for k in (self._wanted[1:] if self._source.along else self._wanted)]
        return ", ".join(dict.fromkeys(own))

    def add_if_plain(self, number: int, line: str) -> bool:
        """The fast path, for a row of plain numbers."""
        if self.unit_column or not self._is_plain or "_" in line:  # float() would read 1_000
            return False
        if len(row := self._split(line)) != self.n_cells:
            return False
        try:
            values: Any
            if len(self._numeric) == self.n_cells:
                values = list(map(float, row))
            else:
                values = {k: float(row[k]) for k in self._numeric}
            self.numbers += [values[k] for k in self._wanted]
        except (ValueError, KeyError):
            return False
        self.last_line, self.last_row = number, line
        return True

    def add(self, number: int, line: str, row: list[str]) -> None:
        if fault := self._fault_in(line, row):
            advice = f"If it is no row, set skip = '{pattern_for(line)}'."
            if self._may_be_a_title:
                advice += f" If the line above is none, set skip = '{pattern_for(self.first_row)}'."
            raise Unreadable(f"{fault} {advice}")
        if all(self._has_label(row[k].strip(), label) for k, label in self._labels.items()):
            wanted = [row[k] for k in self._wanted]
            if self._source.along and (date := parse_date(wanted[0])) is not None:
                self.numbers.append(date)
                self.has_dates = True
                del wanted[0]
            self.numbers += map(self._value, wanted)
            if self.unit_column:
                unit = row[self.unit_column].strip()
                self.unit = self.unit or unit
                if (value := convert_unit(self.numbers[-1], unit, self.unit)) is not None:
                    self.numbers[-1] = value
        if not self.first_row:
            self.first_line, self.first_row = number, line.strip()
        self.last_line, self.last_row = number, line

    @property
    def _may_be_a_title(self) -> bool:
        """Whether it has one row so far, and no header shows that to be a row."""
        is_named = any(isinstance(column, str) for column in self._source.columns)
        return 0 < self.first_line == self.last_line and not is_named

    def _fault_in(self, line: str, row: list[str]) -> str:
        if self._may_be_a_title and is_number(row[0]) and not self._is_numbered:
            return "it starts with a number, and the row above with a word."
        if len(row) != self.n_cells:
            return f"it has {len(row)} cells, and the other rows {self.n_cells}."
        for k in self._numeric:  # delimiters hold the others in place, even beside a word
            must_be_a_number = k == 0 or self._split is by_spaces
            if must_be_a_number and not (is_number(row[k]) or is_missing(row[k])):
                return f"{brief(row[k])} stands where other rows have a number."
        if self._is_numbered and line.startswith("\t") and not row[0]:
            return "it lacks the first cell, as the rest of a record does."
        takes_any_name = self._labels or _CORNER.match(self.first_row)
        if self.first_row and _STATISTIC.match(row[0]) and not takes_any_name:
            return "it may sum up the rows above it."
        return ""

    def _value(self, cell: str) -> Any:
        text = cell.strip().removesuffix(",")
        return np.nan if is_missing(cell) else read_cell(text, self._style)

    def _has_label(self, cell: str, label: Any) -> bool:
        return label == (cell if isinstance(label, str) else self._value(cell))

    def key_of(self, line: str) -> str:
        """A row's first cell."""
        return self.cells(line)[0].strip()

    def restarts_with(self, key: str) -> bool:
        """Whether that is the first row's key, as in another table of the same nodes."""
        first, last = self.key_of(self.first_row), self.key_of(self.last_row)
        return key.strip() == first and (first != last or self.first_line == self.last_line)

    def continues_with(self, key: str) -> bool:
        """Whether it goes on from the table's keys, as an index or a time does."""
        if not self.first_row:
            return False
        try:
            first, last = (self._value(self.key_of(row)) for row in (self.first_row, self.last_row))
            return bool(first <= last < self._value(key) or first > last > self._value(key))
        except (Unreadable, TypeError):
            return False

    def prepend(self, page: "Table") -> None:
        """Take in the page before this one."""
        page.numbers += self.numbers
        self.numbers = page.numbers
        self.first_line, self.first_row = page.first_line, page.first_row
        self.headings |= page.headings


def _lacks_its_key(row: list[str]) -> bool:
    """Whether its first cell is missing. A row of units that starts with a dash is no such row."""
    return is_missing(row[0]) and (any(map(is_number, row)) or row[0].strip()[:1].isalpha())
