"""The user's box, and its map to the unit cube where the algorithms work."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from saea_torch import _checks
from saea_torch._arrays import brief, real_array

MAX_VARIABLES = 1000


class Space:
    """D variables, of which `dim` are free. A variable with low == high is held fixed."""

    def __init__(self, bounds: Any, integrality: Any = None, log_scale: Any = None) -> None:
        self.named = isinstance(bounds, Mapping)
        pairs = _pairs(bounds)
        self.names = [str(name) for name in bounds] if self.named else numbered(len(pairs))
        self.integer = _mask(integrality, self.names, "integrality")
        self.logarithmic = _mask(log_scale, self.names, "log_scale")
        for j, (low, high) in enumerate(pairs.tolist()):
            _check_range(self.names[j], low, high, self.integer[j], self.logarithmic[j])
        self.low = np.where(self.integer, np.ceil(pairs[:, 0]), pairs[:, 0])
        self.high = np.where(self.integer, np.floor(pairs[:, 1]), pairs[:, 1])
        self.free = self.low < self.high
        self.dim = int(self.free.sum())
        # Each whole number gets a cell of its own, from half below it to half above.
        self.origin = self._scaled(self.low - self.integer / 2)
        self.width = self._scaled(self.high + self.integer / 2) - self.origin

    def arguments(self) -> dict[str, Any]:
        """What makes this space again, as plain data."""
        pairs = np.column_stack([self.low, self.high]).tolist()
        return {
            "bounds": dict(zip(self.names, pairs, strict=True)) if self.named else pairs,
            "integrality": self.integer.tolist(),
            "log_scale": self.logarithmic.tolist(),
        }

    def difference(self, other: "Space") -> str:
        """The first way in which the other space is not this one, or ""."""
        if len(self.names) != len(other.names):
            return f"its bounds have {len(self.names)} variables, not {len(other.names)}"
        for j, name in enumerate(self.names):
            if self.named and other.named and name != other.names[j]:
                return f"its bounds have {name!r} as variable {j}, not {other.names[j]!r}"
            if self._describe(j) != other._describe(j):
                return f"its bounds for {name} are {self._describe(j)}, not {other._describe(j)}"
        return ""

    def _describe(self, j: int) -> str:
        kinds = " integer" * bool(self.integer[j]) + " log-scaled" * bool(self.logarithmic[j])
        return f"({self.low[j] + 0.0}, {self.high[j] + 0.0}){kinds}"

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        return (self._scaled(x) - self.origin) / self.width

    def from_unit(self, unit: np.ndarray, rounded: bool = True) -> np.ndarray:
        x, scaled = np.tile(self.low, (len(unit), 1)), self.origin + unit * self.width
        x[:, self.free] = np.exp(scaled, out=scaled, where=self.logarithmic[self.free])
        np.rint(x, out=x, where=self.integer & rounded)
        return (
            x.clip(self.low, self.high) + 0.0
        )  # last, as the sum can overshoot by a rounding step

    def snap(self, unit: np.ndarray) -> np.ndarray:
        x = self.from_unit(unit.reshape(-1, self.dim))
        return np.where(self.integer[self.free], self.to_unit(x).reshape(unit.shape), unit)

    def jump(self, unit: np.ndarray, steps: np.ndarray) -> np.ndarray:
        unit, steps = np.broadcast_arrays(unit, steps)
        start, end = (self.from_unit(u.reshape(-1, self.dim)) for u in (unit, unit + steps))
        signs = np.zeros_like(start)
        signs[:, self.free] = np.sign(steps).reshape(-1, self.dim)
        inward = np.where(start == self.low, 1, np.where(start == self.high, -1, signs))
        end = np.where((end == start) & (signs != 0) & self.integer, start + inward, end)
        placed = self.to_unit(end).reshape(unit.shape)
        return np.where(self.integer[self.free], placed, unit + steps)

    def every_point(self, limit: int) -> np.ndarray:
        """All the points (n, D) if there are at most `limit`, and otherwise none."""
        if not self.integer[self.free].all() or np.log1p(self.high - self.low).sum() > np.log(
            limit
        ):
            return np.empty((0, len(self.names)))
        ranges = (
            low + np.arange(high - low + 1) for low, high in zip(self.low, self.high, strict=True)
        )
        return np.array(list(itertools.product(*ranges)))

    def _scaled(self, x: np.ndarray) -> np.ndarray:
        x = x[..., self.free]
        return np.log(x, out=x, where=self.logarithmic[self.free])

    def points(self, x: Any, what: str) -> np.ndarray:
        """Points (n, D) from an array, a tensor, a DataFrame, or mappings of name to value."""
        size = len(self.names)
        array = real_array(self._in_column_order(x, what), what)
        if array.ndim < 2 and (array.size in (0, size) or size == 1):
            array = array.reshape(-1, size)
        if array.ndim != 2 or array.shape[1] != size:
            raise ValueError(f"{what} must have shape (n, {size}) or ({size},), got {array.shape}.")
        return array

    def inside(self, x: np.ndarray, what: str) -> np.ndarray:
        """x, clipped where rounding took it over a bound. Points further out are refused."""
        slack = rounding_slack(x)
        outside = ~np.isfinite(x) | (x < self.low - slack) | (x > self.high + slack)
        if outside.any():
            point, j = np.argwhere(outside)[0]
            raise ValueError(
                f"Point {point} of {what} has {self.names[j]} = {x[point, j]}, which is outside "
                f"its bounds [{self.low[j]}, {self.high[j]}]."
            )
        if len(fractions := np.argwhere(self.integer & (np.abs(x - np.rint(x)) > 1e-6))):
            point, j = fractions[0]
            raise ValueError(
                f"Point {point} of {what} has the integer {self.names[j]} = {x[point, j]}."
            )
        return np.where(self.integer, np.rint(x), x).clip(self.low, self.high)

    def _in_column_order(self, x: Any, what: str) -> Any:
        if isinstance(x, list | tuple) and x and isinstance(x[0], Mapping):
            return [self._in_column_order(point, what) for point in x]
        if not hasattr(x, "keys"):  # DataFrames, Series and mappings have them
            return x
        columns = {str(key): key for key in x.keys()}  # noqa: SIM118
        if missing := [name for name in self.names if name not in columns]:
            if self.named or isinstance(x, Mapping):
                raise ValueError(f"{what} lacks the variable {missing[0]!r}; it has {[*columns]}.")
            return x
        return real_array([x[columns[name]] for name in self.names], what).T


def rounding_slack(x: np.ndarray) -> np.ndarray:
    """How far a value can move when it is stored as float32, or with six digits or decimals."""
    size = np.abs(np.nan_to_num(x))
    return 5.1e-6 * size + 5.1e-7 * (np.round(size.clip(max=1), 6) == size.clip(max=1))


def numbered(count: int) -> list[str]:
    return [f"x{j}" for j in range(count)]


def _pairs(bounds: Any) -> np.ndarray:
    if isinstance(bounds, Mapping):
        for name, pair in bounds.items():
            if real_array(pair, f"The bounds of {name}").shape != (2,):
                raise ValueError(f"The bounds of {name} must be (low, high), got {brief(pair)}.")
        bounds = list(bounds.values())
    elif hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    elif isinstance(bounds, Iterator):
        bounds = list(bounds)
    pairs = real_array(bounds, "bounds")
    if pairs.ndim != 2 or pairs.shape[1] != 2 or len(pairs) == 0:
        rows_are_ends = pairs.ndim == 2 and len(pairs) == 2
        hint = "Transpose it." if rows_are_ends else "Write, for example, [(-5, 5)] * 20."
        raise ValueError(
            f"bounds needs one (low, high) pair for each variable, shape (d, 2); "
            f"got shape {pairs.shape}. {hint}"
        )
    if len(pairs) > MAX_VARIABLES:
        raise ValueError(f"bounds has {len(pairs)} variables, but the limit is {MAX_VARIABLES}.")
    return pairs


def _mask(which: Any, names: list[str], what: str) -> np.ndarray:
    """(D,), from None, one truth value, one for each variable, or some of their names."""
    which = [which] if isinstance(which, str) else which
    if isinstance(which, list | tuple | set) and all(isinstance(name, str) for name in which):
        for name in set(which) - set(names):
            raise ValueError(_checks.unknown(f"variable in {what}", name, names))
        return np.isin(names, list(which))
    mask = real_array(False if which is None else which, what)
    if mask.shape not in ((), (1,), (len(names),)) or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"{what} must be True or False for each of the {len(names)} variables, or a list of "
            f"names; got {brief(which)}."
        )
    return np.broadcast_to(mask == 1, len(names))


def _check_range(name: str, low: float, high: float, integer: bool, logarithmic: bool) -> None:
    if not (np.isfinite(low) and np.isfinite(high)):
        fault = "must be finite"
    elif low > high:
        fault = "are reversed"
    elif not np.isfinite(high - low):
        fault = "are so far apart that their range overflows"
    elif integer and np.ceil(low) > high:
        fault = "hold no whole number"
    elif logarithmic and low <= 0:
        fault = "must be above 0 for a log scale"
    else:
        return
    raise ValueError(f"The bounds of variable {name} {fault}: ({low}, {high}).")
