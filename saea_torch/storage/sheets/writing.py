"""Tables as the bytes of a file."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from saea_torch.formulation.variables.kinds import Choice
from saea_torch.storage.sheets import workbooks
from saea_torch.storage.sheets.files import Sheet
from saea_torch.storage.text.decoding import decode, encoding_of

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_BYTE_ORDER_MARK = "\ufeff"
_NOTES = re.compile(
    r"(^|,)status_*,error_*,duration_*,source_*(,allowed_*)?(,standing_*)?(,folder_*)?(,id_*)?$"
)


def new_sheet(path: Path, rows: list[list[Any]]) -> bytes:
    """As xlsx or else CSV, by its ending."""
    if (ending := path.suffix.lower()) in (".xls", ".xlsm", ".xlsb", ".ods", ".numbers"):
        raise ValueError(f"A new sheet cannot be an {ending} file. Name one in .xlsx or .csv.")
    if ending == ".xlsx":
        return workbooks.new(rows)
    text = csv_text(rows)
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")  # for Excel


def with_more_rows(data: bytes, sheet: Sheet, rows: list[dict[str, Any]], decimal: str) -> bytes:
    """The file with these rows at the end of the table, in its own columns and conventions."""
    names = {column: name for name, column in sheet.columns.items()}
    cells = [[row.get(names.get(k, "")) for k in range(len(sheet.header))] for row in rows]
    if sheet.tab is not None:
        return workbooks.appended(data, sheet.path, sheet.tab, cells)
    cells = [
        [repr(v).replace(".", decimal) if type(v) is float else v for v in row] for row in cells
    ]
    old, encoding = decode(data).rstrip("\x1a\0"), encoding_of(data)
    end = found[0] if (found := re.search(r"\r\n?|\n", old)) else "\r\n"
    if old[-1:] not in "\r\n":
        old += end
    text = old + csv_text(cells, sheet.delimiter, end)
    has_a_mark = data.decode(encoding, "replace").startswith(_BYTE_ORDER_MARK)
    needs_a_mark = data.isascii() and not text.isascii() and encoding == "utf-8"
    try:
        return (_BYTE_ORDER_MARK + text if has_a_mark or needs_a_mark else text).encode(encoding)
    except UnicodeEncodeError:
        return text.encode("utf-8-sig", "backslashreplace")


def csv_text(rows: Iterable[Iterable[Any]], delimiter: str = ",", line_end: str = "\r\n") -> str:
    """Numbers keep every digit. Text that a spreadsheet would run as a formula gets a leading '."""
    file = io.StringIO()
    table = csv.writer(file, delimiter=delimiter, lineterminator=line_end)
    table.writerows(map(_as_text, row) for row in rows)
    return file.getvalue()


def entry_names(name: str, shape: tuple[int, ...], is_complex: bool = False) -> list[str]:
    """The columns of an output, such as mass, stress[2], field[0][1], or z.real and z.imag."""
    places = ("".join(f"[{k}]" for k in index) for index in itertools.product(*map(range, shape)))
    parts = (".real", ".imag") if is_complex else ("",)
    return [f"{name}{place}{part}" for place in places for part in parts]


def unused_name(name: str, taken: Collection[str]) -> str:
    """For a column of ours, since a variable may be called "y" or "id"."""
    while name in taken:
        name += "_"
    return name


def label_cell(choice: Choice, label: Any) -> Any:
    """With a leading ' if a spreadsheet would turn it into something else."""
    return f"'{label}" if choice._lookup.needs_quoting(label) else label


def is_an_export(data: bytes) -> bool:
    """Whether it has the very form of a history's table, with nothing typed beside that."""
    try:
        header, *rows = csv.reader(io.StringIO(data.decode(), newline=""))
    except (ValueError, csv.Error):
        return False
    if not _NOTES.search(",".join(header)) or any(len(row) != len(header) for row in rows):
        return False
    k = max(k for k, name in enumerate(header) if name.rstrip("_") == "status")
    return all(row[k] == ("failed" if row[k + 1] else "ok") for row in rows)


def _as_text(value: Any) -> Any:
    if isinstance(value, int | float) or value is None:
        return "" if value is None or value != value else value
    text = str(value)
    is_a_number = re.fullmatch(r"-\d+,\d+(e[-+]\d+)?", text)  # with a decimal comma
    return f"'{text}" if text.startswith(FORMULA_STARTS) and not is_a_number else text
