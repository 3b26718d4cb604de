"""Where in a program's files an output is."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from saea_torch import _checks
from saea_torch._arrays import brief, real_array
from saea_torch.evaluation.programs.cells import parse_date

Column = int | str  # a number from 1, or a header
VARIES = "varies"

_REGULAR_EXPRESSIONS = "pattern", "after", "until", "skip"
_NEED_A_COLUMN = "after", "until", "skip", "along", "at", "interpolate", "width", "where"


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
    def of(cls, name: str, given: Mapping[str, Any]) -> "Source":
        """From the user's settings for the output `name`."""
        if len(ways := [key for key in ("pattern", "key", "column") if key in given]) > 1:
            raise ValueError(f"To read {name}, give a {ways[0]} or a {ways[1]}, not both.")
        for key in _NEED_A_COLUMN:
            if key in given and "column" not in given:
                raise ValueError(f"To read {name}, {key} needs a column.")
        source = cls(**{key: _checked(key, value, name) for key, value in given.items()})
        if source.interpolate and source.at is None:
            raise ValueError(f"To read {name}, interpolate needs along.")
        return source

    @property
    def columns(self) -> list[Column]:
        """Those that give numbers, with `along` first."""
        own = self.column if isinstance(self.column, tuple) else (self.column,)
        return [column for column in (self.along, *own) if column is not None]

    @property
    def meaning(self) -> tuple[Any, ...]:
        """The settings that its values depend on. Run files hold the digest of this."""
        in_a_table = self.column, self.after, self.along, self.at, self.interpolate, self.width
        return self.file, self.pattern, self.key, *in_a_table, *self.where


def _checked(key: str, value: Any, name: str) -> Any:
    """One setting, as a `Source` holds it."""
    what = f"The {key} of {name}"
    if key in ("file", "key", *_REGULAR_EXPRESSIONS) and not isinstance(value, str):
        raise TypeError(f"{what} must be text, got {brief(value)}.")
    match key:
        case "take":
            return _checks.choice(f"take of {name}", value, ("last", "first", "all"))
        case "size" if value != VARIES:
            return _checks.count(f'{what}, unless it is "{VARIES}",', value)
        case "width":
            return _checks.count(what, value)
        case "interpolate":
            _checks.flag(key, value)
        case "column" if value and isinstance(value, list | tuple):
            return tuple(_column(column, name) for column in value)
        case "column" | "along":
            return _column(value, name)
        case "where":
            if not isinstance(value, Mapping):
                raise TypeError(f"{what} must give a label for a header, got {brief(value)}.")
            return tuple((_column(column, name), label) for column, label in value.items())
        case "at":
            places = [p if (date := parse_date(p)) is None else date for p in np.ravel(value)]
            at = real_array(places, f"at of {name}")
            if not (at.size and np.isfinite(at).all()):
                raise ValueError(f"The places of {name} must be finite numbers or dates.")
            return tuple(at.tolist())
        case _ if key in _REGULAR_EXPRESSIONS:
            try:
                if re.compile(value).groups > 1 and key == "pattern":
                    raise ValueError(f"{what} must have one group, around the number.")
            except re.error as error:
                raise ValueError(f"{what} is not valid: {error}.") from None
    return value


def _column(column: Any, name: str) -> Column:
    if (column and isinstance(column, str)) or (type(column) is int and column > 0):
        return column
    raise ValueError(f"A column of {name} is a header or a number from 1: {column!r}.")
