"""A sheet's rows as points with their results."""

import os
from typing import Any, NamedTuple

import numpy as np

from saea_torch.sheets.cells import Cells
from saea_torch.sheets.files import Sheet, read_sheet
from saea_torch.statement.figures import FIT, TRACK
from saea_torch.statement.outputs import Goal
from saea_torch.statement.space import Space

MODELS = "fine", "coarse"

_WITHDRAWN = "withdrawn"


class Row(NamedTuple):
    number: int  # in the file
    id: int | None
    x: np.ndarray  # (D,), with NaN for a blank
    values: dict[str, float | None]  # by column; None for a blank
    is_withdrawn: bool = False
    is_coarse: bool = False


class Layout(NamedTuple):
    """The columns of a problem's sheet."""

    space: Space
    goal: Goal
    has_two_models: bool = False

    @property
    def keys(self) -> list[str]:
        """The columns that say which evaluation a row is."""
        model = self._unused("model", [*self.space.names, *self.outputs])
        return [self.id, model][: 1 + self.has_two_models]

    @property
    def id(self) -> str:
        return self._unused("id", [*self.space.names, *self.outputs])

    @property
    def outputs(self) -> dict[str, bool]:
        """Their columns, and whether each is needed. A series has a column for each value."""
        if not self.goal.figures:
            names = map(self.goal.name_of_returned, range(self.goal.returns))
            return {self._unused(name, self.space.names): True for name in names}
        return {
            column: figure.role != TRACK
            for figure in self.goal.figures
            for column in self._columns_of(figure)
        }

    def read(self, path: str | os.PathLike[str]) -> tuple[Sheet, list[Row]]:
        names, outputs = self.space.names, self.outputs
        sheet = read_sheet(path, [*self.keys, *names, *outputs])
        require_columns(sheet, self.keys[1:])
        continuous = [name for j, name in enumerate(names) if not self.space.categorical[j]]
        cells, rows = Cells(sheet, [*continuous, *outputs]), []
        for number, row in sheet.rows:
            if not any(sheet.cell(row, name) != "" for name in sheet.columns):
                continue  # it has only a note
            gone = [n for n in outputs if str(sheet.cell(row, n)).lower() == _WITHDRAWN]
            values = {n: None if gone else cells.number(number, row, n) for n in outputs}
            x = cells.point(number, row, self.space)
            model = str(sheet.cell(row, self.keys[1])).lower() if self.has_two_models else MODELS[0]
            if model not in MODELS:
                raise sheet.fault(number, self.keys[1], "write fine or coarse.")
            own = _id(sheet, number, row, self.id)
            rows.append(Row(number, own, x, values, bool(gone), model == MODELS[1]))
        return sheet, rows

    def is_complete(self, row: Row) -> bool:
        """Whether it has every output that is needed, or has failed."""
        needed = [row.values[name] for name, is_needed in self.outputs.items() if is_needed]
        return None not in needed or any(value != value for value in needed)

    def result(self, row: Row) -> Any:
        """As the function would have returned it."""
        if not self.goal.figures:
            return np.array(list(row.values.values()), dtype=float)
        return {
            figure.name: np.array([row.values[c] for c in self._columns_of(figure)], dtype=float)
            for figure in self.goal.figures
        }

    @staticmethod
    def _columns_of(figure: Any) -> list[str]:
        if figure.role != FIT:
            return [figure.name]
        return [f"{figure.name}[{k}]" for k in range(len(figure.data))]

    @staticmethod
    def _unused(name: str, taken: list[str]) -> str:
        while name in taken:
            name += "_"
        return name


def earlier_data(
    path: str | os.PathLike[str], space: Space, goal: Goal
) -> list[tuple[np.ndarray, Any]]:
    """Each point of a sheet, with its result, or with None if it is yet to be evaluated."""
    sheet, rows = (layout := Layout(space, goal)).read(path)
    require_columns(sheet, space.names)
    if sheet.columns.keys() & layout.outputs.keys():
        require_columns(sheet, [name for name, is_needed in layout.outputs.items() if is_needed])
    for row in rows:
        require_values(sheet, row, space)
    return [
        (row.x, layout.result(row) if set(row.values.values()) != {None} else None)
        for row in rows
        if not row.is_withdrawn
    ]


def require_columns(sheet: Sheet, names: list[str]) -> None:
    if missing := [name for name in names if name not in sheet.columns]:
        raise ValueError(f"{sheet.path} has no column {missing[0]}.")


def require_values(sheet: Sheet, row: Row, space: Space) -> None:
    for j in np.flatnonzero(~np.isfinite(row.x) & ~space.absent(row.x)):
        raise sheet.fault(row.number, space.names[j], "this variable needs a value.")


def _id(sheet: Sheet, number: int, row: list[Any], column: str) -> int | None:
    whole, _, rest = str(sheet.cell(row, column)).replace(",", ".").removeprefix("'").partition(".")
    if not (whole or rest):
        return None
    if not (whole.isascii() and whole.isdigit()) or rest.strip("0") or len(rest) == 3:
        raise sheet.fault(number, column, f"{sheet.cell(row, column)!r} is not an id.")
    return int(whole)
