"""Where in a program's files an output is."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from saea_torch import _checks
from saea_torch._arrays import brief, real_array
from saea_torch.programs.tables import Column, tables_in
from saea_torch.text.decoding import blocks
from saea_torch.text.numbers import Style, Unreadable

_OF_A_TABLE = "after", "along", "at", "interpolate", "width"


class Source(NamedTuple):
    """With nothing set, it is a line `name = number` of standard output."""

    file: str | None = None
    pattern: str | None = None
    key: str | None = None  # in a JSON file, with dots between levels
    column: Column | tuple[Column, ...] | None = None  # of a table
    after: str | None = None
    along: Column | None = None
    at: tuple[float, ...] | None = None  # the values of that column, whose rows are wanted
    interpolate: bool = False
    width: int | None = None  # of a table's fixed fields

    @classmethod
    def of(cls, name: str, fields: Any, style: Style) -> "Source":
        if not isinstance(fields, Mapping):
            raise TypeError(f"To read {name}, give a dict; got {brief(fields)}.")
        _checks.known_options(fields, (*cls._fields, "measured"))
        fields = dict(fields)
        if "measured" in fields:
            if "at" in fields or "along" not in fields:
                raise ValueError(
                    f"To read {name}, measured needs along, and takes the place of at."
                )
            fields["at"] = measurements(fields.pop("measured"), [fields["along"]], style)[:, 0]
        source = cls(**fields)
        for key in ("file", "pattern", "key", "after"):
            if not isinstance(fields.get(key, ""), str):
                raise TypeError(f"The {key} of {name} must be text, got {brief(fields[key])}.")
        if len(ways := [key for key in ("pattern", "key", "column") if key in fields]) > 1:
            raise ValueError(f"To read {name}, give a {ways[0]} or a {ways[1]}, not both.")
        if _groups(source.pattern, f"The pattern of {name}") > 1:
            raise ValueError(f"The pattern of {name} must have one group, around the number.")
        for key in (key for key in _OF_A_TABLE if key in fields and "column" not in fields):
            raise ValueError(f"To read {name}, {key} needs a column.")
        return source if source.column is None else source._checked_table(name)

    @property
    def columns(self) -> list[Column]:
        """With the one that rows are matched along first."""
        own = self.column if isinstance(self.column, tuple) else (self.column,)
        return [column for column in (self.along, *own) if column is not None]

    def _checked_table(self, name: str) -> "Source":
        own = self._replace(column=tuple(self.column)) if isinstance(self.column, list) else self
        for column in own.columns if own.column != () else [None]:
            if not (column and isinstance(column, str)) and not (
                type(column) is int and column > 0
            ):
                raise ValueError(f"A column of {name} is a header or a number from 1: {column!r}.")
        _groups(self.after, f"The marker of {name}")
        if (self.along is None) != (self.at is None):
            raise ValueError(f"To read {name}, along needs at or measured, as those need it.")
        if _checks.flag("interpolate", self.interpolate) and self.at is None:
            raise ValueError(f"To read {name}, interpolate needs along.")
        if self.width is not None:
            _checks.count(f"The width of {name}", self.width)
        if self.at is None:
            return own
        if not (
            (at := real_array(self.at, f"at of {name}").ravel()).size and np.isfinite(at).all()
        ):
            raise ValueError(f"The places of {name} along {self.along} must be finite numbers.")
        return own._replace(at=tuple(at.tolist()))


def measurements(path: Any, columns: list[Column], style: Style) -> np.ndarray:
    """(rows, columns), of a table that the user has saved."""
    path = Path(os.path.expanduser(path))
    if path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods"):
        raise ValueError(f"{path} is a workbook. Save its measurements as CSV.")
    has_commas = re.search(r"(?m)[;\t]-?(?:0,[0-9]+|[0-9]+,[0-9]{1,2})$", next(blocks(path), ""))
    style = style._replace(decimal="," if has_commas else style.decimal)
    try:
        tables = tables_in(blocks(path), columns, None, style, None)
    except Unreadable as error:
        cause = str(error).partition(" If its comma")[0].removesuffix(" Give column numbers.")
        raise ValueError(f"In {path}, {cause}") from None
    if not tables:
        raise ValueError(f"{path} has no table with the columns {brief(columns)}.")
    return np.vstack([table.values for table in tables])


def _groups(pattern: str | None, what: str) -> int:
    try:
        return re.compile(pattern or "").groups
    except re.error as error:
        raise ValueError(f"{what} is not valid: {error}.") from None
