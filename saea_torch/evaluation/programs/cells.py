"""How the lines of a solver's table are split into cells, and what a cell holds."""

import csv
import re
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import partial
from typing import Any

from saea_torch.storage.text.numbers import Style, Unreadable
from saea_torch.storage.text.quantities import TOUCHING

Splitter = Callable[[str], list[str]]

COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])#*|[%!@]+|//)")  # but not Excel's #DIV/0!
_NUMBER = re.compile(r"\s*\(?[-+\u2212]?(?:[.,]?[0-9]|\*\*+\s*$|(?i:nan|inf|infinity)\s*$)")
_MISSING = re.compile(r"(?i)|#?n/?a|n\.[ad]\.|none|null|failed|[-–—]{1,3}")
_TWO_NUMBERS = re.compile(r"[0-9.)][ \t]++[-+(]?[0-9.]")
_WITHIN_A_CELL = re.compile(r" [0-9]+:[0-9:.]+|(?<=[0-9]) (?=[0-9]{3}\b)")  # a time; thousands
_BRACKETS = str.maketrans("()[]", "    ")
_WITH_A_UNIT = re.compile(r"(.*?\S)(?:\s*\[([^\]]*)\]|\s+\(([^)]*)\))")
# With M for the mark and T for thousands: a cell that no other decimal mark explains.
_PROVES_THE_MARK = (
    r'(?m)(?:^|[;\t|"]) *[-+]?'
    r"(?:(?:0|[0-9T]{4,})M[0-9]+|[0-9T]+M(?:[0-9]{1,2}|[0-9]{4,}|[0-9]+[eE][-+]?[0-9]+))"
    r' *(?=[;\t|"]|$)'
)


def splitter_for(line: str, style: Style, width: int | None) -> Splitter:
    """From a table's first row: the first delimiter that leaves no two numbers in one cell."""
    if width:
        return lambda row: [row[k : k + width].strip() for k in range(0, len(row.rstrip()), width)]
    for delimiter in ";|\t," if style.decimal != "," or '"' in line else ";|\t":
        if delimiter in line.strip():
            plain = _WITHIN_A_CELL.sub("", line) if delimiter == ";" or ":" in line else line
            if not any(is_number(c) and _TWO_NUMBERS.search(c) for c in _split(delimiter, plain)):
                return partial(_split, delimiter)
    return by_spaces


def _split(delimiter: str, line: str) -> list[str]:
    if delimiter == "|":
        line = line.strip().strip("|")
    if '"' in line and len(line) < csv.field_size_limit():
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return line.split(delimiter)


def by_spaces(line: str) -> list[str]:
    """A vector in brackets has a cell for each entry."""
    return (line.translate(_BRACKETS) if "(" in line or "[" in line else line).split()


def by_spaces_and_signs(line: str) -> list[str]:
    return by_spaces(TOUCHING.sub(" ", line))


def decimal_marks(text: str) -> set[str]:
    """Those that the cells of this text prove."""
    delimited = "\n".join(line for line in text.split("\n") if re.search(r'[;\t|"]', line))
    proofs = {
        ",": _PROVES_THE_MARK.replace("M", ",").replace("T", "."),
        ".": _PROVES_THE_MARK.replace("M", r"\.").replace("T", ","),
    }
    return {mark for mark in proofs if mark in delimited and re.search(proofs[mark], delimited)}


def header_readings(line: str, split: Splitter) -> Iterator[list[str]]:
    """The ways to split a header into names, which may hold spaces."""
    comment = COMMENT.match(line)
    for text in (line[comment.end() :], line) if comment else (line,):
        delimited = [] if split is by_spaces else split(text)
        with_units = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", text)
        quoted = re.findall(r'"[^"]*"|\S+', text)
        wide = re.split(r"\s{2,}|\t", text.strip())
        for names in (delimited, with_units, quoted, wide):
            yield [name.strip().strip('"').strip() for name in names]


def name_and_unit(header: str) -> tuple[str, str]:
    found = _WITH_A_UNIT.fullmatch(header[:200])
    return (found[1], found[2] or found[3] or "") if found else (header, "")


def column_index(column: int | str, headers: list[str]) -> int | None:
    """From 0. A name must be spelt exactly, with or without its unit."""
    if isinstance(column, int):
        return column - 1
    for names in (headers, [name_and_unit(header)[0] for header in headers]):
        if names.count(column) > 1:
            raise Unreadable(f"two columns are called {column}. Give the number of one.")
        if column in names:
            return names.index(column)
    return None


def parse_date(date: Any) -> float | None:
    """Seconds since 1970, or None if it is no date. One without a zone is taken for UTC."""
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


def is_number(cell: str) -> bool:
    """Whether it starts as one."""
    return bool(_NUMBER.match(cell))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell.strip()))
