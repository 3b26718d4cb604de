"""A run's outputs as the columns of one table, and back again by name."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch import _checks, _notices
from saea_torch.formulation.formulas.arithmetic import Arithmetic
from saea_torch.formulation.formulas.syntax import parse
from saea_torch.formulation.variables.space import Space
from saea_torch.results.history import History
from saea_torch.results.surrogate.inputs import absent
from saea_torch.results.surrogate.process import FEWEST_POINTS


class OutputColumns(NamedTuple):
    """One output. A complex one has its real parts, and then its imaginary ones."""

    name: str
    shape: tuple[int, ...] = ()
    is_complex: bool = False
    unit: str = ""
    formula: str = ""  # if it is computed from the variables and the outputs before it
    is_exact: bool = False  # a formula of the variables alone needs no model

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


def as_table(values: np.ndarray) -> np.ndarray:
    """(n, ...) -> (n, width)."""
    table = values.reshape(len(values), math.prod(values.shape[1:]))
    return np.hstack([table.real, table.imag]) if np.iscomplexobj(table) else table


def recorded_outputs(history: History) -> dict[str, np.ndarray]:
    """All that can be asked for by name: (n, ...)."""
    found = history._outputs() | (history.outputs or {})
    if history.outputs is None and history.residuals is not None:
        found["residuals"] = history.residuals
    return found


def units_of(history: History) -> dict[str, str]:
    """By output: the unit that is stated, or else the one that its program last printed."""
    printed = {name: unit for own in history._units or () for name, unit in own.items()}
    return printed | {output.name: output.unit for output in history._goal.listed if output.unit}


def output_names(history: History, wanted: str | Iterable[str]) -> list[str]:
    """The names that a user means by a name, a list of them, or "all"."""
    values = recorded_outputs(history)
    if isinstance(wanted, str):
        names = _all_names(history, values) if wanted == "all" else [wanted]
    elif not isinstance(wanted, Iterable) or not (names := list(dict.fromkeys(wanted))):
        raise ValueError(f'outputs must be "all" or a list of names, got {wanted!r}.')
    for name in names:
        if name not in values:
            raise ValueError(_checks.unknown("output", name, values))
        if cause := why_no_model(values[name]):
            raise ValueError(f"There can be no model of {name}, as it {cause}.")
    return names


def _all_names(history: History, values: dict[str, np.ndarray]) -> list[str]:
    """Text is left out in silence, and whatever else has no model with a warning."""
    named = history.outputs or {}
    derived = [name for name in values if name not in named and not name.startswith("excess over ")]
    names = [
        name
        for name in (*derived, *named)
        if not (_is_text(values[name]) or _is_printed_constant(history, name))
    ]
    causes = {name: cause for name in names if (cause := why_no_model(values[name]))}
    if len(causes) in (0, len(names)):
        return names
    text = "; ".join(f"{name} {cause}" for name, cause in causes.items())
    _notices.warn(f"The surrogate leaves out what it cannot model: {text}.")
    return [name for name in names if name not in causes]


def _is_text(values: np.ndarray) -> bool:
    return any(isinstance(value, str) for value in values)


def _is_printed_constant(history: History, name: str) -> bool:
    """Whether a program printed it unasked, and the same for every design, as in its banner."""
    values = (history.outputs or {}).get(name)
    is_listed = any(output.name == name for output in history._goal.listed)
    if history.folder is None or is_listed or values is None or values.dtype == object:
        return False
    is_known, cases = np.isfinite(as_table(values)).all(1), history.case
    return all(len(np.unique(values[is_known & (cases == c)], axis=0)) <= 1 for c in set(cases))


def why_no_model(values: np.ndarray) -> str:
    """Why an output (n, ...) cannot be modelled, or ""."""
    if values.dtype == object:
        return "is text" if _is_text(values) else "has a shape that varies"
    table = as_table(values)
    table = table[:, _is_mostly_known(table)]
    count = np.isfinite(table).all(1).sum() if table.size else 0
    return f"has {count} values, and a model needs {FEWEST_POINTS}" if count < FEWEST_POINTS else ""


def _is_mostly_known(table: np.ndarray) -> np.ndarray:
    """By column. One that is missing far more often than the others would cost them their rows."""
    counts = np.isfinite(table).sum(0)
    return 2 * counts >= counts.max(initial=0)


def columns_for(history: History, names: list[str], space: Space) -> list[OutputColumns]:
    """Of these outputs and all that their formulas name, with each formula after what it names."""
    values, units = recorded_outputs(history), units_of(history)
    exact = {*space.names, *space.arrays}
    texts: dict[str, str] = {}  # of the formulas that can be computed from the models
    for name, text, _ in history._goal.formulas.each:
        if text is None:  # a function is not kept, so it is modelled like any output
            continue
        reads = set(parse(name, text).names) - exact
        if all(read in values and not why_no_model(values[read]) for read in reads):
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
            shape=values[name].shape[1:],
            is_complex=bool(np.iscomplexobj(values[name])),
            unit=units.get(name, ""),
            formula=texts.get(name, ""),
            is_exact=name in exact,
        )
        for name in order
    ]


def column_groups(columns: list[OutputColumns], table: np.ndarray, most: int) -> list[np.ndarray]:
    """The columns of the table that each Gaussian process takes.

    Each entry has its own if there are at `most` so many, and otherwise each of so many outputs
    has. The rest share one, as far as they were measured at the same points.
    """
    ends = np.cumsum([column.width for column in columns])
    each = [
        places[_is_mostly_known(table[:, places])]
        for column, places in zip(columns, np.split(np.arange(ends[-1]), ends[:-1]), strict=True)
        if not column.is_exact
    ]
    if sum(map(len, each)) <= most:
        return [place[None] for places in each for place in places]
    shared: dict[bytes, list[np.ndarray]] = {}
    for places in each[most:]:
        shared.setdefault(np.isfinite(table[:, places]).all(1).tobytes(), []).append(places)
    return each[:most] + [np.concatenate(alike) for alike in shared.values()]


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
        value = Arithmetic(named, like=x)(parse(column.name, column.formula))
        value = column.flat(value.expand(len(x), *value.shape[1:]))
        found[column.name] = value.where(value.isfinite(), found[column.name])
    return found
