"""A run's outputs as the columns of one table, and back again by name."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch import _checks, _notices
from saea_torch.formulation.formulas.arithmetic import Arithmetic
from saea_torch.formulation.formulas.syntax import parse
from saea_torch.formulation.outputs.output import CHEAP_LIMIT, INPUT, TRACK
from saea_torch.formulation.variables.space import Space
from saea_torch.results.history import History
from saea_torch.results.surrogate.inputs import absent
from saea_torch.results.surrogate.process import FEWEST_POINTS

ALL = "all"


class OutputColumns(NamedTuple):
    """One output. A complex one has its real parts, and then its imaginary ones."""

    name: str
    shape: tuple[int, ...] = ()
    is_complex: bool = False
    unit: str = ""
    formula: str = ""  # if it is computed from the variables and the outputs before it
    is_exact: bool = False  # a formula of the variables alone needs no model

    def as_data(self) -> dict[str, Any]:
        """For JSON. The keys are in users' files, and must never change."""
        form = {"shape": self.shape, "complex": self.is_complex, "unit": self.unit}
        return {"name": self.name, **form, "formula": self.formula, "exact": self.is_exact}

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "OutputColumns":
        form = tuple(data["shape"]), data["complex"], data["unit"]
        return cls(data["name"], *form, data["formula"], data["exact"])

    @property
    def width(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)

    def flat(self, values: Tensor) -> Tensor:
        """(p, *shape) -> (p, width)."""
        values = values.reshape(len(values), math.prod(self.shape))
        return torch.cat([values.real, values.imag], 1) if self.is_complex else values

    def shaped(self, flat: Tensor) -> Tensor:
        """(..., width) -> (..., *shape)."""
        values = torch.complex(*flat.chunk(2, -1)) if self.is_complex else flat
        return values.reshape(flat.shape[:-1] + self.shape)


def recorded(history: History) -> dict[str, np.ndarray]:
    """All that can be asked for by name: (n, ...)."""
    found = history._outputs() | (history.outputs or {})
    if history.outputs is None and history.residuals is not None:
        found["residuals"] = history.residuals
    return found


def units_of(history: History) -> dict[str, str]:
    """By output: the unit that is stated, or else the one that its program last printed."""
    printed = {name: unit for own in history._units or () for name, unit in own.items()}
    return printed | {output.name: output.unit for output in history._goal.listed if output.unit}


def judged_outputs(history: History) -> list[str]:
    """The objectives and the constraints, of which an array stands by its worst entry."""
    listed = history._goal.listed
    tracked = {output.name for output in listed if output.role in (TRACK, INPUT, CHEAP_LIMIT)}
    return [name for name in history._outputs() if name not in tracked]


def chosen(history: History, wanted: str | Iterable[str]) -> list[str]:
    """The names that a user means. Text is left out of "all" in silence, and others with a word."""
    values = recorded(history)
    if isinstance(wanted, str) and wanted == ALL:
        own = history.outputs or {}
        names = [n for n in values if n not in own and not n.startswith("excess over ")] + [*own]
        names = [name for name in names if not any(isinstance(v, str) for v in values[name])]
        names = [name for name in names if not _is_chatter(history, name)]
        faults = {name: text for name in names if (text := fault(values[name]))}
        if faults and len(faults) < len(names):
            causes = "; ".join(f"{name} {text}" for name, text in faults.items())
            _notices.warn(f"The surrogate leaves out what it cannot model: {causes}.", stacklevel=4)
            return [name for name in names if name not in faults]
    elif isinstance(wanted, str):
        names = [wanted]
    elif not isinstance(wanted, Iterable) or not (names := list(dict.fromkeys(wanted))):
        raise ValueError(f'outputs must be "all" or a list of names, got {wanted!r}.')
    for name in names:
        if name not in values:
            raise ValueError(_checks.unknown("output", name, values))
        if text := fault(values[name]):
            raise ValueError(f"There can be no model of {name}, as it {text}.")
    return names


def _is_chatter(history: History, name: str) -> bool:
    """Whether a program printed it unasked, and the same for every design, as in its banner."""
    if history.folder is None or history.outputs is None:
        return False
    values, cases = history.outputs.get(name), history.case
    if values is None or values.dtype == object or name in (o.name for o in history._goal.listed):
        return False
    is_known = np.isfinite(as_table(values)).all(1)
    return all(len(np.unique(values[is_known & (cases == c)], axis=0)) <= 1 for c in set(cases))


