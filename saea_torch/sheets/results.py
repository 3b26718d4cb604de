"""A sheet's rows as points with their results."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from saea_torch.runtime.records import COARSE, FINE, ORIGIN, Outcome, Returned, outcomes_of
from saea_torch.sheets.cells import Cells
from saea_torch.sheets.files import Sheet, folded, read_sheets
from saea_torch.statement.figures import Figure
from saea_torch.statement.outputs import Goal
from saea_torch.statement.space import Space

MODELS = FINE, COARSE

_WITHDRAWN = "withdrawn"


class Row(NamedTuple):
    sheet: Sheet
    number: int  # in the file
    id: int | None
    x: np.ndarray  # (D,), with NaN for a blank
    values: dict[str, float | None]  # by column; None for a blank
    is_withdrawn: bool = False
    is_coarse: bool = False

    @property
    def is_begun(self) -> bool:
        return any(value is not None for value in self.values.values())

    @property
    def place(self) -> str:
        return f"row {self.number}" + f" of the tab {self.sheet.tab}" * bool(self.sheet.tab)

    def fault(self, column: str, text: str) -> ValueError:
        return self.sheet.fault(self.number, column, text)


class Layout(NamedTuple):
    """The columns of a problem's sheet."""

    space: Space
    goal: Goal
    has_two_models: bool = False
    sizes: Mapping[str, int] = {}  # of the arrays whose size the problem leaves open

    def as_in(self, path: str | os.PathLike[str]) -> "Layout":
        """With the sizes that a sheet's columns show: stress[0], stress[1] and so on."""
        names = {folded(f.name): f.name for f in self.goal.simulated if f.shape is None}
        if not names:
            return self
        header = read_sheets(path, [self.id, self.model, *self.space.names, *self.outputs])[
            0
        ].header
        entries = filter(None, (re.fullmatch(r"'?(.*)\[(\d{1,6})\]", folded(c)) for c in header))
        sizes = dict(self.sizes)
        for entry in (entry for entry in entries if entry[1] in names):
            sizes[names[entry[1]]] = max(sizes.get(names[entry[1]], 0), int(entry[2]) + 1)
        return self._replace(sizes=sizes)

    @property
    def keys(self) -> list[str]:
        """The columns that say which evaluation a row is."""
        return [self.id, self.model][: 1 + self.has_two_models]

    @property
    def model(self) -> str:
        return self._unused("model", [*self.space.names, *self.outputs])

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
            column: figure.is_needed
            for figure in self.goal.simulated
            for column in self._columns_of(figure)
        }

    def read(self, path: str | os.PathLike[str]) -> tuple[list[Sheet], list[Row]]:
        """Its fullest table, and every other one that says which design each result is of."""
        names, outputs = self.space.names, self.outputs
        first, *others = read_sheets(path, [self.id, self.model, *names, *outputs])
        sheets = [first] + [
            sheet
            for sheet in others
            if outputs.keys() & sheet.columns.keys()
            and (self.id in sheet.columns or sheet.columns.keys() >= set(names))
        ]
        return sheets, [row for sheet in sheets for row in self._rows(sheet)]

    def earlier_rows(self, path: str | os.PathLike[str]) -> list[Row]:
        """Of a sheet that is given as x0. Those that are not begun are yet to be evaluated."""
        sheets, rows = self.read(path)
        for sheet in sheets:
            require_columns(sheet, self.space.names)
            if sheet.columns.keys() & self.outputs.keys():
                require_columns(sheet, self.needed)
        for row in rows:
            require_values(row, row.x, self.space)
        return [row for row in rows if not row.is_withdrawn]

    def cells(self, sheet: Sheet) -> Cells:
        numeric = [name for j, name in enumerate(self.space.names) if not self.space.categorical[j]]
        return Cells(sheet, [*numeric, *self.outputs])

    @property
    def needed(self) -> list[str]:
        return [name for name, is_needed in self.outputs.items() if is_needed]

    def is_complete(self, row: Row) -> bool:
        """Whether it has every output that is needed, or has failed."""
        needed = [row.values[name] for name in self.needed]
        return None not in needed or any(value != value for value in needed)

    def outcome(self, row: Row, before: Outcome | None = None) -> Outcome:
        """What the row says. A blank in a series stays as it was `before`."""
        result: Any = np.array(list(row.values.values()), dtype=float)
        if self.goal.figures:
            result, known = Returned(), (before and before.measured) or {}
            for figure in self.goal.simulated:
                cells = [row.values[column] for column in self._columns_of(figure)]
                if set(cells) != {None}:
                    old = np.resize(known.get(figure.name, np.nan), len(cells))
                    merged = [
                        o if cell is None else cell for cell, o in zip(cells, old, strict=True)
                    ]
                    is_one = self._columns_of(figure) == [figure.name]
                    result[figure.name] = np.array(merged[0] if is_one else merged)
        (outcome,) = outcomes_of(result, 1, self.goal, "A row")
        outcome = Outcome.withdrawn(self.goal) if row.is_withdrawn else outcome
        return outcome._replace(notes={ORIGIN: row.sheet.path.name})

    def _rows(self, sheet: Sheet) -> Iterator[Row]:
        require_columns(sheet, self.keys[1:])
        cells, outputs, id_column, model = self.cells(sheet), self.outputs, self.id, self.model
        models = {str(sheet.cell(row, model)).lower() for _, row in sheet.rows}
        has_models = self.has_two_models or MODELS[1] in models  # or else it is a column of notes
        for number, row in sheet.rows:
            if not any(sheet.cell(row, name) != "" for name in sheet.columns):
                continue  # it has only a note
            gone = [n for n in outputs if str(sheet.cell(row, n)).lower() == _WITHDRAWN]
            values = {n: None if gone else cells.number(number, row, n) for n in outputs}
            x = cells.point(number, row, self.space)
            if (which := str(sheet.cell(row, model)).lower()) not in MODELS and has_models:
                raise sheet.fault(number, model, "write fine or coarse.")
            own = _id(sheet, number, row, id_column)
            yield Row(sheet, number, own, x, values, bool(gone), which == MODELS[1])

    def _columns_of(self, figure: Figure) -> list[str]:
        size = math.prod(figure.shape) if figure.shape else self.sizes.get(figure.name)
        return [f"{figure.name}[{k}]" for k in range(size)] if size else [figure.name]

    @staticmethod
    def _unused(name: str, taken: list[str]) -> str:
        while name in taken:
            name += "_"
        return name


def require_columns(sheet: Sheet, names: list[str]) -> None:
    if missing := [name for name in names if name not in sheet.columns]:
        raise ValueError(f"{sheet.path} has no column {missing[0]}.")


def require_values(row: Row, x: np.ndarray, space: Space) -> None:
    for j in np.flatnonzero(~np.isfinite(x) & ~space.absent(x)):
        raise row.fault(space.names[j], "this variable needs a value.")


def _id(sheet: Sheet, number: int, row: list[Any], column: str) -> int | None:
    whole, _, rest = str(sheet.cell(row, column)).replace(",", ".").removeprefix("'").partition(".")
    if not (whole or rest):
        return None
    if not (whole.isascii() and whole.isdigit()) or rest.strip("0") or len(rest) == 3:
        raise sheet.fault(number, column, f"{sheet.cell(row, column)!r} is not an id.")
    return int(whole)
