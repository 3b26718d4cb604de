"""The part of the box that cheap constraints allow."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import optimize, sparse

from saea_torch._arrays import brief
from saea_torch.formulation.variables.space import Space

_EQUALITY = 1e-10  # tolerance, relative to a constraint's change over the box
_ROUNDING = 1e-13  # of an inequality, relative to its limit: 0.1 + 0.2 is at most 0.3
_COARSEST = 0.011  # share of a range: a value that is rounded further is another design
_SAMPLES = 50  # that measure this change


class Region:
    """low <= c(x) <= high. Both kinds hold to the rounding of their arithmetic."""

    def __init__(self, space: Space, constraints: Sequence[Any], named: bool = False) -> None:
        self.space, self._named, size = space, named, len(space.names)
        self.count = len(constraints)
        linear = [c for c in constraints if isinstance(c, optimize.LinearConstraint)]
        others = [c for c in constraints if not isinstance(c, optimize.LinearConstraint)]
        self.linear = [_joined(linear, size)] if linear else []
        parts = [(partial(_product, a), low, high) for a, low, high in self.linear]
        self._functions, lows, highs = zip(*parts, *map(_read, others), strict=True)
        self.samples = space.from_unit(np.random.default_rng(0).random((_SAMPLES, space.dim)))
        shapes = [np.size(f(self._argument(self.samples[0]))) for f in self._functions]
        self._low, self._high = (
            np.concatenate([np.broadcast_to(end, n) for end, n in zip(ends, shapes, strict=True)])
            for ends in (lows, highs)
        )
        values = np.ma.masked_invalid([self._values(x) for x in self.samples])
        spread = np.ma.median(np.abs(values - np.ma.median(values, 0)), 0).filled(0)
        self._scale = np.where(spread > 0, spread, 1)
        self._equal = self._low == self._high
        self._sides = np.isfinite(np.append(self._low, self._high)) & ~np.tile(self._equal, 2)
        self.inequalities, self.equalities = int(self._sides.sum()), int(self._equal.sum())

    def excess(self, x: np.ndarray) -> np.ndarray:
        """(inequalities,), at most 0 where they hold."""
        return self._excess(self._values(x))

    def sides(self, x: np.ndarray) -> np.ndarray:
        """(n, D) -> (n, inequalities + 2 equalities), all at most 0 where they hold."""
        values = (
            np.nan_to_num(self.space.mask_absent(x)) @ self.linear[0][0].T
            if self.linear
            else x[:, :0]
        )
        if others := self._functions[len(self.linear) :]:
            rows = [np.hstack([np.ravel(f(self._argument(p))) for f in others]) for p in x]
            values = np.hstack([values, rows])
        with np.errstate(invalid="ignore"):
            gaps = np.hstack([self._low - values, values - self._high]) / np.tile(self._scale, 2)
        return gaps[:, self._sides | np.tile(self._equal, 2)]

    def sides_in_cube(self, unit: np.ndarray) -> np.ndarray:
        """`sides` at points (n, d) of the unit cube, which need not be on any steps."""
        return self.sides(self.space.from_unit(unit, rounded=False))

    @property
    def is_linear(self) -> bool:
        return len(self._functions) == len(self.linear)

    @cached_property
    def normals(self) -> np.ndarray:
        """(inequalities + 2 equalities, D): the gradients of `sides`, if it `is_linear`."""
        rows = self.linear[0][0] / self._scale[:, None]
        return np.vstack([-rows, rows])[self._sides | np.tile(self._equal, 2)]

    @property
    def is_equal(self) -> np.ndarray:
        """Which columns of `sides` are of equalities: first their lower sides, then the upper."""
        return np.tile(self._equal, 2)[self._sides | np.tile(self._equal, 2)]

    def misses(self, x: np.ndarray) -> np.ndarray:
        """(equalities,), 0 where they hold."""
        return self._misses(self._values(x))

    def violation(self, x: np.ndarray, slack: np.ndarray | float = 0.0) -> float:
        """`slack` widens the equalities."""
        values, limits = self._values(x), np.abs([self._low, self._high]) / self._scale
        excess = self._excess(values) - _ROUNDING * limits.clip(min=1).ravel()[self._sides]
        parts = np.append(excess, np.abs(self._misses(values)) - _EQUALITY - slack)
        return float(np.nan_to_num(parts, nan=1e100).clip(0, 1e100).sum())

    def contains_as_rounded(self, x: np.ndarray) -> bool:
        """Whether it holds, or misses equalities by no more than its few decimals explain."""
        if (holds := self.contains(x)) or not self.equalities:
            return holds
        space, units = self.space, 10.0 ** np.arange(-12, 13)[:, None]
        is_whole = np.isclose(x / units, np.rint(x / units), rtol=1e-7, atol=0)
        last_digits = (units * (is_whole & (units <= _COARSEST * (space.high - space.low)))).max(0)
        steps = np.diag(last_digits * ~space.discrete / 2 * np.where(x < space.high, 1, -1))
        changes = [self.misses(x + step) - self.misses(x) for step in steps]
        return self.violation(x, np.abs(changes).sum(0)) == 0

    def contains(self, x: np.ndarray) -> bool:
        return self.violation(x) == 0

    def _excess(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # infinity, less an open end
            gaps = np.stack([self._low - values, values - self._high]) / self._scale
        return gaps.ravel()[self._sides]

    def _misses(self, values: np.ndarray) -> np.ndarray:
        return (values[self._equal] - self._low[self._equal]) / self._scale[self._equal]

    def _values(self, x: np.ndarray) -> np.ndarray:
        linear = [f(self.space.mask_absent(x)) for f in self._functions[: len(self.linear)]]
        others = [np.ravel(f(self._argument(x))) for f in self._functions[len(self.linear) :]]
        return np.concatenate(linear + others) + 0.0

    def _argument(self, x: np.ndarray) -> np.ndarray:
        if not self._named:
            return self.space.mask_absent(x).copy()
        point = self.space.mask_absent(x).copy().view(_NamedPoint)
        point.params = self.space.params(self.space.nearest(x[None])[0])
        return point


class _NamedPoint(np.ndarray):
    """An array that also answers to its variables' names, as `fun`'s dict does."""

    params: dict[str, Any]

    def __getitem__(self, key: Any) -> Any:
        return self.params[key] if isinstance(key, str) else np.asarray(self)[key]


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def _joined(constraints: list[Any], size: int) -> tuple[np.ndarray, ...]:
    """One matrix with its two ends, so that many constraints cost no more than one."""
    for columns in {constraint.A.shape[1] for constraint in constraints} - {size}:
        raise ValueError(f"A LinearConstraint has {columns} columns for {size} variables.")
    parts = [
        (_dense(c.A), *np.broadcast_arrays(c.lb, c.ub, np.zeros(c.A.shape[0]))[:2])
        for c in constraints
    ]
    return tuple(np.concatenate(part) for part in zip(*parts, strict=True))


def _product(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
    return matrix @ np.nan_to_num(np.asarray(x))  # a variable that does not exist adds nothing


def _read(constraint: Any) -> tuple[Callable[[np.ndarray], Any], Any, Any]:
    if isinstance(constraint, optimize.NonlinearConstraint):
        return constraint.fun, constraint.lb, constraint.ub
    if isinstance(constraint, dict) and str(constraint.get("type")).lower() in ("eq", "ineq"):
        high = 0 if constraint["type"].lower() == "eq" else np.inf
        return lambda x: constraint["fun"](x, *constraint.get("args", ())), 0, high
    raise TypeError(
        "constraints must be SciPy's LinearConstraint, NonlinearConstraint or dicts, got "
        f"{brief(constraint)}. For constraints that fun returns, pass n_constraints."
    )
