"""How the lines of a solver's table are cut into cells, and what a cell says."""

import csv
import math
import re
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any

from saea_torch.storage.text.numbers import Style, Unreadable, read_cell
from saea_torch.storage.text.quantities import TOUCHING

Cutter = Callable[[str], list[str]]

COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])#*|[%!@]+|//)")  # but not Excel's #DIV/0!
_NUMBER = re.compile(r"\s*\(?[-+\u2212]?(?:[.,]?[0-9]|\*\*+\s*$|(?i:nan|inf|infinity)\s*$)")
_MISSING = re.compile(r"(?i)\s*(?:|#?n/?a|n\.[ad]\.|none|null|failed|[-–—]{1,3})\s*")
_TWO_NUMBERS = re.compile(r"[0-9.)][ \t]++[-+(]?[0-9.]")
_WITHIN_A_CELL = re.compile(r" [0-9]+:[0-9:.]+|(?<=[0-9]) (?=[0-9]{3}\b)")  # a time; thousands
_BRACKETS = str.maketrans("()[]", "    ")
_WITH_A_UNIT = re.compile(r"(.*?\S)(?:\s*\[([^\]]*)\]|\s+\(([^)]*)\))")
# With M for the mark and T for thousands: a cell that no other decimal mark explains.
_CLEAR = (
    r'(?m)(?:^|[;\t|"]) *[-+]?'
    r"(?:(?:0|[0-9T]{4,})M[0-9]+|[0-9T]+M(?:[0-9]{1,2}|[0-9]{4,}|[0-9]+[eE][-+]?[0-9]+))"
    r' *(?=[;\t|"]|$)'
)


def cutter_for(line: str, style: Style, width: int | None) -> Cutter:
    """From a table's first row."""
    if width:
        return lambda row: [row[k : k + width].strip() for k in range(0, len(row.rstrip()), width)]
    for mark in ";|\t" + "," * (style.decimal != "," or '"' in line):
        cut = _by(mark)
        plain = _WITHIN_A_CELL.sub("", line) if mark == ";" or ":" in line else line
        if mark in line.strip() and not any(map(_is_two_numbers, cut(plain))):
            return cut
    return by_spaces


def by_spaces(line: str) -> list[str]:
    """A vector in brackets has a cell for each entry."""
    return (line.translate(_BRACKETS) if "(" in line or "[" in line else line).split()


def pulled_apart(line: str) -> list[str]:
    return by_spaces(TOUCHING.sub(" ", line))


def _by(mark: str) -> Cutter:
    def cut(line: str) -> list[str]:
        line = line.strip().strip("|") if mark == "|" else line
        if '"' in line and len(line) < csv.field_size_limit():
            return next(csv.reader([line], delimiter=mark, skipinitialspace=True))
        return line.split(mark)

    return cut


def _is_two_numbers(cell: str) -> bool:
    return is_a_number(cell) and bool(_TWO_NUMBERS.search(cell))


def marks_in(text: str) -> set[str]:
    """The decimal marks that the cells of this text prove."""
    parted = "\n".join(line for line in text.split("\n") if re.search(r'[;\t|"]', line))
    forms = {
        ",": _CLEAR.replace("M", ",").replace("T", "."),
        ".": _CLEAR.replace("M", r"\.").replace("T", ","),
    }
    return {mark for mark, form in forms.items() if mark in parted and re.search(form, parted)}


def names_in(line: str, cut: Cutter) -> Iterator[list[str]]:
    """The ways to read a header, whose names may hold spaces."""
    for text in dict.fromkeys(
        [line[found.end() :] if (found := COMMENT.match(line)) else line, line]
    ):
        quoted = re.findall(r'"[^"]*"|\S+', text)
        with_units = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", text)
        wide = re.split(r"\s{2,}|\t", text.strip())
        for names in ([] if cut is by_spaces else cut(text), with_units, quoted, wide):
            yield [name.strip().strip('"').strip() for name in names]


def name_and_unit(header: str) -> tuple[str, str]:
    found = _WITH_A_UNIT.fullmatch(header[:200])
    return (found[1], found[2] or found[3] or "") if found else (header, "")


def place_of(name: str, headers: list[str]) -> int | None:
    """By its very spelling, with or without its unit."""
    for among in (headers, [name_and_unit(header)[0] for header in headers]):
        if among.count(name) > 1:
            raise Unreadable(f"two columns are called {name}. Give the number of one.")
        if name in among:
            return among.index(name)
    return None


def value_of(cell: str, style: Style) -> Any:
    return math.nan if is_missing(cell) else read_cell(cell.strip().removesuffix(","), style)


def seconds_of(date: Any) -> float | None:
    """Since 1970, if it is a date. One without a zone is taken for UTC."""
    text = re.sub(r"^([0-9]{4})/([0-9]{2})/", r"\1-\2-", str(date).strip())
    text = re.sub(r"^([0-9]{2})\.([0-9]{2})\.([0-9]{4})", r"\3-\2-\1", text)
    if re.match(r"[0-9]{1,2}/[0-9]{1,2}/[0-9]{2}", text):
        raise Unreadable(f"{text} may start with the day or the month. Write it as 2024-12-31.")
    if not re.match(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", text):
        return None
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise Unreadable(f"{text[:40]} is no date. Write it as 2024-12-31 23:59.") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def is_a_number(cell: str) -> bool:
    """Whether it starts as one."""
    return bool(_NUMBER.match(cell))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell.strip()))
