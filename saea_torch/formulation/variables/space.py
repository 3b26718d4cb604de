"""The user's variables, and their one map to the unit cube where the algorithms work."""

import itertools
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from saea_torch._arrays import brief
from saea_torch.formulation.variables.bounds import conditions_of, read_variables
from saea_torch.formulation.variables.kinds import Choice, Integer, Values, Variable, value_of

_WIDE, _WIDEST = 3, 1e4  # high / low - 1; beyond the second, the low end only stands for 0


class Space:
    """D variables, of which `dim` are free. A variable with one possible value is held fixed.

    Each value of a discrete variable has a cell of its own in the cube, which reaches half way to
    its neighbours. The masks and `low`, `high` and `step` are (D,); `origin` and `width` (dim,).

    A variable that does not exist in a design holds its middle value, so that there is one such
    design; users see it as NaN. A periodic one has two turns in the cube, so that a search near the
    seam meets no bound.
    """

    def __init__(self, bounds: Any, integrality: Any = None, log_scale: Any = None) -> None:
        variables = read_variables(bounds, integrality, log_scale)
        self.named = isinstance(bounds, Mapping)
        self.names, self.variables = list(variables), list(variables.values())
        self.conditions = conditions_of(variables)
        self.arrays: dict[str, list[int]] = {}  # the columns of each
        self._catalogues: dict[int, np.ndarray] = {}  # the values of each `Values`
        for j, variable in enumerate(self.variables):
            if variable._array is not None:
                self.arrays.setdefault(variable._array, []).append(j)
            if isinstance(variable, Values):
                self._catalogues[j] = np.array(variable.values, dtype=float)
        self.columns: dict[str, Any] = {n: j for j, n in enumerate(self.names)} | self.arrays

        axes = np.array([_axis_of(variable) for variable in self.variables], dtype=float).T
        self.low, self.high, self.step, first_edge, last_edge, logarithmic, self._tens = axes
        self.free = self.low < self.high
        self.dim = int(self.free.sum())
        self.logarithmic = logarithmic == 1
        self.periodic = np.array([getattr(v, "periodic", False) for v in self.variables])
        self.categorical = np.array([isinstance(v, Choice) for v in self.variables])
        self.enumerated = np.array([isinstance(v, Choice | Values) for v in self.variables])
        self.discrete = self.enumerated | (self.step > 0)
        self.is_input = self.is_scattered = np.zeros(len(variables), bool)  # see `Variation`
        is_special = self.logarithmic | self.discrete | self.periodic | ~self.free
        self.is_a_box = not (is_special.any() or self.conditions)  # of plain ranges

        # A catalogue with no log scale, and with cells too small to find, is searched by rank.
        # These are the knots (values, ranks) of that piecewise linear map.
        self.ranked = {
            j: (
                np.r_[first_edge[j], values, last_edge[j]],
                np.r_[-0.5, np.arange(len(values)), len(values) - 0.5],
            )
            for j, values in self._catalogues.items()
            if len(values) > 2 and values[0] <= 0 and _unevenness(values) > 1
        }
        self.origin = self._on_axes(first_edge)
        self.width = self._on_axes(last_edge) - self.origin
        self.middle = self._round(self.from_unit(np.full((1, self.dim), 0.5), rounded=False))[0]

    def difference(self, other: "Space") -> str:
        """The first way in which the other space is not this one, or ""."""
        if len(self.names) != len(other.names):
            return f"its bounds have {len(self.names)} variables, not {len(other.names)}"
        for j, name in enumerate(self.names):
            if self.named and other.named and name != other.names[j]:
                return f"its bounds have {name!r} as variable {j}, not {other.names[j]!r}"
            if self.variables[j] != other.variables[j]:
                return f"its bounds for {name} are {self.describe(j)}, not {other.describe(j)}"
        return ""

    def order_of(self, other: "Space") -> list[int] | None:
        """Where each of the other's variables is here, if they are the same in another order."""
        is_shuffled = self.names != other.names and sorted(self.names) == sorted(other.names)
        return list(map(self.names.index, other.names)) if is_shuffled else None

    def describe(self, j: int) -> str:
        variable = self.variables[j]
        when = f" when {variable.when}" if variable.when else ""
        if isinstance(variable, Values | Choice):
            return brief(variable) + when
        is_integer = isinstance(variable, Integer)
        traits = {
            " integer": is_integer,
            " log-scaled": variable.log,
            " periodic": variable.periodic,
            f" in steps of {variable.step}": variable.step != (1 if is_integer else None),
        }
        return f"({self.low[j]}, {self.high[j]}){''.join(filter(traits.get, traits))}{when}"

    def params(self, x: np.ndarray) -> dict[str, Any]:
        """One point (D,) by name, with labels, Python's own numbers, and arrays."""
        found: dict[str, Any] = {}
        for name, value in self.entries(x).items():
            if (array := self.variables[self.columns[name]]._array) is None:
                found[name] = value
            else:
                found.setdefault(array, []).append(value)
        for name in self.arrays.keys() & found.keys():
            are_labels = self.categorical[self.arrays[name][0]]
            found[name] = np.fromiter(found[name], object) if are_labels else np.array(found[name])
        return found

    def entries(self, x: np.ndarray) -> dict[str, Any]:
        """As `params`, with each entry of an array under a name of its own."""
        values = map(value_of, self.variables, x.tolist())
        return dict(itertools.compress(zip(self.names, values, strict=True), ~self.absent(x)))

    def samples_of(self, j: int, count: int) -> list[Any]:
        """All the labels or listed values of a variable, or else that many across its range."""
        variable = self.variables[j]
        if isinstance(variable, Values | Choice):
            return list(variable.values if isinstance(variable, Values) else variable.labels)
        x = self.from_unit(np.linspace(np.zeros(self.dim), 1, count))[:, j]
        return [value_of(variable, value) for value in x.tolist()]

    def absent(self, x: np.ndarray) -> np.ndarray:
        """Which variables of x (..., D) do not exist."""
        absent = np.zeros(x.shape, bool)
        for j, choice, labels in self.conditions:
            absent[..., j] |= absent[..., choice] | ~np.isin(np.rint(x[..., choice]), labels)
        return absent

    def mask_absent(self, x: np.ndarray) -> np.ndarray:
        """x (..., D) as users see it, with NaN for each variable that does not exist."""
        return np.where(self.absent(x), np.nan, x) if self.conditions else x

    def canonical(self, x: np.ndarray) -> np.ndarray:
        """The one form of the designs x (..., D): within the first turn, and without gaps."""
        x = self._wrap(x)
        return np.where(self.absent(x), self.middle, x) if self.conditions else x

    def unwrap(self, unit: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """The same points (..., dim), each periodic variable in the turn nearest to the centre."""
        return unit - np.rint(2 * (unit - centre)) / 2 * self.periodic[self.free]

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        return (self._on_axes(x) - self.origin) / self.width

    def from_unit(self, unit: np.ndarray, rounded: bool = True) -> np.ndarray:
        """Points (n, D). Without `rounded`, stepped variables may lie between their steps."""
        scaled = self.origin + unit.clip(0, 1) * self.width
        if self.is_a_box:
            return scaled.clip(self.low, self.high) + 0.0
        x = np.tile(self.low, (len(unit), 1))
        x[:, self.free] = np.exp(scaled, out=scaled, where=self.logarithmic[self.free])
        for j, (values, ranks) in self.ranked.items():
            x[:, j] = np.interp(x[:, j], ranks, values)
        if rounded:
            return self.nearest(x)
        return np.where(self.enumerated, self._round(x), self._wrap(x).clip(self.low, self.high))

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The allowed points nearest to x (n, D)."""
        return self.canonical(self._round(x))

    def allows(self, x: np.ndarray) -> np.ndarray:
        """(n,), for x (n, D)."""
        return (self.nearest(x) == x).all(1)

    def snap(self, unit: np.ndarray) -> np.ndarray:
        """Points of the cube (..., dim), with their discrete variables on allowed values."""
        snapped = self.to_unit(self.from_unit(unit.reshape(-1, self.dim))).reshape(unit.shape)
        return np.where(self.discrete[self.free], self.unwrap(snapped, unit), unit)

    def jump(self, unit: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """unit + steps, where a discrete variable that moves at all leaves its cell."""
        unit, steps = np.broadcast_arrays(unit, steps)
        start = self._rank_of(self.from_unit(unit.reshape(-1, self.dim), rounded=False))
        end = self._rank_of(self.from_unit((unit + steps).reshape(-1, self.dim), rounded=False))
        last = self._rank_of(self.high[None])
        signs = np.zeros_like(start)
        signs[:, self.free] = np.sign(steps).reshape(-1, self.dim)
        inward = np.where(start == 0, 1, np.where(start == last, -1, signs))
        end = np.where((end == start) & (signs != 0), start + inward, end).clip(0, last)
        placed = self.to_unit(self._value_at(end)).reshape(unit.shape)
        return np.where(self.discrete[self.free], self.unwrap(placed, unit), unit + steps)

    @property
    def levels(self) -> np.ndarray:
        """(D,): how many values each variable has; infinity if it is continuous."""
        return np.where(self.discrete | ~self.free, self._rank_of(self.high[None])[0] + 1, np.inf)

    def wide_ratios(self) -> np.ndarray:
        """(dim,): high / low - 1 where a log scale is possible and would matter, or else 0."""
        is_linear = ~(self.logarithmic | self.categorical | self.periodic)[self.free]
        ratios = self.width / np.where(is_linear & (self.origin > 0), self.origin, np.inf)
        return np.where(ratios >= _WIDE, ratios.clip(max=_WIDEST), 0)

    def every_point(self, limit: int) -> np.ndarray:
        """All the points (n, D) if there are at most `limit`, and otherwise none."""
        if np.log(self.levels).sum() > np.log(limit):
            return np.empty((0, len(self.names)))
        ranks = np.array(list(itertools.product(*map(np.arange, self.levels))))
        return np.unique(self.canonical(self._value_at(ranks)), axis=0)

    def _round(self, x: np.ndarray) -> np.ndarray:
        x = self._wrap(x).clip(self.low, self.high) + 0.0  # the sum turns -0 into 0
        if not self.discrete.any():
            return x
        return np.where(self.discrete, self._value_at(self._rank_of(x)), x)

    def _wrap(self, x: np.ndarray) -> np.ndarray:
        is_beyond = self.periodic & ((x < self.low) | (x >= self.high))
        if not is_beyond.any():
            return x
        turned = self.low + (x - self.low) % np.where(self.periodic, self.high - self.low, 1)
        return np.where(is_beyond, np.where(turned < self.high, turned, self.low), x)

    def _rank_of(self, x: np.ndarray) -> np.ndarray:
        """Which of its values each discrete variable of x (n, D) is nearest to."""
        ranks = np.rint((x - self.low) / np.where(self.step > 0, self.step, np.inf))
        for j, values in self._catalogues.items():
            ranks[:, j] = np.searchsorted((values[1:] + values[:-1]) / 2, x[:, j])
        return ranks

    def _value_at(self, ranks: np.ndarray) -> np.ndarray:
        x = self.low + ranks * self.step
        decimal = self._tens > 0  # so that 3 · 0.1 is 0.3
        x[:, decimal] = np.rint(x[:, decimal] * self._tens[decimal]) / self._tens[decimal]
        for j, values in self._catalogues.items():
            x[:, j] = values[ranks[:, j].astype(int)]
        return x.clip(self.low, self.high) + 0.0

    def _on_axes(self, x: np.ndarray) -> np.ndarray:
        """(..., D) -> (..., dim): each free variable on its own scale: linear, log or by rank."""
        if self.is_a_box:
            return x
        x = x.copy()
        for j, (values, ranks) in self.ranked.items():
            x[..., j] = np.interp(x[..., j], values, ranks)
        x, logarithmic = x[..., self.free], self.logarithmic[self.free]
        np.maximum(x, np.finfo(float).tiny, out=x, where=logarithmic)  # a told point may be at 0
        return np.log(x, out=x, where=logarithmic)


def _axis_of(variable: Variable) -> tuple[float, ...]:
    """low, high, step, the cube's two edges, whether it is logarithmic, and 10^decimals or 0."""
    if isinstance(variable, Values):  # it gets a log scale if that spaces it more evenly
        values = np.array(variable.values, dtype=float)
        may_be_log = len(values) > 2 and values[0] > 0
        log = may_be_log and _unevenness(np.log(values)) < _unevenness(values)
        ends, neighbours = values[[0, -1]], values.take([1, -2], mode="wrap")
        edges = ends * np.sqrt(ends / neighbours) if log else ends + (ends - neighbours) / 2
        return *ends, 0, *edges, log, 0
    if isinstance(variable, Choice):
        variable = Integer(0, len(variable.labels) - 1)
    low, high, step = variable.low, variable.high, variable.step or 0
    overhang = (high - low) / 2 if variable.periodic else step / 2
    first_edge = max(low - overhang, low / 2) if variable.log else low - overhang
    decimals = max(0, *(-int(Decimal(repr(end)).as_tuple().exponent) for end in (low, step)))
    is_exact = step and decimals <= 22 and max(-low, high) * 10.0**decimals < 1e15
    tens = 10.0**decimals if is_exact else 0
    return low, high, step, first_edge, high + overhang, variable.log, tens


def _unevenness(values: np.ndarray) -> float:
    return np.diff(values).std() / np.diff(values).mean()
