"""Every evaluation of a run, as arrays and as tables."""

import csv
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from saea_torch._imports import import_extra
from saea_torch.statement.outputs import Goal
from saea_torch.statement.space import Space
from saea_torch.statement.variables import Choice, Real, Variable, value_of

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """One row for each evaluation, in the order in which they finished.

    Attributes:
        x: (n, d). A `Choice` is its index, or -1 for a label that it does not have.
        y: (n,), or (n, k) for several objectives. NaN where it is missing.
        g: (n, m): the simulated constraints.
        error: (n,): why it failed, or "".
        duration: (n,), in seconds. NaN where the library did not make the call.
        source: (n,): the part of the method that proposed the point. It is "given" for points
            that came with `y0`, and "told" for those that were never asked for.
        names: Of the d variables.
        residuals: (n, m), with `n_residuals`.
        allowed: (n,): false for a point that cannot be the answer: it is outside the bounds, the
            steps or the cheap constraints, is withdrawn, or is of a problem that has changed.
        misfits: By row, the numbers of each evaluation that returned too many or too few.
        id: (n,): each point's number, which it keeps in every process and after every change.
        earlier: By row, the outputs (objectives, then constraints) that a point had before it was
            amended or tried again, oldest first.
    """

    x: np.ndarray
    y: np.ndarray
    g: np.ndarray
    error: np.ndarray
    duration: np.ndarray
    source: np.ndarray
    names: list[str]
    # A history that release 0.1 pickled lacks the rest.
    residuals: np.ndarray | None = None
    allowed: np.ndarray | None = None
    misfits: dict[int, np.ndarray] | None = None
    _variables: list[Variable] | None = None
    _goal: Goal | None = None
    id: np.ndarray | None = None
    earlier: dict[int, list[np.ndarray]] | None = None
    _standing: np.ndarray | None = None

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
        for name, variable in zip(self.names, self._variables or (), strict=False):
            if isinstance(variable, Choice):
                pairs = zip(columns[name], self.x[:, self.names.index(name)], strict=True)
                quoted = (
                    f"'{v}" if k >= 0 and variable._lookup.needs_quoting(v) else v for v, k in pairs
                )
                columns[name] = np.fromiter(quoted, object, len(self))
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        with open(path, "w", newline="", encoding="utf-8", errors="backslashreplace") as file:
            csv.writer(file).writerows(map(_cell, row) for row in [columns, *rows])

    def _space(self) -> Space:
        """The run's own, or else the box that holds its points."""
        variables = self._variables or [Real(column.min(), column.max()) for column in self.x.T]
        return Space(dict(zip(self.names, variables, strict=True)))

    def _to_learn_from(self) -> np.ndarray:
        """The outputs (n, k + m), with NaN where they are of a function that has since changed."""
        y = np.column_stack([self.y, self.g])
        return (
            y
            if self._standing is None
            else np.where((self._standing == "stale")[:, None], np.nan, y)
        )

    def _labelled(self) -> dict[str, np.ndarray]:
        """A column for each variable."""
        columns = dict(zip(self.names, self.x.T, strict=True))
        for name, variable in zip(self.names, self._variables or (), strict=False):
            if isinstance(variable, Choice):
                labels = (value_of(variable, index) for index in columns[name])
                columns[name] = np.fromiter(labels, object, len(self))
        return columns

    def _outputs(self) -> dict[str, np.ndarray]:
        values = {"y": self.y} if self.y.ndim == 1 else _numbered("y", self.y)
        return values | _numbered("g", self.g)

    def _columns(self) -> dict[str, np.ndarray]:
        columns = self._labelled()
        notes = {name: getattr(self, name) for name in ("status", "error", "duration", "source")}
        if self.allowed is not None and not self.allowed.all():
            notes["allowed"] = self.allowed
        for name, column in (self._outputs() | notes).items():
            while name in columns:  # a variable may be called "y" or "duration"
                name += "_"
            columns[name] = column
        return columns


def _numbered(prefix: str, values: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{prefix}{k}": column for k, column in enumerate(values.T)}


def _cell(value: Any) -> Any:
    if isinstance(value, int | float) or value is None:
        return "" if value is None or value != value else value
    return f"'{value}" if str(value).startswith(_FORMULA_STARTS) else str(value)
