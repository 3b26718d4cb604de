"""Where in a program's files an output is."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from saea_torch import _checks
from saea_torch._arrays import brief, real_array
from saea_torch.evaluation.programs.cells import marks_in, seconds_of
from saea_torch.evaluation.programs.tables import near_misses, tables_in
from saea_torch.storage.text.decoding import blocks
from saea_torch.storage.text.numbers import DECIMALS, Quantity, Style, Unreadable

Column = int | str  # a number from 1, or a header
VARIES = "varies"

_OF_A_TABLE = "after", "until", "skip", "along", "at", "interpolate", "width", "where"
_OF_MEASUREMENTS = "file", "column", "along", "where", "decimal", "skip", "after", "until"
_TAKES = "last", "first", "all"


class NoTable(ValueError):
    """A file of measurements lacks the columns or the rows that are wanted."""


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
    where: tuple[tuple[Column, Any], ...] = ()  # the labels of the rows that are wanted
    # These settle a refusal, and so change no value that was read without them.
    take: str | None = None
    size: int | str | None = None
    until: str | None = None
    skip: str | None = None

    @classmethod
    def of(cls, name: str, fields: Any) -> "Source":
        if not isinstance(fields, Mapping):
            raise TypeError(f"To read {name}, give a dict; got {brief(fields)}.")
        _checks.known_options(fields, (*cls._fields, "measured", "unit"))
        fields = {key: value for key, value in fields.items() if key != "unit"}
        if "measured" in fields:
            if "at" in fields or "along" not in fields:
                raise ValueError(
                    f"To read {name}, measured needs along, and takes the place of at."
                )
            fields["at"] = measured_in(fields.pop("measured"), name, fields, None).value[:, 0].real
        for key in ("file", "pattern", "key", "after", "until", "skip"):
            if not isinstance(fields.get(key, ""), str):
                raise TypeError(f"The {key} of {name} must be text, got {brief(fields[key])}.")
        if len(ways := [key for key in ("pattern", "key", "column") if key in fields]) > 1:
            raise ValueError(f"To read {name}, give a {ways[0]} or a {ways[1]}, not both.")
        if _groups(fields, "pattern", name) > 1:
            raise ValueError(f"The pattern of {name} must have one group, around the number.")
        for key in _OF_A_TABLE:
            if key in fields and "column" not in fields:
                raise ValueError(f"To read {name}, {key} needs a column.")
        if "take" in fields:
            _checks.choice(f"take of {name}", fields["take"], _TAKES)
        if fields.get("size", VARIES) != VARIES:
            _checks.count(f'The size of {name}, unless it is "{VARIES}",', fields["size"])
        source = cls(**_table_fields(name, fields) if "column" in fields else fields)
        if (source.along is None) != (source.at is None):
            raise ValueError(f"To read {name}, along needs at or measured, as those need it.")
        if _checks.flag("interpolate", source.interpolate) and source.at is None:
            raise ValueError(f"To read {name}, interpolate needs along.")
        return source

    @property
    def columns(self) -> list[Column]:
        """With the one that rows are matched along first."""
        own = self.column if isinstance(self.column, tuple) else (self.column,)
        return [column for column in (self.along, *own) if column is not None]

    @property
    def meaning(self) -> tuple[Any, ...]:
        """What its values depend on. Run files hold the digest of this."""
        in_a_table = self.column, self.after, self.along, self.at, self.interpolate, self.width
        return self.file, self.pattern, self.key, *in_a_table, *self.where


def measured_in(
    given: Any, name: str, fields: Mapping[str, Any], more: list[Column] | None
) -> Quantity:
    """(rows, columns) of an output's file of measurements: any `along`, and then `more`.

    Args:
        given: Its path, or a dict with `file` and with what differs from the output's `fields`.
        more: Columns after that of the data. With None, the data are left out too.
    """
    own = dict(given) if isinstance(given, Mapping) else {"file": given}
    _checks.known_options(own, _OF_MEASUREMENTS)
    if not isinstance(file := own.pop("file", None), str | os.PathLike):
        raise TypeError(f"The measurements of {name} need a file, got {brief(given)}.")
    if (decimal := own.pop("decimal", None)) not in (None, *DECIMALS):
        raise ValueError(f"decimal must be '.' or ',', got {brief(decimal)}.")
    own = {key: fields[key] for key in ("along", "where") if key in fields} | own

    def table(columns: Any) -> Quantity:
        source = Source(**_table_fields(name, own | {"column": columns}))
        return _saved_table(file, source, Style(decimal=decimal))

    if more is None:
        return table(own["along"])
    try:
        return table([own.get("column", name), *more])
    except NoTable as error:
        if "column" in own:
            raise
        if isinstance(header := fields.get("column"), str):  # as the solver calls it
            with suppress(NoTable):
                return table([header, *more])
        form = f'measured = {{ file = "{Path(file).name}", column = "..." }}'
        raise NoTable(f"{error} If {name} has another header there, write {form}.") from None


def _saved_table(path: Any, source: Source, style: Style) -> Quantity:
    path = Path(os.path.expanduser(path))
    if path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods"):
        raise ValueError(f"{path} is a workbook. Save its measurements as CSV.")
    try:
        text = next(blocks(path), "")
        unclear = re.search(r"(?m)(?:^|;) *(-?[1-9][0-9]{0,2}\.[0-9]{3}) *(?:;|$)", text)
        if unclear and ";" in text and not (style.decimal or marks_in(text)):
            raise Unreadable(
                f'{unclear[1]} may have a thousands point. Set decimal="," if so, or else ".".'
            )
        # People capitalise their headers. Only in a single letter, as t and T, is that a meaning.
        misses = near_misses(path, 0, source.columns)
        typed = {n: word for n, word in misses.items() if len(n) > 1 and n.lower() == word.lower()}
        own = tuple(typed.get(c, c) for c in source.columns)  # type: ignore[arg-type]
        as_typed = source._replace(along=source.along and own[0], column=own[bool(source.along) :])
        tables = tables_in(path, 0, as_typed._replace(take="all"), style)
    except Unreadable as error:
        form = f' Such a setting goes in measured = {{ file = "{path.name}", ... }}.'
        raise ValueError(f"In {path}, {error}{form * ('set ' in str(error).lower())}") from None
    if not any(table.numbers for table in tables):
        rows = f" and rows with {dict(source.where)}" * bool(source.where)
        hints = "".join(f" Did you mean {word!r}?" for word in misses.values())
        raise NoTable(f"{path} has no table with the columns {brief(source.columns)}{rows}.{hints}")
    if len(units := {table.unit for table in tables}) > 1:
        raise ValueError(f"The tables in {path} have different units: {sorted(units)}.")
    return Quantity(np.vstack([table.values for table in tables]), units.pop())


def _table_fields(name: str, fields: dict[str, Any]) -> dict[str, Any]:
    """Checked, and with tuples for lists."""
    own, where = dict(fields), fields.get("where", {})
    if not isinstance(where, Mapping):
        raise TypeError(f"The where of {name} must give a label for a header, got {brief(where)}.")
    own["where"] = tuple(where.items())
    if isinstance(own["column"], list | tuple):
        own["column"] = tuple(own["column"])
    for column in [*(Source(**own).columns if own["column"] else [own["column"]]), *where]:
        if not (column and isinstance(column, str)) and not (type(column) is int and column > 0):
            raise ValueError(f"A column of {name} is a header or a number from 1: {column!r}.")
    for key in ("after", "until", "skip"):
        _groups(own, key, name)
    if "width" in own:
        _checks.count(f"The width of {name}", own["width"])
    if "at" in own:
        places = [p if (date := seconds_of(p)) is None else date for p in np.ravel(own["at"])]
        if not ((at := real_array(places, f"at of {name}")).size and np.isfinite(at).all()):
            raise ValueError(
                f"The places of {name} along {own.get('along')} must be finite numbers or dates."
            )
        own["at"] = tuple(at.tolist())
    return own


def _groups(fields: Mapping[str, Any], key: str, name: str) -> int:
    try:
        return re.compile(fields.get(key, "")).groups
    except (re.error, TypeError) as error:
        raise ValueError(f"The {key} of {name} is not valid: {error}.") from None
