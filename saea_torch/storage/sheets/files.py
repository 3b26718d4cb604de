"""From a file to its tables, as rows of cells."""

import bisect
import csv
import io
import os
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from saea_torch.storage.sheets import workbooks
from saea_torch.storage.text.decoding import decode

MAX_ROWS, MAX_BYTES = 200_000, 200 * 2**20
_DELIMITERS = ",;\t|"
_UNIT = re.compile(r"(.*?\S)\s*[(\[](?!\s*[0-9, ]+[)\]])[^)\]]+[)\]]")  # but not an index
_TITLE_ROWS = 50  # within which the header must come


class Sheet(NamedTuple):
    """One table."""

    path: Path
    tab: str | None  # in a workbook
    delimiter: str  # "" in a workbook
    header: list[Any]
    columns: dict[str, int]  # of the wanted names that it has
    rows: list[tuple[int, list[Any]]]  # below the header, each with its number in the file
    has_title: bool

    @property
    def has_notes(self) -> bool:
        """Whether it holds anything outside the wanted columns."""
        ours, rows = set(self.columns.values()), [self.header, *(row for _, row in self.rows)]
        return self.has_title or any(
            folded(cell) for row in rows for k, cell in enumerate(row) if k not in ours
        )

    def cell(self, row: list[Any], name: str) -> Any:
        """Text without its margins, or a workbook's own value. "" if it is blank or absent."""
        k = self.columns.get(name, len(row))
        value = row[k] if k < len(row) and row[k] is not None else ""
        return value.strip() if isinstance(value, str) else value

    def row(self, number: int) -> list[Any]:
        return self.rows[bisect.bisect_left(self.rows, number, key=lambda row: row[0])][1]

    def fault(self, number: int, name: str, text: str) -> ValueError:
        tab = f", tab {self.tab}" if self.tab else ""
        return ValueError(f"{self.path}{tab}, row {number}, column {name}: {text}")


def read_sheets(path: str | os.PathLike[str], wanted: Sequence[str]) -> list[Sheet]:
    """The tables with any of the wanted names, in any order or letter case; the fullest first."""
    path = Path(path).expanduser()
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_BYTES // 2**20} MB.")
    data = path.read_bytes()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted workbook. Save it as xlsx or CSV.")
    tables: dict[Any, list[list[Any]]]
    if workbooks.is_one(data):
        delimiter, tables = "", workbooks.tables(data, path, MAX_ROWS + 2)
    else:
        try:
            delimiter, rows = _text_rows(decode(data), wanted, path)
        except csv.Error as error:
            raise ValueError(f"{path} cannot be read as a table: {error}.") from None
        tables = {None: rows}
    sheets = [
        _sheet(path, tab, delimiter, rows, wanted)
        for tab, rows in tables.items()
        if _header(rows, wanted)[0]
    ]
    if not sheets:
        raise ValueError(f"{path} has no header with the columns {', '.join(wanted[:8])}.")
    return sorted(sheets, key=lambda sheet: -len(sheet.columns))


def folded(cell: Any) -> str:
    return "" if cell is None else " ".join(str(cell).replace("_", " ").split()).casefold()


def _sheet(
    path: Path, tab: str | None, delimiter: str, rows: list[list[Any]], wanted: Sequence[str]
) -> Sheet:
    _check_length(len(rows) - 1, path)
    _, start = _header(rows, wanted)
    header = rows[start]
    columns = _columns(header, wanted)
    for name, places in columns.items():
        if len(places) > 1:
            raise ValueError(f"{path} has the column {name} twice.")
    body = [
        (number, row)
        for number, row in enumerate(rows[start + 1 :], start + 2)
        if any(map(folded, row)) and row != header
    ]
    if delimiter == ",":
        _refuse_decimal_commas(path, header, body)
    has_title = any(folded(cell) for row in rows[:start] for cell in row)
    places_by_name = {name: places[0] for name, places in columns.items()}
    return Sheet(path, tab, delimiter, header, places_by_name, body, has_title)


def _refuse_decimal_commas(
    path: Path, header: list[Any], body: list[tuple[int, list[Any]]]
) -> None:
    width = max(k for k, cell in enumerate(header) if folded(cell)) + 1
    for number, row in body:
        if any(map(folded, row[len(header) :])) and re.fullmatch(r"\d+", row[width].strip()):
            raise ValueError(
                f"{path}, row {number}: it has more cells than the header, as when a number "
                "has a decimal comma. Write a point, or put the number in quotes."
            )


def _text_rows(text: str, wanted: Sequence[str], path: Path) -> tuple[str, list[list[Any]]]:
    def rows(delimiter: str) -> Any:
        lines = io.StringIO(text.rstrip("\x1a\0"), newline="")
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)

    _check_length(max(text.count("\n"), text.count("\r")), path)
    delimiter = max(
        _DELIMITERS, key=lambda d: _header(list(islice(rows(d), _TITLE_ROWS)), wanted)[0]
    )
    return delimiter, list(rows(delimiter))


def _check_length(rows: int, path: Path) -> None:
    if rows > MAX_ROWS:
        raise ValueError(f"{path} has more rows than the limit of {MAX_ROWS:,}.")


def _header(rows: list[list[Any]], wanted: Sequence[str]) -> tuple[int, int]:
    """How many of the names the best of the first rows has, and which row that is."""
    counts = [len(_columns(row, wanted)) for row in rows[:_TITLE_ROWS]] or [0]
    return max(counts), counts.index(max(counts))


def _columns(header: list[Any], wanted: Sequence[str]) -> dict[str, list[int]]:
    """Letter case counts only between names that differ in nothing else.

    A header with a unit, `drag (N)`, serves if there is none without.
    """
    exact, alike = set(wanted), {folded(name): name for name in wanted}
    plain, with_a_unit = dict[str, list[int]](), dict[str, list[int]]()
    for k, cell in enumerate(header):
        text = "" if cell is None else str(cell).strip().removeprefix("'")
        found = plain
        if folded(text) not in alike and (parts := _UNIT.fullmatch(text[:200])):
            text, found = parts[1], with_a_unit
        if text and (name := text if text in exact else alike.get(folded(text))):
            found.setdefault(name, []).append(k)
    return with_a_unit | plain
