"""From a file to rows of cells, and back."""

import codecs
import csv
import io
import os
import re
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from saea_torch._imports import import_extra

MAX_ROWS, MAX_BYTES = 200_000, 200 * 2**20
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

_DELIMITERS = ",;\t|"
_TITLE_ROWS = 50  # within which the header must come


class Sheet(NamedTuple):
    path: Path
    columns: dict[str, int]  # of the wanted names that it has
    rows: list[tuple[int, list[Any]]]  # below the header, each with its number in the file
    delimiter: str  # "" in a workbook

    def cell(self, row: list[Any], name: str) -> Any:
        """Text without its margins, or a workbook's own value. "" if it is blank or absent."""
        k = self.columns.get(name, len(row))
        value = row[k] if k < len(row) and row[k] is not None else ""
        return value.strip() if isinstance(value, str) else value

    def fault(self, number: int, name: str, text: str) -> ValueError:
        return ValueError(f"{self.path}, row {number}, column {name}: {text}")


def read_sheet(path: str | os.PathLike[str], wanted: Sequence[str]) -> Sheet:
    """The table whose header has most of the wanted names, in any order or letter case."""
    path = Path(path).expanduser()
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_BYTES // 2**20} MB.")
    data = path.read_bytes()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted workbook. Save it as xlsx or CSV.")
    try:
        if data.startswith(b"PK\3\4"):
            delimiter, rows = "", _workbook_rows(data, wanted, path)
        else:
            delimiter, rows = _text_rows(decoded(data), wanted, path)
        count, start = _header(rows, wanted)
    except csv.Error as error:
        raise ValueError(f"{path} cannot be read as a table: {error}.") from None
    if not count:
        raise ValueError(f"{path} has no header with the columns {', '.join(wanted[:8])}.")
    header, columns = rows[start], _columns(rows[start], wanted)
    for name, places in columns.items():
        if len(places) > 1:
            raise ValueError(f"{path} has the column {name} twice.")
    body = [
        (number, row)
        for number, row in enumerate(rows[start + 1 :], start + 2)
        if any(map(_folded, row)) and row != header
    ]
    width = max(k for k, cell in enumerate(header) if _folded(cell)) + 1
    for number, row in body if delimiter == "," else ():
        if any(map(_folded, row[len(header) :])) and re.fullmatch(r"\d+", row[width].strip()):
            raise ValueError(
                f"{path}, row {number}: it has more cells than the header, as when a number "
                "has a decimal comma. Write a point, or put the number in quotes."
            )
    return Sheet(path, {name: places[0] for name, places in columns.items()}, body, delimiter)


def write_sheet(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """As xlsx or else CSV, by its ending. Text stays text, and numbers keep every digit."""
    if path.suffix.lower() != ".xlsx":
        with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
            plain = [list(map(as_text, row)) for row in rows]
            file.write("\ufeff" * (not str(plain).isascii()))  # or Excel would garble it
            csv.writer(file).writerows(plain)
        return
    book = import_extra("openpyxl", "sheets").Workbook()
    for row in rows:
        book.active.append([v if type(v) in (int, float) or v is None else str(v) for v in row])
    for cell in (cell for row in book.active.iter_rows() for cell in row):
        if isinstance(cell.value, str):
            cell.data_type, cell.number_format = "s", "@"
    book.active.freeze_panes = "B2"
    book.save(path)


def as_text(value: Any) -> Any:
    """For a CSV file. Text that a spreadsheet would run as a formula gets a leading '."""
    if isinstance(value, int | float) or value is None:
        return "" if value is None or value != value else value
    return f"'{value}" if str(value).startswith(FORMULA_STARTS) else str(value)


def decoded(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if data[:400].count(0) > len(data[:400]) // 4:
        is_little = data[1:400:2].count(0) > data[:400:2].count(0)
        return data.decode("utf-16-le" if is_little else "utf-16-be", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def _text_rows(text: str, wanted: Sequence[str], path: Path) -> tuple[str, list[list[Any]]]:
    def rows(delimiter: str) -> Any:
        lines = io.StringIO(text.rstrip("\x1a\0"), newline="")
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)

    _check_length(max(text.count("\n"), text.count("\r")), path)
    delimiter = max(
        _DELIMITERS, key=lambda d: _header(list(islice(rows(d), _TITLE_ROWS)), wanted)[0]
    )
    return delimiter, list(rows(delimiter))


def _workbook_rows(data: bytes, wanted: Sequence[str], path: Path) -> list[list[Any]]:
    openpyxl = import_extra("openpyxl", "sheets")
    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()
        tables = [list(map(list, islice(page.values, MAX_ROWS + 2))) for page in book.worksheets]
    except Exception as error:  # each layer of the format has its own
        raise ValueError(f"{path} cannot be read as an xlsx workbook: {error}") from None
    counts = [_header(table, wanted)[0] for table in tables]
    if counts.count(max(counts)) > 1 and max(counts):
        raise ValueError(f"{path} has this table on several of its sheets. Keep one.")
    rows = tables[counts.index(max(counts))]
    _check_length(len(rows) - 1, path)
    return rows


def _check_length(rows: int, path: Path) -> None:
    if rows > MAX_ROWS:
        raise ValueError(f"{path} has more rows than the limit of {MAX_ROWS:,}.")


def _header(rows: list[list[Any]], wanted: Sequence[str]) -> tuple[int, int]:
    """How many of the names the best of the first rows has, and which row that is."""
    counts = [len(_columns(row, wanted)) for row in rows[:_TITLE_ROWS]] or [0]
    return max(counts), counts.index(max(counts))


def _columns(header: list[Any], wanted: Sequence[str]) -> dict[str, list[int]]:
    """Letter case counts only between names that differ in nothing else."""
    exact, folded, found = set(wanted), {_folded(n): n for n in wanted}, dict[str, list[int]]()
    for k, cell in enumerate(header):
        text = str(cell).strip().removeprefix("'")
        if cell is not None and (name := text if text in exact else folded.get(_folded(text))):
            found.setdefault(name, []).append(k)
    return found


def _folded(cell: Any) -> str:
    return "" if cell is None else " ".join(str(cell).replace("_", " ").split()).casefold()
