"""Every evaluation of a run, as arrays."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from saea_torch import _blank
from saea_torch._imports import import_extra
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.output import FIT, LIMIT, Measured, constraints_of
from saea_torch.formulation.variables.kinds import Choice, Variable, value_of
from saea_torch.formulation.variables.space import Space
from saea_torch.formulation.variation import Variation
from saea_torch.results import table
from saea_torch.storage import codec
from saea_torch.storage.sheets.writing import is_an_export
from saea_torch.storage.stored_outputs import packed, unpacked
from saea_torch.storage.text import saving

# These fields' names are keys in users' pickles, and must never change.
_PICKLED = (
    *("x", "y", "g", "error", "duration", "source", "names", "residuals", "allowed", "misfits"),
    *("id", "earlier", "outputs", "folder", "_standing", "_searched_from", "_ties", "_units"),
    *("_unsettled", "_inputs", "_answer"),
)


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
        residuals: (n, m), with `n_residuals`. A table has them as "residual 0" and so on.
        allowed: (n,): false for a point that cannot be the answer: it is outside the bounds, the
            steps or the cheap constraints, is withdrawn, or is of a problem that has changed.
        misfits: By row, the numbers of each evaluation that returned too many or too few.
        id: (n,): each point's number, which it keeps in every process and after every change.
        earlier: By row, the outputs (objectives, then constraints) that a point had before it was
            amended or tried again, oldest first.
        outputs: With `outputs`, what was measured or computed, by name: (n,), or (n, ...) for an
            array. Text, and arrays whose shapes differ, are n objects.
        folder: With a `Program`, (n,): the path of each folder that is kept, or "".
        variation: With cases or scatter, what was stated of them. A row is then one simulation,
            and x has the variables as they were built.
    """

    x: np.ndarray
    y: np.ndarray
    g: np.ndarray
    error: np.ndarray
    duration: np.ndarray
    source: np.ndarray
    names: list[str]
    residuals: np.ndarray | None
    allowed: np.ndarray
    misfits: dict[int, np.ndarray]
    _variables: list[Variable]
    _goal: Goal
    id: np.ndarray
    earlier: dict[int, list[np.ndarray]]
    _standing: np.ndarray
    outputs: dict[str, np.ndarray] | None = None
    folder: np.ndarray | None = None
    _searched_from: int = 0  # these two are as in `Settings`
    _ties: int = 0
    _measured: list[Measured | None] | None = None  # the outputs as they came, with their labels
    _units: list[Mapping[str, str]] | None = None  # of those, where a program printed any
    _unsettled: str = ""  # the setting without which the values cannot be judged
    variation: Variation | None = None
    _inputs: np.ndarray | None = None  # with it, the other columns of its wider space
    _answer: tuple[int, ...] = ()  # and the answer's rows, with the worst objective first

    def __reduce__(self) -> tuple[Any, ...]:
        """As versioned data. The keys are in users' pickles, and must never change."""
        variables = zip(self.names, self._variables, strict=True)
        data: dict[str, Any] = {name: getattr(self, name) for name in _PICKLED}
        data |= {
            "version": codec.PICKLE_VERSION,
            "_variables": [codec.variable_data(*pair, literals=False) for pair in variables],
            "_goal": codec.goal_data(self._goal),
            "_measured": [packed(each) for each in self._measured] if self._measured else None,
        }
        if self.variation:
            data["variation"] = codec.space_data(self.variation, literals=False)
        return _blank, ("History",), data

    def __setstate__(self, data: dict[str, Any]) -> None:
        fields = defaults_for(len(codec.of_a_known_version(data)["x"]))
        fields |= {name: data[name] for name in _PICKLED if data.get(name) is not None}
        fields["_variables"] = [codec.variable_from(v, literals=False) for v in data["_variables"]]
        fields["_measured"] = data.get("_measured") and list(map(unpacked, data["_measured"]))
        if "variation" in data:
            fields["variation"] = codec.space_from(data["variation"], literals=False)
        vars(self).update(fields)
        vars(self)["_goal"] = codec.goal_from(data["_goal"], self.variation or self._space())

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return f"History({len(self)} evaluations, {(self.error != '').sum()} failed)"

    @property
    def status(self) -> np.ndarray:
        """(n,): "ok" or "failed"."""
        return np.where(self.error == "", "ok", "failed")

    @property
    def case(self) -> np.ndarray:
        """(n,): the name of each one's case, or "" if the problem has no such case."""
        if self.variation is None:
            return np.full(len(self), "", object)
        names = np.array([*self.variation.case_names, ""], object)
        return names[self.variation.case_of(self._widened().x)]

    @property
    def inputs(self) -> dict[str, np.ndarray]:
        """By name, (n,): each uncertain input, and each setting of the cases."""
        return dict(list(self._widened()._labelled().items())[len(self.names) :])

    def to_dataframe(self) -> Any:
        """A pandas table: the variables, the outputs, status, error, duration and source."""
        return import_extra("pandas", "tables").DataFrame(table.columns_of(self))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the same table. Text that a spreadsheet would run as a formula gets a leading '.

        If the file holds anything but such a table, a copy of that is kept beside it.

        A matrix has the columns `m[0][0]`, `m[0][1]` and so on, and a complex output has `z.real`
        and `z.imag`. The column `standing` marks rows that cannot be the answer. An array of over
        15,000 numbers is left out, so only the run file has it.
        """
        if (old := saving.read_existing(path)) and not is_an_export(old):
            saving.keep_a_copy(path, old)
        saving.save(path, table.as_csv(self), old)

    def _narrowed(self, variation: Variation, answer: np.ndarray) -> "History":
        """From the wider space to the design's own. The answer's simulations have these ids."""
        design, rows = variation.design, np.flatnonzero(np.isin(self.id, answer))
        rows = rows[np.argsort(-self._goal.signs[0] * self.y[rows], kind="stable")]
        x, inputs = np.hsplit(self.x, [len(design.names)])
        narrow = replace(self, x=x, names=list(design.names), _variables=list(design.variables))
        return replace(narrow, variation=variation, _inputs=inputs, _answer=tuple(rows.tolist()))

    def _widened(self) -> "History":
        """With the uncertain inputs and the settings as further variables."""
        if self.variation is None or self._inputs is None:
            return self
        x, space = np.hstack([self.x, self._inputs]), self.variation
        return replace(self, x=x, names=space.names, _variables=space.variables, variation=None)

    def _space(self) -> Space:
        return Space(dict(zip(self.names, self._variables, strict=True)))

    def _to_learn_from(self, raw: bool = False) -> np.ndarray:
        """`_outputs`, or y and g, as columns. NaN where the function has since changed."""
        y = np.column_stack([self.y, self.g] if raw else list(self._outputs().values()))
        is_placed = np.isfinite(self._space().canonical(self.x)).all(1)
        return np.where((is_placed & (self._standing != "stale"))[:, None], y, np.nan)

    def _rows_at(self, x: np.ndarray) -> np.ndarray:
        """Those that succeeded at the point (d,), and can be the answer."""
        is_same = ((self.x == x) | (np.isnan(self.x) & np.isnan(x))).all(1) & (self.error == "")
        return np.flatnonzero(is_same & self.allowed)

    def _labelled(self) -> dict[str, np.ndarray]:
        """A column for each variable."""
        columns = dict(zip(self.names, self.x.T, strict=True))
        for name, variable in zip(self.names, self._variables, strict=True):
            if isinstance(variable, Choice):
                labels = (value_of(variable, index) for index in columns[name])
                columns[name] = np.fromiter(labels, object, len(self))
        return columns

    def _outputs(self) -> dict[str, np.ndarray]:
        """The objectives, and then the constraints or the other named outputs."""
        if self.outputs is None:
            values = {"y": self.y} if self.y.ndim == 1 else table.numbered_columns("y", self.y)
            return values | table.numbered_columns("g", self.g)
        goal, objectives = self._goal, self.y.reshape(len(self), self._goal.n_objectives).T
        values = {} if goal.has_only_limits else dict(zip(goal.names, objectives, strict=False))
        for output in sorted(goal.listed, key=lambda output: output.role != LIMIT):
            column = self.outputs[output.name]
            if column.ndim == 1 and column.dtype == float and output.role != FIT:
                values[output.name] = column
                continue
            for k, constraint in enumerate(constraints_of(goal.listed)):
                if constraint.name == output.name:  # an array stands by its worst entry
                    values[f"excess over {constraint}"] = self.g[:, k]
        return values


def defaults_for(count: int) -> dict[str, Any]:
    """The fields that say nothing of `count` plain evaluations."""
    return {
        "residuals": None,
        "allowed": np.ones(count, bool),
        "misfits": {},
        "id": np.arange(count),
        "earlier": {},
        "_standing": np.full(count, "", object),
    }