def fault(values: np.ndarray) -> str:
    """Why an output (n, ...) cannot be modelled, or ""."""
    if values.dtype == object:
        is_text = any(isinstance(value, str) for value in values)
        return "is text" if is_text else "has a shape that varies"
    if (count := usable(as_table(values))[0].sum()) < FEWEST_POINTS:
        return f"has {count} values, and a model needs {FEWEST_POINTS}"
    return ""


def as_table(values: np.ndarray) -> np.ndarray:
    """(n, ...) -> (n, width)."""
    table = values.reshape(len(values), math.prod(values.shape[1:]))
    return np.hstack([table.real, table.imag]) if np.iscomplexobj(table) else table


def usable(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the rows and columns that form a table without gaps.

    An entry that is missing far more often than the others would cost them their rows, so it goes.
    """
    is_known = np.isfinite(table)
    counts = is_known.sum(0)
    columns = 2 * counts >= counts.max(initial=0)
    return is_known[:, columns].all(1) & columns.any(), columns


def columns_for(history: History, names: list[str], space: Space) -> list[OutputColumns]:
    """Of these outputs and all that their formulas name, with each formula after what it names."""
    values, goal = recorded(history), history._goal
    units = units_of(history)
    texts: dict[str, str] = {}
    exact = {*space.names, *space.arrays}
    for name, text, _ in goal.formulas.each:
        if text is None:  # a function is not kept, so it is modelled like any output
            continue
        reads = set(parse(name, text).names) - exact
        if all(read in values and not fault(values[read]) for read in reads):
            texts[name] = text
        if not reads:
            exact.add(name)
    needed = dict.fromkeys(names)
    for name in reversed(texts):
        if name in needed:
            needed |= {read: None for read in parse(name, texts[name]).names if read in values}
    order = [name for name in needed if name not in texts] + [n for n in texts if n in needed]
    return [
        OutputColumns(
            name,
            values[name].shape[1:],
            bool(np.iscomplexobj(values[name])),
            units.get(name, ""),
            texts.get(name, ""),
            name in exact,
        )
        for name in order
    ]


def groups(columns: list[OutputColumns], table: np.ndarray, own_models: int) -> list[np.ndarray]:
    """The columns of the table that each Gaussian process takes.

    Each entry has its own if there are few, and otherwise each of the first outputs has. The rest
    share one, as far as they were measured at the same points.
    """
    ends = np.cumsum([column.width for column in columns])
    each = []
    for column, places in zip(columns, np.split(np.arange(ends[-1]), ends[:-1]), strict=True):
        if not column.is_exact:
            each.append(places[usable(table[:, places])[1]])
    if sum(map(len, each)) <= own_models:
        return [place[None] for places in each for place in places]
    shared: dict[bytes, list[np.ndarray]] = {}
    for places in each[own_models:]:
        shared.setdefault(np.isfinite(table[:, places]).all(1).tobytes(), []).append(places)
    return each[:own_models] + [np.concatenate(alike) for alike in shared.values()]


def with_formulas(
    columns: list[OutputColumns], modelled: Mapping[str, Tensor], space: Space, x: Tensor
) -> dict[str, Tensor]:
    """Each output (p, width) at x (p, D). Where a formula is NaN, its own model stands in."""
    found = dict(modelled)
    shaped = {column.name: column.shaped for column in columns}
    places = {name: j for j, name in enumerate(space.names)} | space.arrays

    def named(name: str) -> Tensor:
        if name not in places:
            return shaped[name](found[name])
        return (x.where(~absent(space, x), 0) if space.conditions else x)[:, places[name]]

    for column in (column for column in columns if column.formula):
        value = _OnTensors(named, x)(parse(column.name, column.formula))
        value = column.flat(value.expand(len(x), *value.shape[1:]))
        found[column.name] = value.where(value.isfinite(), found[column.name])
    return found


class _OnTensors(Arithmetic):
    xp, lead = torch, 1

    def __init__(self, named: Callable[[str], Tensor], like: Tensor) -> None:
        super().__init__(named)
        self._like = like

    def number(self, value: Any) -> Tensor:
        if isinstance(value, complex):
            return torch.complex(self.number(value.real), self.number(value.imag))
        return self._like.new_full((1,), value)

    def is_complex(self, x: Tensor) -> bool:
        return x.is_complex()
