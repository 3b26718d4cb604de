"""Finding a label again, as it was written or as a table has changed it."""

import numbers
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

UNKNOWN = -1  # the index of a label that a choice does not have

# What pandas and spreadsheets read as a missing value.
_BLANKS = {"", "none", "na", "n/a", "#n/a", "#n/a n/a", "#na", "<na>", "null", "nan", "-nan"}


class LabelIndex:
    """Each label's index, in constant time."""

    def __init__(self, labels: Sequence[Any]) -> None:
        self._exact: dict[Hashable, int] = {}
        self._as_read: dict[Hashable, int] = {}
        self._as_text: dict[str, int] = {}
        self.repeated: list[Any] = []
        for k, label in enumerate(labels):
            if self._exact.setdefault(_key(label), k) != k:
                self.repeated.append(label)
            self._as_text.setdefault(str(label), k)
            read = _as_read(label)
            self._as_read[read] = UNKNOWN if read in self._as_read else k

    def index(self, cell: Any) -> int:
        if (found := self.exact_index(cell)) != UNKNOWN:
            return found
        if isinstance(cell, str) and cell.startswith("'"):  # see `needs_quoting`
            found = self.exact_index(cell[1:])
            return self._as_text.get(cell[1:], UNKNOWN) if found == UNKNOWN else found
        if isinstance(cell, str) and cell in self._as_text:
            return self._as_text[cell]
        return self._as_read.get(_as_read(cell), UNKNOWN)

    def exact_index(self, cell: Any) -> int:
        return self._exact.get(_key(cell), UNKNOWN)

    def needs_quoting(self, label: Any) -> bool:
        """Whether a table would make it look like another label, as "007" and "7"."""
        return self._as_read[_as_read(label)] == UNKNOWN


def python_scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _key(label: Any) -> Hashable:
    """Equal labels have equal keys, where True is not 1, and an array equals only itself."""
    label = python_scalar(label)
    if hasattr(label, "shape"):
        return "object", id(label)
    try:
        hash(label)
    except TypeError:
        return "unhashable", repr(label)
    return isinstance(label, bool), label


def _as_read(label: Any) -> Hashable:
    """What a reader of CSV files may make of it."""
    text = str(label).strip()
    if text.lower() in _BLANKS:
        return None
    with suppress(ValueError):
        return float({"true": 1, "false": 0}.get(text.lower(), text))
    return text
