"""The part of the box that cheap constraints allow."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from saea_torch._arrays import brief
from saea_torch.formulation.variables.space import Space

_EQUALITY = 1e-10  # tolerance, relative to a constraint's change over the box
_ROUNDING = 1e-13  # of an inequality, relative to its limit: 0.1 + 0.2 is at most 0.3
_COARSEST = 0.011  # share of a range: a value that is rounded further is another design
_SAMPLES = 50  # that measure this change


class Region:
    """low <= c(x) <= high, for m values c, of which the linear ones come first.

    Each value has a lower and an upper side, unless that end is open. An equality has both. A side
    is at most 0 where it holds, and is measured in units of the value's change over the box.
    """

    def __init__(self, space: Space, constraints: Sequence[Any], named: bool = False) -> None:
        self.space, self._named = space, named
        self.samples = space.from_unit(np.random.default_rng(0).random((_SAMPLES, space.dim)))
        linear = [c for c in constraints if isinstance(c, LinearConstraint)]
        others = [_nonlinear(c) for c in constraints if not isinstance(c, LinearConstraint)]
        self.matrix = _stack(linear, len(space.names))  # of the linear ones
        self._functions = [c.fun for c in others]
        self.is_linear = not others

        sizes = [c.A.shape[0] for c in linear] + [len(v) for v in self._call(self.samples[0])]
        ends = list(zip(linear + others, sizes, strict=True))
        self.low = np.concatenate([np.broadcast_to(c.lb, size) for c, size in ends])
        self.high = np.concatenate([np.broadcast_to(c.ub, size) for c, size in ends])
        values = np.ma.masked_invalid([self.values(x) for x in self.samples])
        spread = np.ma.median(np.abs(values - np.ma.median(values, 0)), 0).filled(0)
        self._scale = np.tile(np.where(spread > 0, spread, 1), 2)

        # These masks are (2 m,): of all the lower sides, and then all the upper ones.
        is_equal = np.tile(self.low == self.high, 2)
        self._is_inequality = np.isfinite(np.append(self.low, self.high)) & ~is_equal
        self._is_upper_equality = is_equal & np.repeat([False, True], len(self.low))
        self._is_side = self._is_inequality | is_equal
        self.is_equal = is_equal[self._is_side]  # which of `sides` are of equalities
        self.n_inequalities = int(self._is_inequality.sum())
        self.n_equalities = int(self._is_upper_equality.sum())

    def values(self, x: np.ndarray) -> np.ndarray:
        """(D,) -> (m,). A variable that does not exist adds nothing to a linear one."""
        linear = self.matrix @ np.nan_to_num(self.space.mask_absent(x)) if len(self.matrix) else []
        return np.concatenate([linear, *self._call(x)]) + 0.0

    def excess(self, x: np.ndarray) -> np.ndarray:
        """(n_inequalities,), at most 0 where they hold."""
        return self._gaps(self.values(x))[self._is_inequality]

    def residuals(self, x: np.ndarray) -> np.ndarray:
        """(n_equalities,), 0 where they hold."""
        return self._gaps(self.values(x))[self._is_upper_equality]

    def sides(self, x: np.ndarray) -> np.ndarray:
        """(n, D) -> (n, n_inequalities + 2 n_equalities)."""
        values = np.nan_to_num(self.space.mask_absent(x)) @ self.matrix.T
        if not self.is_linear:
            values = np.hstack([values, [np.hstack(self._call(point)) for point in x]])
        return self._gaps(values)[:, self._is_side]

    def sides_in_cube(self, unit: np.ndarray) -> np.ndarray:
        """`sides` at points (n, d) of the unit cube, which need not be on any steps."""
        return self.sides(self.space.from_unit(unit, rounded=False))

    @cached_property
    def normals(self) -> np.ndarray:
        """(sides, D): the gradients of `sides`, if it `is_linear`."""
        return (np.vstack([-self.matrix, self.matrix]) / self._scale[:, None])[self._is_side]

    def violation(self, x: np.ndarray, slack: np.ndarray | float = 0.0) -> float:
        """Beyond the rounding of the arithmetic. `slack` widens the equalities."""
        gaps = self._gaps(self.values(x))
        limits = (np.abs(np.append(self.low, self.high)) / self._scale).clip(min=1)
        excess = gaps[self._is_inequality] - _ROUNDING * limits[self._is_inequality]
        parts = np.append(excess, np.abs(gaps[self._is_upper_equality]) - _EQUALITY - slack)
        return float(np.nan_to_num(parts, nan=1e100).clip(0, 1e100).sum())

    def contains(self, x: np.ndarray) -> bool:
        return self.violation(x) == 0

    def contains_as_rounded(self, x: np.ndarray) -> bool:
        """Whether x is inside, or misses equalities by no more than its few decimals explain."""
        if (is_inside := self.contains(x)) or not self.n_equalities:
            return is_inside
        space, units = self.space, 10.0 ** np.arange(-12, 13)[:, None]
        is_whole = np.isclose(x / units, np.rint(x / units), rtol=1e-7, atol=0)
        last_digits = (units * (is_whole & (units <= _COARSEST * (space.high - space.low)))).max(0)
        steps = np.diag(last_digits * ~space.discrete / 2 * np.where(x < space.high, 1, -1))
        changes = np.array([self.residuals(x + step) for step in steps]) - self.residuals(x)
        return self.violation(x, np.abs(changes).sum(0)) == 0

    def _gaps(self, values: np.ndarray) -> np.ndarray:
        """(..., m) -> (..., 2 m)."""
        with np.errstate(invalid="ignore"):  # infinity, less an open end
            return np.concatenate([self.low - values, values - self.high], -1) / self._scale

    def _call(self, x: np.ndarray) -> list[np.ndarray]:
        return [np.ravel(function(self._argument(x))) for function in self._functions]

    def _argument(self, x: np.ndarray) -> np.ndarray:
        point: Any = self.space.mask_absent(x).copy()
        if self._named:
            point = point.view(_NamedPoint)
            point.params = self.space.params(self.space.nearest(x[None])[0])
        return point


class _NamedPoint(np.ndarray):
    """An array that also answers to its variables' names, as `fun`'s dict does."""

    params: dict[str, Any]

    def __getitem__(self, key: Any) -> Any:
        return self.params[key] if isinstance(key, str) else np.asarray(self)[key]


def _stack(constraints: list[LinearConstraint], size: int) -> np.ndarray:
    """One matrix, so that many constraints cost no more than one."""
    if wrong := {c.A.shape[1] for c in constraints} - {size}:
        raise ValueError(f"A LinearConstraint has {min(wrong)} columns for {size} variables.")
    matrices = [c.A.toarray() if sparse.issparse(c.A) else np.asarray(c.A) for c in constraints]
    return np.concatenate(matrices or [np.empty((0, size))])


def _nonlinear(constraint: Any) -> NonlinearConstraint:
    if isinstance(constraint, NonlinearConstraint):
        return constraint
    if isinstance(constraint, dict) and str(constraint.get("type")).lower() in ("eq", "ineq"):
        high = 0 if constraint["type"].lower() == "eq" else np.inf
        arguments = constraint.get("args", ())
        return NonlinearConstraint(lambda x: constraint["fun"](x, *arguments), 0, high)
    raise TypeError(
        "constraints must be SciPy's LinearConstraint, NonlinearConstraint or dicts, got "
        f"{brief(constraint)}. For constraints that fun returns, pass n_constraints."
    )
