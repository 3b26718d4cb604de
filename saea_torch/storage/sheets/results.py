"""A sheet's rows as points with their results."""

import difflib
import itertools
import math
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from saea_torch.formulation.outputs.by_name import MAX_NUMBERS
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.outcome import ORIGIN, TEXTS, WITHDRAWN, Outcome, Standing
from saea_torch.formulation.outputs.output import TRACK, Output
from saea_torch.formulation.outputs.scoring import Returned, outcomes_of
from saea_torch.formulation.variables.space import Space
from saea_torch.storage.records import COARSE, FINE
from saea_torch.storage.sheets.cells import Cells
from saea_torch.storage.sheets.files import Sheet, folded, read_sheets
from saea_torch.storage.sheets.writing import entry_names, unused_name

MODELS = FINE, COARSE

_WITHDRAWN = "withdrawn"
_NOTES = "status", "error", "duration", "source", "allowed", "standing", "folder", "misfit"
# A column's name, its indices, the part of a complex number, and a unit.
_ENTRY = re.compile(r"'?(.*?)((?:\[\d{1,6}\])*)(\.real|\.imag)?( ?[(\[].*)?", re.I)
_UNIT = re.compile(r"[(\[]\s*([^()\[\]]*?)\s*[)\]]\s*$")


class OutputForm(NamedTuple):
    shape: tuple[int, ...]
    is_complex: bool = False


class Row(NamedTuple):
    sheet: Sheet
    number: int  # in the file
    id: int | None
    x: np.ndarray  # (D,), with NaN for a blank
    values: dict[str, float | None]  # by column; None for a blank
    is_withdrawn: bool = False
    is_coarse: bool = False
    texts: Mapping[str, str] = {}  # of tracked outputs that are no numbers
    standing: Standing = Standing.SOUND  # these two are from a run's own table
    was_allowed: bool = True

    @property
    def is_begun(self) -> bool:
        return any(value is not None for value in self.values.values())

    @property
    def place(self) -> str:
        row = f"row {self.number}"
        return f"{row} of the tab {self.sheet.tab}" if self.sheet.tab else row

    def fault(self, column: str, text: str) -> ValueError:
        return self.sheet.fault(self.number, column, text)


