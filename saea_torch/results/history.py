"""Every evaluation of a run, as arrays and as tables."""

import csv
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from saea_torch._imports import import_extra

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """One row for each evaluation, in the order in which they finished.

    Attributes:
        x: (n, d).
        y: (n,), or (n, k) for several objectives. NaN where the evaluation failed.
        g: (n, m): the simulated constraints.
        error: (n,): why it failed, or "".
        duration: (n,), in seconds. NaN where the library did not make the call.
        source: (n,): the part of the method that proposed the point. It is "given" for points
            that came with `y0`, and "told" for those that were never asked for.
        names: Of the d variables.
    """

    x: np.ndarray
    y: np.ndarray
    g: np.ndarray
    error: np.ndarray
    duration: np.ndarray
    source: np.ndarray
    names: list[str]

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return f"History({len(self)} evaluations, {(self.error != '').sum()} failed)"

    @property
    def status(self) -> np.ndarray:
        """(n,): "ok" or "failed"."""
        return np.where(self.error == "", "ok", "failed")

    def to_dataframe(self) -> Any:
        """A pandas table: the variables by name, then y, g, status, error, duration and source."""
        return import_extra("pandas", "tables").DataFrame(self._columns())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the same table. Text that a spreadsheet would run as a formula gets a leading '."""
        columns = self._columns()
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        with open(path, "w", newline="", encoding="utf-8", errors="backslashreplace") as file:
            csv.writer(file).writerows(map(_cell, row) for row in [columns, *rows])

    def _columns(self) -> dict[str, np.ndarray]:
        columns = dict(zip(self.names, self.x.T, strict=True))
        values = {"y": self.y} if self.y.ndim == 1 else _numbered("y", self.y)
        notes = {name: getattr(self, name) for name in ("status", "error", "duration", "source")}
        for name, column in (values | _numbered("g", self.g) | notes).items():
            while name in columns:  # a variable may be called "y" or "duration"
                name += "_"
            columns[name] = column
        return columns


def _numbered(prefix: str, values: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{prefix}{k}": column for k, column in enumerate(values.T)}


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if value.startswith(_FORMULA_STARTS) else value
    return "" if np.isnan(value) else value
