"""One table of a solver: the form of its rows, and the numbers that are wanted of them."""

import re
from enum import IntEnum
from typing import TYPE_CHECKING, Any

import numpy as np

from saea_torch._arrays import brief
from saea_torch.evaluation.programs import cells
from saea_torch.evaluation.programs.cells import by_spaces, is_a_number, is_missing
from saea_torch.storage.text.numbers import Style, Unreadable, converted

if TYPE_CHECKING:
    from saea_torch.evaluation.programs.sources import Source

_QUOTED = 6  # words of a line, in a pattern for it
_TOTAL = re.compile(r"(?i)\W*+(?:(?:sub|grand )?totals?|sum)\W*$")
_STATISTIC = re.compile(
    r"(?i)\W*+(?:total\b.*|(?:over)?all|mean|average|avg|rms|std|m(?:ax|in)(?:imum)?)\W*$"
)
_CORNER = re.compile(r"(?i)\W*+(?:min|max|typ|nom)")  # then min and max are rows like any other
_FOOTER = re.compile(r"(?i)\W*+(?:total|sum|mean|average|max|min|rms|std|step|case|time)|.*[=:]")


class Gap(IntEnum):
    """What has come since the last row."""

    NOTHING, DECORATION, TEXT = 0, 1, 2


def form_of(line: str) -> str:
    """What a heading has in common with its repeat on another page."""
    return re.sub(r"[0-9]+", "0", re.sub(" +", " ", line.strip()))


def pattern_for(*lines: str) -> str:
    """For these lines and their like. One of bare numbers could be a row, so it has no like."""

    def pattern(line: str) -> str:
        if not re.search(r"[^\W\d]{2}", line):
            return r"\s+".join(map(re.escape, line.split()[:_QUOTED]))
        words = (re.sub("[0-9]+", r"\\d+", re.escape(word)) for word in line.split()[:_QUOTED])
        return r"\s+".join(words).replace("'", ".")

    if lines[0].startswith("\t"):
        return r"^\t"
    ends = (r"\s*$" if len(line.split()) <= _QUOTED else "" for line in lines)
    return "|".join({rf"^\s*{pattern(s)}{end}": None for s, end in zip(lines, ends, strict=True)})