class SheetLayout(NamedTuple):
    """The columns of a problem's sheet."""

    space: Space
    goal: Goal
    has_two_models: bool = False
    sizes: Mapping[str, int] = {}  # of the arrays whose size the problem leaves open
    forms: Mapping[str, OutputForm] = {}  # of the outputs that are arrays or complex numbers

    def with_unlisted(self, path: str | os.PathLike[str]) -> "SheetLayout":
        """A run's own table also has outputs that the problem does not list. These are tracked."""
        if not self.goal.by_name:
            return self
        sheet = self._first_sheet(path)
        header = list(map(folded, sheet.header))
        if not set(_NOTES[:4]) <= set(header):
            return self
        listed = [output.name for output in self.goal.listed]
        taken = set(map(folded, [*self.space.names, *self.space.arrays, *listed, *_NOTES, ""]))
        outputs = list(self.goal.listed)
        for k, cell in enumerate(sheet.header):
            entry = _ENTRY.fullmatch(str(cell or "").strip())
            is_ours = k in sheet.columns.values() or header[k].startswith("excess over")
            if entry and not is_ours and folded(entry[1]) not in taken:
                taken.add(folded(entry[1]))
                outputs.append(Output(entry[1], TRACK))
        return self._replace(goal=replace(self.goal, outputs=tuple(outputs)))

    def as_in(self, path: str | os.PathLike[str]) -> "SheetLayout":
        """With the shapes that a sheet's columns show: stress[0], stress[1] and so on."""
        outputs = {folded(f.name): f for f in self.goal.simulated if f.shape != ()}
        if not outputs:
            return self
        sheet = self._first_sheet(path)
        forms = dict(self.forms)
        for name, form in _forms_in(sheet).items():
            if (output := outputs.get(name)) is None:
                continue
            size = math.prod(form.shape)
            if size > MAX_NUMBERS and not output.shape:
                raise ValueError(f"{sheet.path} gives {name} over {MAX_NUMBERS:,} entries.")
            known = math.prod(output.shape) if output.shape else self.sizes.get(output.name, 0)
            if size == known or (size > known and not output.shape):  # or else some are absent
                forms[output.name] = form
        return self._replace(forms=forms)

    @property
    def keys(self) -> list[str]:
        """The columns that say which evaluation a row is."""
        return [self.id, self.model] if self.has_two_models else [self.id]

    @property
    def model(self) -> str:
        return unused_name("model", [*self.space.names, *self.outputs])

    @property
    def id(self) -> str:
        return unused_name("id", [*self.space.names, *self.outputs])

    @property
    def outputs(self) -> dict[str, bool]:
        """Their columns, and whether each is needed. A series has a column for each value."""
        if not self.goal.by_name:
            names = map(self.goal.name_of_returned, range(self.goal.n_returned))
            return {unused_name(name, self.space.names): True for name in names}
        return {
            column: output.is_needed
            for output in self.goal.simulated
            for column in self._columns_of(output)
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
            else:
                self._refuse_a_near_miss(sheet)
        for row in rows:
            require_values(row, row.x, self.space)
        notes = {id(sheet): _notes_in(sheet) for sheet in sheets}
        rows = [_as_it_stood(row, notes[id(row.sheet)][row.number]) for row in rows]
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
        if self.goal.by_name:
            result, known = Returned() | row.texts, (before and before.measured) or {}
            for output in self.goal.simulated:
                cells = [row.values[column] for column in self._columns_of(output)]
                if set(cells) != {None}:
                    result[output.name] = self._values_of(output, cells, known.get(output.name))
        (outcome,) = outcomes_of(result, 1, self.goal, "A row")
        outcome = Outcome.withdrawn(self.goal) if row.is_withdrawn else outcome
        return outcome._replace(notes={ORIGIN: row.sheet.path.name}).noting(TEXTS, row.texts)

    def _first_sheet(self, path: str | os.PathLike[str]) -> Sheet:
        return read_sheets(path, [self.id, self.model, *self.space.names, *self.outputs])[0]

    def _values_of(self, output: Output, cells: list[Any], old: np.ndarray | None) -> np.ndarray:
        shape, is_complex = self._form_of(output)
        numbers = np.array(cells, dtype=float)
        if old is not None:
            old = np.resize(output.arrange(old), math.prod(shape))
            old = old.astype(complex).view(float) if is_complex else old.real
            numbers = np.where([cell is None for cell in cells], old, numbers)
        return (numbers.view(complex) if is_complex else numbers).reshape(shape)

    def _refuse_other_units(self, sheet: Sheet) -> None:
        """As in a header such as "span (mm)"."""
        units = dict(zip(self.space.names, (v.unit for v in self.space.variables), strict=True))
        units |= {c: f.unit for f in self.goal.simulated if f.unit for c in self._columns_of(f)}
        for name, k in sheet.columns.items():
            cell = str(sheet.header[k]).strip()
            found = _UNIT.search(cell[len(name) :])
            if found and units.get(name) and found[1] != units[name]:
                raise ValueError(
                    f"{sheet.path} has the column {cell}, but the unit of {name} is {units[name]}. "
                    "Convert the column, and write that unit in its header."
                )

    def _refuse_a_near_miss(self, sheet: Sheet) -> None:
        """Results under another name would be paid for again."""
        names = [output.name for output in self.goal.simulated if output.is_needed] or self.needed
        for k, cell in enumerate(sheet.header):
            is_filled = any(k < len(row) and folded(row[k]) for _, row in sheet.rows)
            if k in sheet.columns.values() or not is_filled:
                continue
            words = [folded(cell), *re.split(r"\W+", folded(cell))]
            for name in names:
                if difflib.get_close_matches(folded(name), words, 1, 0.8):
                    raise ValueError(
                        f"{sheet.path} has a column {cell}, but none called {name}. If it holds "
                        f"results, call it {name}. If not, delete it."
                    )

    def _rows(self, sheet: Sheet) -> Iterator[Row]:
        require_columns(sheet, self.keys[1:])
        self._refuse_other_units(sheet)
        tracked = self.outputs.keys() & {f.name for f in self.goal.simulated if not f.is_needed}
        cells, outputs, id_column, model = self.cells(sheet), self.outputs, self.id, self.model
        models = {str(sheet.cell(row, model)).lower() for _, row in sheet.rows}
        has_models = self.has_two_models or COARSE in models  # or else it is a column of notes
        for number, row in sheet.rows:
            if not any(sheet.cell(row, name) != "" for name in sheet.columns):
                continue  # it has only a note
            gone = [n for n in outputs if str(sheet.cell(row, n)).lower() == _WITHDRAWN]
            texts = {n: text for n in tracked if (text := _text(cells, number, row, n))}
            values = {
                n: None if gone or n in texts else cells.number(number, row, n) for n in outputs
            }
            x = cells.point(number, row, self.space)
            if (which := str(sheet.cell(row, model)).lower()) not in MODELS and has_models:
                raise sheet.fault(number, model, "write fine or coarse.")
            own = _id(sheet, number, row, id_column)
            yield Row(sheet, number, own, x, values, bool(gone), which == COARSE, texts)

    def _columns_of(self, output: Output) -> list[str]:
        return entry_names(output.name, *self._form_of(output))

    def _form_of(self, output: Output) -> OutputForm:
        size = self.sizes.get(output.name) if output.shape is None else None
        stated = OutputForm((size,) if size else output.shape or (), bool(output.imaginary))
        return self.forms.get(output.name, stated)


def require_columns(sheet: Sheet, names: list[str]) -> None:
    if missing := [name for name in names if name not in sheet.columns]:
        raise ValueError(f"{sheet.path} has no column {missing[0]}.")


def require_values(row: Row, x: np.ndarray, space: Space) -> None:
    if (is_missing := ~np.isfinite(x) & ~space.absent(x)).any():
        raise row.fault(space.names[is_missing.argmax()], "this variable needs a value.")


def _forms_in(sheet: Sheet) -> dict[str, OutputForm]:
    """By folded name, of the outputs that have several columns or an index."""
    forms: dict[str, OutputForm] = {}
    for cell in map(folded, sheet.header):
        if (entry := _ENTRY.fullmatch(cell)) and (entry[2] or entry[3]):
            ends = [int(k) + 1 for k in re.findall(r"\d+", entry[2])]
            known = forms.get(entry[1], OutputForm(())).shape
            shape = tuple(map(max, itertools.zip_longest(ends, known, fillvalue=1)))
            forms[entry[1]] = OutputForm(shape, bool(entry[3]))
    return forms


def _text(cells: Cells, number: int, row: list[Any], name: str) -> str:
    """The cell of a tracked output, if it holds words and not a number."""
    if not isinstance(cell := cells.sheet.cell(row, name), str):
        return ""
    try:
        cells.number(number, row, name)
    except ValueError:
        if any(map(str.isalpha, cell)):
            return cell.removeprefix("'")
        raise
    return ""


def _notes_in(sheet: Sheet) -> dict[int, dict[str, str]]:
    """By the number of each row, its cells in the other columns."""
    ours = set(sheet.columns.values())
    others = {folded(cell): k for k, cell in enumerate(sheet.header) if k not in ours}
    places = {n: others[n] for n in ("status", "error", "allowed", "standing") if n in others}
    return {
        number: {name: folded(row[k]) if k < len(row) else "" for name, k in places.items()}
        for number, row in sheet.rows
    }


def _as_it_stood(row: Row, notes: dict[str, str]) -> Row:
    """A run's own table says which rows failed, and which could not be its answer."""
    if notes.get("status") == "failed" and not row.is_begun:
        is_withdrawn = row.is_withdrawn or notes.get("error") == folded(WITHDRAWN)
        row = row._replace(values=dict.fromkeys(row.values, np.nan), is_withdrawn=is_withdrawn)
    if "standing" not in notes:
        return row._replace(was_allowed=notes.get("allowed") not in ("false", "0"))
    return row._replace(standing=Standing.named(notes["standing"]))


def _id(sheet: Sheet, number: int, row: list[Any], column: str) -> int | None:
    whole, _, rest = str(sheet.cell(row, column)).replace(",", ".").removeprefix("'").partition(".")
    if not (whole or rest):
        return None
    if not (whole.isascii() and whole.isdigit()) or rest.strip("0") or len(rest) == 3:
        raise sheet.fault(number, column, f"{sheet.cell(row, column)!r} is not an id.")
    return int(whole)
