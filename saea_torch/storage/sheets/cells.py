"""What a sheet's cells mean. A cell that could mean two things is refused."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from saea_torch._arrays import brief
from saea_torch.formulation.variables.kinds import Choice, index_of
from saea_torch.formulation.variables.space import Space
from saea_torch.storage.sheets.files import Sheet
from saea_torch.storage.sheets.workbooks import Percent, Uncached
from saea_torch.storage.text.numbers import Style, Unreadable, plain_text, read_cell

FAILED = ("failed", "fail", "nan", "error")

_WITH_A_POINT, _WITH_A_COMMA = Style("none"), Style("none", ",")
_MIXED = "Write all of this column in percent, or none."
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.A)  # a decimal mark, or thousands
_MARKED = re.compile(r"[-+]?\d*([.,])\d*([eE][-+]?\d+)?", re.A)


class Cells:
    """Reads numbers by the decimal mark that the sheet's own unambiguous ones show."""

    def __init__(self, sheet: Sheet, numeric: Sequence[str]) -> None:
        self.sheet = sheet
        self._marks = {n: _marks(sheet.cell(row, n) for _, row in sheet.rows) for n in numeric}
        usual = {",": {"."}, ";": {","}, "": set()}.get(sheet.delimiter, set())
        self._usual = set().union(*self._marks.values()) or usual
        # Each looks at a whole column, and is asked for each of its cells.
        self._has_plain_numbers = cache(partial(_has_plain_numbers, sheet))
        self._has_only_shares = cache(partial(_has_only_shares, sheet))

    @property
    def decimal(self) -> str:
        """The mark that new numbers should have."""
        return "," if self._usual == {","} else "."

    def number(self, number: int, row: list[Any], name: str) -> float | None:
        """None for a blank, and NaN for a failure."""
        cell = self.sheet.cell(row, name)
        if type(cell) is Percent and cell > 1 and self._has_only_shares(name):
            raise self.sheet.fault(number, name, f"{cell:g}% stands among shares. {_MIXED}")
        if type(cell) in (int, float, Percent):
            return float(cell)
        if isinstance(cell, Uncached):
            raise self.sheet.fault(
                number,
                name,
                f"the file holds no value for the formula {brief(cell.formula)}. Open it in a "
                "spreadsheet and save it, or type the number.",
            )
        if (text := _tidied(cell)) == "":
            return None
        if text.lower() in FAILED:
            return np.nan
        if text.endswith("%"):
            if self._has_plain_numbers(name):
                raise self.sheet.fault(number, name, f"{text} stands among plain numbers. {_MIXED}")
            text = text[:-1].rstrip()
        if _EITHER.fullmatch(text):
            marks = self._marks[name] or self._usual
            if marks != {text[-4]} and (marks or text[-4] == ","):
                one, other = text.replace(",", ".") + "0", text[:-4] + text[-3:]
                raise self.sheet.fault(number, name, f"{text} is unclear. Write {one} or {other}.")
        try:
            if not isinstance(cell, str):  # a date or a time, which a spreadsheet has made of it
                raise Unreadable
            has_a_decimal_comma = "," in text and _MARKED.fullmatch(text)
            return float(read_cell(text, _WITH_A_COMMA if has_a_decimal_comma else _WITH_A_POINT))
        except (Unreadable, TypeError):  # the second is of a complex number
            text = (
                f"{brief(cell)} is not a number. Write a plain one, or 'failed', or leave it blank."
            )
            raise self.sheet.fault(number, name, text) from None

    def point(self, number: int, row: list[Any], space: Space) -> np.ndarray:
        """(D,), with NaN for a blank."""
        x = np.empty(len(space.names))
        for j, (name, variable) in enumerate(zip(space.names, space.variables, strict=True)):
            if not isinstance(variable, Choice):
                x[j] = np.nan if (value := self.number(number, row, name)) is None else value
                is_a_percentage = variable.unit != "%" and is_in_percent(self.sheet.cell(row, name))
                if is_a_percentage and max(-space.low[j], space.high[j]) <= 1:  # of shares
                    x[j] /= 100
                if math.isinf(x[j]):
                    raise self.sheet.fault(number, name, "a variable must be finite.")
            elif (k := _label_index(variable, cell := self.sheet.cell(row, name))) >= 0:
                x[j] = k
            elif cell == "":
                x[j] = np.nan
            else:
                labels = brief(list(variable.labels))
                raise self.sheet.fault(number, name, f"{brief(cell)} is none of {labels}.")
        return x


def is_in_percent(cell: Any) -> bool:
    return type(cell) is Percent or str(cell).endswith("%")


def _has_plain_numbers(sheet: Sheet, name: str) -> bool:
    """Beside those, a percentage could be meant as a share."""
    return any(_tidied(sheet.cell(row, name))[-1:].isdigit() for _, row in sheet.rows)


def _has_only_shares(sheet: Sheet, name: str) -> bool:
    cells = (sheet.cell(row, name) for _, row in sheet.rows)
    return 0 < max((abs(cell) for cell in cells if type(cell) in (int, float)), default=0) < 1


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
    return plain_text(str(cell)).removeprefix("'")


def _marks(cells: Iterable[Any]) -> set[str]:
    texts = (_tidied(cell).rstrip("% ") for cell in cells if isinstance(cell, str))
    clear = (_MARKED.fullmatch(text) for text in texts if not _EITHER.fullmatch(text))
    return {found[1] for found in clear if found}