class Table:
    """A row with all the wanted numbers sets the form of the others."""

    def __init__(
        self, cut: cells.Cutter, own: list[str], places: list[int], source: "Source", style: Style
    ) -> None:
        self.cut, self.size, self._source, self._style = cut, len(own), source, style
        self._wanted = places[: len(source.columns)]
        labels = [label for _, label in source.where]
        self._labels = dict(zip(places[len(source.columns) :], labels, strict=True))
        self._numeric = [k for k, cell in enumerate(own) if is_a_number(cell)]
        self._least = 1 + max(*places, *self._numeric)  # cells; a remark at the end may be left out
        self._is_numbered = is_a_number(own[0])
        self._is_named = any(isinstance(column, str) for column in source.columns)
        self._has_colons = own[0].endswith((":", "="))
        self.unit_place: int | None = None  # of a column that gives each row's unit
        self._is_plain = self._is_numbered and style.decimal != "," and not source.where
        self.numbers: list[Any] = []
        self.lines, self.first, self.last = (0, 0), "", ""
        self.unit, self.has_dates = "", False
        self.headings: set[str] = set()  # their forms

    @property
    def values(self) -> np.ndarray:
        """(rows, columns)."""
        return np.reshape(self.numbers, (-1, len(self._wanted)))

    def cells_of(self, line: str) -> list[str]:
        own = self.cut(line)
        if len(own) != self.size and self.cut is by_spaces:
            own = cells.pulled_apart(line)
        if len(own) >= self._least and not "".join(own[self.size :]).strip():
            return [*own, *[""] * self.size][: self.size]
        return own

    def is_meant_as_a_row(self, line: str, own: list[str], gap: Gap) -> bool:
        """Even as a broken one. The further from the last row, the more it must look like one."""
        count, fits = sum(map(is_a_number, own)), len(own) == self.size
        is_filled = fits and all(is_a_number(own[k]) or is_missing(own[k]) for k in self._wanted)
        if not self._is_numbered:
            if not own or "=" in own or own[0].endswith((":", "=")) > self._has_colons:
                return False
            if _TOTAL.match(own[0]) and not self._labels:
                return False
            if is_filled or gap is Gap.TEXT:
                return is_filled
            if gap is Gap.NOTHING:
                return fits or (count > 0 and ":" not in line)
            return count > 0 if fits else (count >= len(self._numeric) and ":" not in line)
        if not own or not (is_a_number(own[0]) or (is_filled and self._lacks_its_key(own))):
            return fits and gap < Gap.TEXT and 2 * count >= self.size and not _FOOTER.match(line)
        starts_alike = all(is_a_number(own[k]) for k in self._numeric if k < len(own))
        is_flagged = starts_alike and len(own) > max(self.size, count) and self.size > 1
        if gap is Gap.NOTHING or is_flagged or (fits and (is_filled or 2 * count >= self.size)):
            return True
        is_cut = count == len(own) < self.size and bool(self.first) and self.counts_on_with(own)
        return is_cut or (gap is Gap.DECORATION and 2 * count > len(own))

    def _lacks_its_key(self, own: list[str]) -> bool:
        """As opposed to a row of units that starts with a dash."""
        return is_missing(own[0]) and (any(map(is_a_number, own)) or own[0].strip()[:1].isalpha())

    def is_a_first_row(self, line: str, own: list[str], gap: Gap) -> bool:
        """Of a line above the row that set the form, where titles and units stand too."""
        if self._is_numbered:
            has_a_key = bool(own) and (is_a_number(own[0]) or self._lacks_its_key(own))
            return has_a_key and self.is_meant_as_a_row(line, own, gap)
        is_blank = not any(map(is_a_number, own)) and re.search(r"[(\[]|\s-(?!\S)", line)
        return not is_blank and self.is_meant_as_a_row(line, own, Gap.TEXT)

    def unit_in(self, own: list[str]) -> str:
        """Of the wanted columns, if these are the cells of a row of units."""
        places = self._wanted[bool(self._source.along) :] if len(own) == self.size else []
        return ", ".join(dict.fromkeys(own[k].strip(" []()-") for k in places))

    def add_quickly(self, number: int, line: str) -> bool:
        """A row of plain numbers."""
        if (
            self.unit_place
            or not self._is_plain
            or len(own := self.cut(line)) != self.size
            or "_" in line
        ):
            return False
        try:
            found = {k: float(own[k]) for k in self._numeric}
            self.numbers += [found[k] for k in self._wanted]
        except (ValueError, KeyError):
            return False
        self.lines, self.last = (self.lines[0], number), line
        return True

    def add(self, number: int, line: str, own: list[str]) -> None:
        advice = f" If it is no row, set skip = '{pattern_for(line)}'."
        if self.first and self.lines[0] == self.lines[1] and not self._is_named:
            advice += f" If the line above is none, set skip = '{pattern_for(self.first)}'."
            if is_a_number(own[0]) and not self._is_numbered:
                raise Unreadable(f"it starts with a number, and the row above with a word.{advice}")
        if len(own) != self.size:
            raise Unreadable(f"it has {len(own)} cells, and the other rows {self.size}.{advice}")
        for k in self._numeric if self.cut is by_spaces else [0] * self._is_numbered:
            if not (is_a_number(own[k]) or is_missing(own[k])):
                raise Unreadable(f"{brief(own[k])} stands where other rows have a number.{advice}")
        if self._is_numbered and line.startswith("\t") and not own[0]:
            raise Unreadable(f"it lacks the first cell, as the rest of a record does.{advice}")
        if (
            self.first
            and _STATISTIC.match(own[0])
            and not (self._labels or _CORNER.match(self.first))
        ):
            raise Unreadable(f"it may sum up the rows above it.{advice}")
        if all(self._has_label(own[k].strip(), label) for k, label in self._labels.items()):
            wanted = [own[k] for k in self._wanted]
            if self._source.along and (date := cells.seconds_of(wanted[0])) is not None:
                self.numbers.append(date)
                self.has_dates, wanted = True, wanted[1:]
            self.numbers += [cells.value_of(cell, self._style) for cell in wanted]
            if self.unit_place:
                unit = own[self.unit_place].strip()
                self.unit = self.unit or unit
                if (value := converted(self.numbers[-1], unit, self.unit)) is not None:
                    self.numbers[-1] = value
        self.lines = (self.lines[0] or number, number)
        self.first, self.last = self.first or line.strip(), line

    def _has_label(self, cell: str, label: Any) -> bool:
        return label == (cell if isinstance(label, str) else cells.value_of(cell, self._style))

    def is_a_header(self, line: str) -> bool:
        """Whether it has a word for each column, and starts as one of the headings does."""

        def first_names(text: str) -> set[str]:
            ways = (own for own in cells.names_in(text, self.cut) if len(own) == self.size)
            return {own[0] for own in ways if all(own[1:]) and not any(map(is_a_number, own))}

        own = first_names(form_of(line))
        return bool(own) and any(own & first_names(heading) for heading in self.headings)

    def restarts_with(self, own: list[str]) -> bool:
        """Whether its first cell is that of the first row, as in another table of these nodes."""
        first, last = (self.cells_of(line)[0].strip() for line in (self.first, self.last))
        return own[0].strip() == first and (first != last or self.lines[0] == self.lines[1])

    def counts_on_with(self, own: list[str]) -> bool:
        """Whether its first cell goes on from those of the table, as an index or a time does."""
        keys = self.cells_of(self.first)[0], self.cells_of(self.last)[0], own[0]
        try:
            first, last, new = (cells.value_of(key, self._style) for key in keys)
            return bool(first <= last < new or first > last > new)
        except (Unreadable, TypeError):
            return False
