"""A history as a table: the variables, the outputs, and then notes on each evaluation."""

from __future__ import annotations

import math
import os
from typing import TYPE_CHECKING

import numpy as np

from saea_torch.formulation.outputs.outcome import Standing
from saea_torch.formulation.variables.kinds import Choice
from saea_torch.storage.sheets.files import folded
from saea_torch.storage.sheets.writing import csv_text, entry_names, label_cell, unused_name

if TYPE_CHECKING:
    from saea_torch.results.history import History

_MOST_COLUMNS = 15_000  # of one array; a spreadsheet takes few more

Columns = dict[str, np.ndarray]


def columns_of(history: History, with_ids: bool = False, most: int = _MOST_COLUMNS) -> Columns:
    """An array of up to `most` numbers has a column for each."""
    columns, outputs = history._widened()._labelled(), history._outputs()
    listed = {output.name for output in history._goal.listed} if history.outputs else set()
    notes = _notes(history, with_ids or bool(listed))
    taken = set(map(folded, [*columns, *outputs, *listed, *notes, "standing", "model"]))
    for name, values in (history.outputs or {}).items():
        # An output that is not listed must not crowd out the others, or pass for one of them.
        room = most if name in listed else most - len(outputs)
        if name not in outputs and (name in listed or folded(name) not in taken):
            outputs |= _entries(name, values, room)
    if history.residuals is not None and not listed and history.residuals.shape[1] <= most:
        outputs |= numbered_columns("residual ", history.residuals)
    for name, column in [*outputs.items(), *notes.items()]:
        columns[unused_name(name, columns)] = column
    return columns


def as_csv(history: History) -> bytes:
    columns, whole = columns_of(history), history._widened()
    for name, variable, indices in zip(whole.names, whole._variables, whole.x.T, strict=True):
        if isinstance(variable, Choice):
            pairs = zip(columns[name], indices >= 0, strict=True)
            cells = (
                label_cell(variable, label) if is_known else label for label, is_known in pairs
            )
            columns[name] = np.fromiter(cells, object, len(history))
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return csv_text([columns, *rows]).encode(errors="backslashreplace")


def numbered_columns(prefix: str, values: np.ndarray) -> Columns:
    return {f"{prefix}{k}": column for k, column in enumerate(values.T)}


def _notes(history: History, with_ids: bool) -> Columns:
    notes = {"case": history.case} if history.variation and history.variation.cases else {}
    notes |= {name: getattr(history, name) for name in ("status", "error", "duration", "source")}
    if not history.allowed.all():
        notes["allowed"] = history.allowed
    has_an_outage = Standing.OUTAGE in history._standing and "" in history.error  # after successes
    if "allowed" in notes or has_an_outage:
        notes["standing"] = history._standing
    if history.folder is not None:
        notes["folder"] = np.array(list(map(os.path.basename, history.folder)), dtype=object)
    if with_ids:
        notes["id"] = history.id
    return notes


def _entries(name: str, values: np.ndarray, most: int) -> Columns:
    """A column for each real number of the values (n, ...), if there are at most so many."""
    if values.dtype == object:
        return {name: values} if any(isinstance(value, str) for value in values) else {}
    is_complex, size = np.iscomplexobj(values), math.prod(values.shape[1:])
    if size * (2 if is_complex else 1) > most:
        return {}
    numbers = np.ascontiguousarray(values).reshape(len(values), size).view(float)
    return dict(zip(entry_names(name, values.shape[1:], is_complex), numbers.T, strict=True))
