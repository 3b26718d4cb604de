"""Every evaluation of a run, as arrays and as tables."""

import math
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
from saea_torch.storage import codec
from saea_torch.storage.sheets.files import folded
from saea_torch.storage.sheets.writing import csv_text, entry_names, is_an_export
from saea_torch.storage.stored_outputs import packed, unpacked
from saea_torch.storage.text import saving

_MOST_COLUMNS = 15_000  # of one array in a table; a spreadsheet takes few more
_PUBLIC = (
    *("x", "y", "g", "error", "duration", "source", "names", "residuals", "allowed", "misfits"),
    *("id", "earlier", "outputs", "folder"),
)
# By key in a pickle, the field that it is of.
_PICKLED = {name: name for name in _PUBLIC} | {
    "_standing": "_standing",
    "_searched_from": "_searched_from",
    "_ties": "_ties",
    "_units": "_units",
    "_unsettled": "_unsettled",
    "_inputs": "_inputs",
    "_answer": "_answer",
}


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
        data: dict[str, Any] = {key: getattr(self, name) for key, name in _PICKLED.items()}
        data |= {
            "version": codec.PICKLE_VERSION,
            "_variables": [codec.variable_data(*pair, literals=False) for pair in variables],
            "_goal": codec.goal_data(self._goal),
            "_measured": [packed(each) for each in self._measured] if self._measured else None,
        }
        data |= {"variation": codec.space_data(self.variation, False)} if self.variation else {}
        return _blank, ("History",), data

    def __setstate__(self, data: dict[str, Any]) -> None:
        count = len(codec.of_a_known_version(data)["x"])
        own: dict[str, Any] = {"residuals": None, "misfits": {}, "earlier": {}}
        own |= {"allowed": np.ones(count, bool)}
        own |= {"id": np.arange(count), "_standing": np.full(count, "", object)}
        own |= {name: data[key] for key, name in _PICKLED.items() if data.get(key) is not None}
        variables = [codec.variable_from(each, literals=False) for each in data["_variables"]]
        vars(self).update(own, _variables=variables)
        measured = data.get("_measured") and list(map(unpacked, data["_measured"]))
        if "variation" in data:
            vars(self).update(variation=codec.space_from(data["variation"], literals=False))
        goal = codec.goal_from(data["_goal"], self.variation or self._space())
        vars(self).update(_goal=goal, _measured=measured)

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
        return import_extra("pandas", "tables").DataFrame(self._columns())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the same table. Text that a spreadsheet would run as a formula gets a leading '.

        If the file holds anything but such a table, a copy of that is kept beside it.

        A matrix has the columns `m[0][0]`, `m[0][1]` and so on, and a complex output has `z.real`
        and `z.imag`. The column `standing` marks rows that cannot be the answer. An array of over
        15,000 numbers is left out, so only the run file has it.
        """
        if (old := saving.present(path)) and not is_an_export(old):
            saving.keep_a_copy(path, old)
        saving.save(path, self._as_csv(), old)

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

    def _as_csv(self) -> bytes:
        columns, whole = self._columns(), self._widened()
        for name, variable in zip(whole.names, whole._variables, strict=True):
            if isinstance(variable, Choice):
                pairs = zip(columns[name], whole.x[:, whole.names.index(name)], strict=True)
                quoted = (
                    f"'{v}" if k >= 0 and variable._lookup.needs_quoting(v) else v for v, k in pairs
                )
                columns[name] = np.fromiter(quoted, object, len(self))
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return csv_text([columns, *rows]).encode(errors="backslashreplace")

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
        if self.outputs is not None:
            goal, objectives = self._goal, self.y.reshape(len(self), self._goal.n_objectives).T
            values = {} if goal.has_only_limits else dict(zip(goal.names, objectives, strict=False))
            outputs = sorted(goal.listed, key=lambda output: output.role != LIMIT)
            for output in outputs:
                if _is_a_number(column := self.outputs[output.name]) and output.role != FIT:
                    values[output.name] = column
                    continue
                for k, side in enumerate(
                    constraints_of(goal.listed)
                ):  # an array stands by its worst entry
                    values |= (
                        {f"excess over {side}": self.g[:, k]} if side.name == output.name else {}
                    )
            return values
        values = {"y": self.y} if self.y.ndim == 1 else _numbered("y", self.y)
        return values | _numbered("g", self.g)

    def _columns(self, with_ids: bool = False, most: int = _MOST_COLUMNS) -> dict[str, np.ndarray]:
        """An array of up to `most` numbers has a column for each."""
        columns, outputs = self._widened()._labelled(), self._outputs()
        notes = {"case": self.case} if self.variation and self.variation.cases else {}
        notes |= {name: getattr(self, name) for name in ("status", "error", "duration", "source")}
        if not self.allowed.all():
            notes["allowed"] = self.allowed
        has_an_outage = np.any(self._standing == "outage") and "" in self.error  # after successes
        if "allowed" in notes or has_an_outage:
            notes["standing"] = self._standing
        if self.folder is not None:
            notes["folder"] = np.array(list(map(os.path.basename, self.folder)), dtype=object)
        listed = {f.name for f in self._goal.listed} if self.outputs else set()
        if listed or with_ids:
            notes["id"] = self.id
        taken = set(map(folded, [*columns, *outputs, *listed, *notes, "standing", "model"]))
        for name, values in (self.outputs or {}).items():
            # An output that is not listed must not crowd out the others, or pass for one of them.
            room = most if name in listed else most - len(outputs)
            if name not in outputs and (name in listed or folded(name) not in taken):
                outputs |= _entries(name, values, room)
        if self.residuals is not None and not listed and self.residuals.shape[1] <= most:
            outputs |= _numbered("residual ", self.residuals)
        for name, column in [*outputs.items(), *notes.items()]:
            while name in columns:  # a variable may be called "y" or "duration"
                name += "_"
            columns[name] = column
        return columns


def _entries(name: str, values: np.ndarray, most: int) -> dict[str, np.ndarray]:
    """A column for each real number of the values (n, ...), if there are at most so many."""
    if values.dtype == object:
        return {name: values} if any(isinstance(value, str) for value in values) else {}
    is_complex, size = np.iscomplexobj(values), math.prod(values.shape[1:])
    if size * (2 if is_complex else 1) > most:
        return {}
    numbers = np.ascontiguousarray(values).reshape(len(values), size).view(float)
    return dict(zip(entry_names(name, values.shape[1:], is_complex), numbers.T, strict=True))


def _is_a_number(column: np.ndarray) -> bool:
    return column.ndim == 1 and column.dtype == float


def _numbered(prefix: str, values: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{prefix}{k}": column for k, column in enumerate(values.T)}
