"""xlsx and xlsm files: their cells as a person sees them, and rows added with nothing lost."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from saea_torch._imports import import_extra

# What openpyxl would drop on saving.
_FRAGILE = re.compile(
    r"xl/(drawings/drawing|charts|media|embeddings|threadedComments|slicer|ctrlProps)"
)
_PLAIN = re.compile(
    r"(?!xl/)|xl/(_rels|theme|printerSettings|styles|shared|workbook|worksheets/sheet)"
)


class Percent(float):
    """A cell that is shown as this many percent."""


@dataclass
class Uncached:
    """A formula whose value the file does not hold."""

    formula: str


def is_one(data: bytes) -> bool:
    return data.startswith(b"PK\3\4")


def tables(data: bytes, path: Path, most_rows: int) -> dict[str, list[list[Any]]]:
    """The cells of each tab that is not hidden."""

    def read(data_only: bool) -> dict[str, list[Any]]:
        pages = _loaded(data, read_only=True, data_only=data_only).worksheets
        for page in pages:
            page.reset_dimensions()
        return {
            p.title: list(islice(p.rows, most_rows)) for p in pages if p.sheet_state == "visible"
        }

    import_extra("openpyxl", "sheets")
    try:
        values = read(data_only=True)
        formulas = read(data_only=False) if _holds(data, rb"<(\w+:)?f[ >/]") else values
        return {
            tab: [list(map(_as_shown, *rows)) for rows in zip(cells, formulas[tab], strict=True)]
            for tab, cells in values.items()
        }
    except Exception as error:  # each layer of the format has its own
        raise ValueError(f"{path} cannot be read as an xlsx workbook: {error}") from None


def is_plain(data: bytes) -> bool:
    """Whether it is one tab of values, with no formula, comment, link, macro or picture."""
    parts = [name for name in zipfile.ZipFile(io.BytesIO(data)).namelist() if name[-1] != "/"]
    tabs = sum(name.startswith("xl/worksheets/sheet") for name in parts)
    marks = rb"<(\w+:)?(f|hyperlink|dataValidation|conditionalFormatting|headerFooter)[ >/]"
    return tabs == 1 and all(map(_PLAIN.match, parts)) and not _holds(data, marks)


def new(rows: Iterable[Sequence[Any]]) -> bytes:
    book = import_extra("openpyxl", "sheets").Workbook()
    book.active.freeze_panes = "B2"
    return _with_rows(book, book.active, 1, rows)


def appended(data: bytes, path: Path, tab: str, rows: Iterable[Sequence[Any]]) -> bytes:
    """With these rows below the last one of the tab that holds anything."""
    parts = zipfile.ZipFile(io.BytesIO(data)).namelist()
    if any(map(_FRAGILE.match, parts)) or _holds(data, rb"<(\w+:)?extLst"):
        raise ValueError(
            f"{path} has charts, pictures or other things that would be lost if rows were added. "
            "Choose another file with --sheet."
        )
    has_macros = path.suffix.lower() == ".xlsm" or "xl/vbaProject.bin" in parts
    page = (book := _loaded(data, keep_vba=has_macros, rich_text=True))[tab]
    used = (c.row for row in page.rows for c in row if c.value is not None or c.comment)
    return _with_rows(book, page, max(used) + 1, rows)


def _with_rows(book: Any, page: Any, first: int, rows: Iterable[Sequence[Any]]) -> bytes:
    """Text stays text, and numbers keep every digit."""
    for number, row in enumerate(rows, first):
        for column, value in enumerate(row, 1):
            if type(value) in (int, float):
                page.cell(number, column, value).number_format = "General"
            elif value is not None:
                cell = page.cell(number, column, str(value))
                cell.data_type, cell.number_format = "s", "@"
    book.save(file := io.BytesIO())
    return file.getvalue()


def _loaded(data: bytes, **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions that it does not know
        return import_extra("openpyxl", "sheets").load_workbook(io.BytesIO(data), **options)


def _holds(data: bytes, pattern: bytes) -> bool:
    archive = zipfile.ZipFile(io.BytesIO(data))
    tabs = (name for name in archive.namelist() if re.match(r"xl/worksheets/[^/]+xml", name))
    return any(re.search(pattern, archive.read(name)) for name in tabs)


def _as_shown(cell: Any, formula: Any) -> Any:
    if cell.value is None:  # a formula that gives "" has the type of text
        is_uncached = formula.data_type == "f" and cell.data_type == "n"
        return Uncached(str(formula.value)) if is_uncached else None
    is_number = type(cell.value) in (int, float)
    if is_number and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
        return Percent(f"{cell.value * 100:.15g}")
    return cell.value
