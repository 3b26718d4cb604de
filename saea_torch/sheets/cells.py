"""What a sheet's cells mean. A cell that could mean two things is refused."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from saea_torch._arrays import brief
from saea_torch.sheets.files import Sheet
from saea_torch.statement.space import Space
from saea_torch.statement.variables import Choice, index_of

FAILED = ("failed", "fail", "nan", "error")

_PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|[-+]?inf(inity)?", re.I | re.A)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.A)  # a decimal mark, or thousands
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([ '’.,])\d{3}(?:\2\d{3})*)(?!\2)([.,]\d+)?", re.A)


class Cells:
    """Reads numbers by the decimal mark that the sheet's own unambiguous ones show."""

    def __init__(self, sheet: Sheet, numeric: Sequence[str]) -> None:
        self.sheet = sheet
        self._marks = {n: _marks(sheet.cell(row, n) for _, row in sheet.rows) for n in numeric}
        usual = {",": {"."}, ";": {","}, "": set()}.get(sheet.delimiter, set())
        self._usual = set().union(*self._marks.values()) or usual

    def number(self, number: int, row: list[Any], name: str) -> float | None:
        """None for a blank, and NaN for a failure."""
        cell = self.sheet.cell(row, name)
        if type(cell) in (int, float):
            return float(cell)
        if (text := _tidied(cell)) == "":
            return None
        if text.lower() in FAILED:
            return np.nan
        if _EITHER.fullmatch(text):
            marks = self._marks[name] or self._usual
            if marks != {text[-4]} and (marks or text[-4] == ","):
                one, other = text.replace(",", ".") + "0", text[:-4] + text[-3:]
                raise self.sheet.fault(number, name, f"{text} is unclear. Write {one} or {other}.")
        if _PLAIN.fullmatch(text):
            return float(text.replace(",", "."))
        if grouped := _GROUPED.fullmatch(text):
            return float(grouped[1].replace(grouped[2], "") + (grouped[3] or "").replace(",", "."))
        raise self.sheet.fault(
            number,
            name,
            f"{brief(cell)} is not a number. Write a plain one, or 'failed', or leave it blank.",
        )

    def point(self, number: int, row: list[Any], space: Space) -> np.ndarray:
        """(D,), with NaN for a blank."""
        x = np.empty(len(space.names))
        for j, (name, variable) in enumerate(zip(space.names, space.variables, strict=True)):
            if not isinstance(variable, Choice):
                x[j] = np.nan if (value := self.number(number, row, name)) is None else value
                if np.isinf(x[j]):
                    raise self.sheet.fault(number, name, "a variable must be finite.")
            elif (k := _label_index(variable, cell := self.sheet.cell(row, name))) >= 0:
                x[j] = k
            elif cell == "":
                x[j] = np.nan
            else:
                labels = brief(list(variable.labels))
                raise self.sheet.fault(number, name, f"{brief(cell)} is none of {labels}.")
        return x


def _label_index(choice: Choice, cell: Any) -> int:
    if (found := index_of(choice, cell)) >= 0 or not isinstance(cell, str):
        return found
    if re.fullmatch(r"[-+]?\d+,\d+", cell):
        return index_of(choice, cell.replace(",", "."))
    typed = _folded(cell.removeprefix("'"))
    alike = [k for k, own in enumerate(choice.labels) if _folded(own) == typed]
    return alike[0] if len(alike) == 1 else -1


def _folded(label: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(label)).split()).casefold()


def _tidied(cell: Any) -> str:
    text = str(cell)
    if not text.isascii():
        text = re.sub("[\u00a0\u202f\u2009]", " ", re.sub("[\u2212\u2013]", "-", text))
    return text.strip().removeprefix("'")


def _marks(cells: Iterable[Any]) -> set[str]:
    texts = (_tidied(cell) for cell in cells if isinstance(cell, str))
    clear = (text for text in texts if _PLAIN.fullmatch(text) and not _EITHER.fullmatch(text))
    return {mark for text in clear for mark in ".," if mark in text}
