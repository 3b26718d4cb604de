"""The file of measurements that an output is fitted to, as a person saved it."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from saea_torch import _checks
from saea_torch._arrays import brief
from saea_torch.evaluation.programs.cells import decimal_marks
from saea_torch.evaluation.programs.sources import Column, Source
from saea_torch.evaluation.programs.tables import find_tables, similar_headers
from saea_torch.storage.text.decoding import TextFile
from saea_torch.storage.text.numbers import Quantity, Style, Unreadable, convert_unit

_KEYS = "file", "column", "along", "where", "decimal", "skip", "after", "until"
_MAYBE_THOUSANDS = re.compile(r"(?m)(?:^|;) *(-?[1-9][0-9]{0,2}\.[0-9]{3}) *(?:;|$)")


class _NoTable(ValueError):
    """The file lacks the columns or the rows that are wanted."""


def measured_places(name: str, output: Mapping[str, Any]) -> np.ndarray:
    """The values of `along` at which an output with these settings was measured."""
    settings = _settings(name, output)
    return _read_columns(name, settings, [settings["along"]]).value[:, 0].real


def with_measurements(name: str, output: Mapping[str, Any]) -> dict[str, Any]:
    """An output's settings, with `measured`, `sigma`, `at` and `unit` read from its file."""
    if "at" in output:
        raise ValueError(f"The file of {name} says where it is measured, so leave out at.")
    sigma = [output["sigma"]] if isinstance(output.get("sigma"), str) else []
    table, units = _read_data(name, output, sigma)
    unit, *others = units.split(", ")
    are_in = f"The measurements of {name} are in {unit}"
    if any(others):
        raise ValueError(f"{are_in}, and their sigma in {others[0]}.")
    if convert_unit(1, unit, output.get("unit", unit)) not in (1, None):
        raise ValueError(f"{are_in}, but its unit is {output['unit']}.")
    found = {"unit": unit, **output}  # what the solver prints is converted to it
    columns = list(table.T)
    if sigma:
        found["sigma"] = columns.pop().real
    found["measured"] = columns.pop()
    if columns:
        found["at"] = columns[0].real.tolist()
    return found


def _settings(name: str, output: Mapping[str, Any]) -> dict[str, Any]:
    """`measured` is a path, or a dict with `file` and with what differs from the solver's table."""
    given = output["measured"]
    own = dict(given) if isinstance(given, Mapping) else {"file": given}
    _checks.known_options(own, _KEYS)
    if not isinstance(own.get("file"), str | os.PathLike):
        raise TypeError(f"The measurements of {name} need a file, got {brief(given)}.")
    return {key: output[key] for key in ("along", "where") if key in output} | own


def _read_data(name: str, output: Mapping[str, Any], sigma: list[Column]) -> Quantity:
    """Unless their column is given, the data are headed as the output, or as the solver's."""
    settings = _settings(name, output)
    try:
        return _read_columns(name, settings, [settings.get("column", name), *sigma])
    except _NoTable as error:
        if "column" in settings:
            raise
        if isinstance(output.get("column"), str):
            with suppress(_NoTable):
                return _read_columns(name, settings, [output["column"], *sigma])
        form = f'measured = {{ file = "{Path(settings["file"]).name}", column = "..." }}'
        raise _NoTable(f"{error} If {name} has another header there, write {form}.") from None


def _read_columns(name: str, settings: dict[str, Any], columns: list[Column]) -> Quantity:
    """(rows, columns), with any `along` before them."""
    own: dict[str, Any] = settings | {"column": columns, "take": "all"}
    path = Path(os.path.expanduser(own.pop("file")))
    style = Style.of(decimal=own.pop("decimal", None))
    source = Source.of(name, own)
    if path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods"):
        raise ValueError(f"{path} is a workbook. Save its measurements as CSV.")
    text = TextFile(path).first_block()
    similar = similar_headers(text, source.columns)
    # People capitalise their headers. Only in a single letter, as t and T, is that a meaning.
    typed: dict[Any, str] = {n: w for n, w in similar.items() if n[1:] and n.lower() == w.lower()}
    as_typed = source._replace(
        along=typed.get(source.along, source.along), column=tuple(typed.get(c, c) for c in columns)
    )
    try:
        unclear = _MAYBE_THOUSANDS.search(text)
        if unclear and ";" in text and not (style.decimal or decimal_marks(text)):
            raise Unreadable(
                f'{unclear[1]} may have a thousands point. Set decimal="," if so, or else ".".'
            )
        tables = find_tables(TextFile(path), as_typed, style)
    except Unreadable as error:
        message = f"In {path}, {error}"
        if "set " in str(error).lower():
            message += f' Such a setting goes in measured = {{ file = "{path.name}", ... }}.'
        raise ValueError(message) from None
    if not any(table.numbers for table in tables):
        rows = f" and rows with {dict(source.where)}" if source.where else ""
        hints = "".join(f" Did you mean {word!r}?" for word in similar.values())
        wanted = f"the columns {brief(source.columns)}{rows}"
        raise _NoTable(f"{path} has no table with {wanted}.{hints}")
    if len(units := {table.unit for table in tables}) > 1:
        raise ValueError(f"The tables in {path} have different units: {sorted(units)}.")
    return Quantity(np.vstack([table.values for table in tables]), units.pop())
