"""The part of the box that cheap constraints allow, and the way into it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy import optimize, sparse

from saea_torch._arrays import brief
from saea_torch.statement.space import Space

_EQUALITY = 1e-10  # tolerance, relative to a constraint's change over the box
_CLEARANCE = 1e-9  # that a projection keeps from an inequality, in the same units
_STARTS = 50


class Region:
    """low <= c(x) <= high. Inequalities hold exactly, and equalities to rounding."""

    def __init__(self, space: Space, constraints: Sequence[Any]) -> None:
        self._space, size = space, len(space.names)
        self._functions, lows, highs = zip(*(_read(c, size) for c in constraints), strict=True)
        self._linear = [c for c in constraints if isinstance(c, optimize.LinearConstraint)]
        starts = space.from_unit(np.random.default_rng(0).random((_STARTS, space.dim)))
        shapes = [np.size(function(starts[0].copy())) for function in self._functions]
        self._low, self._high = (
            np.concatenate([np.broadcast_to(end, n) for end, n in zip(ends, shapes, strict=True)])
            for ends in (lows, highs)
        )
        samples = np.ma.masked_invalid([self._values(x) for x in starts])
        spread = np.ma.median(np.abs(samples - np.ma.median(samples, 0)), 0).filled(0)
        self._scale = np.where(spread > 0, spread, 1)
        self._equal = self._low == self._high
        self._sides = np.isfinite(np.concatenate([self._low, self._high])) & ~np.tile(
            self._equal, 2
        )
        self.inequalities = int(self._sides.sum())
        self._anchor = self._any_point(starts)

    def excess(self, x: np.ndarray) -> np.ndarray:
        """(inequalities,), at most 0 where they hold."""
        values, sides = np.tile(self._values(x), 2)[self._sides], self._sides
        ends, signs = (
            np.append(self._low, self._high)[sides],
            np.repeat([-1, 1], len(self._low))[sides],
        )
        return signs * (values - ends) / np.tile(self._scale, 2)[sides]

    def holds(self, x: np.ndarray) -> bool:
        return bool((self.excess(x) <= 0).all() and (np.abs(self._misses(x)) <= _EQUALITY).all())

    def require(self, points: Iterable[np.ndarray], what: str) -> None:
        for x in points:
            if not self.holds(x):
                raise ValueError(
                    f"A point of {what} violates the constraints: {brief(x.tolist())}."
                )

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """A point of the region that is close to x."""
        if (found := self._attempt(x)) is not None:
            return found
        inner, outer = self._space.to_unit(np.array([self._anchor, x]))
        found = self._anchor
        for _ in range(30):  # bisection
            middle = (inner + outer) / 2
            if self.holds(point := self._space.from_unit(middle[None])[0]):
                inner, found = middle, point
            else:
                outer = middle
        return found

    def _any_point(self, starts: np.ndarray) -> np.ndarray:
        for x in starts:
            if (found := self._attempt(x)) is not None:
                return found
        raise ValueError(
            f"The constraints leave no point within the bounds: {_STARTS} searches found none."
        )

    def _attempt(self, x: np.ndarray) -> np.ndarray | None:
        space = self._space
        if self.holds(x):
            return x
        if space.dim == 0:
            return None
        found = self._project(x, np.zeros(space.dim, bool))
        if not self.holds(found) and space.integer.any():
            found = self._whole_numbers(found) if self._linear else found
            found = found if self.holds(found) else self._project(found, space.integer[space.free])
        return found if self.holds(found) else None

    def _project(self, x: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        space, target = self._space, self._space.to_unit(x[None])[0]
        if fixed.all():
            return x
        ends = space.to_unit(np.array([space.low, space.high]))

        def point(unit: np.ndarray) -> np.ndarray:
            return space.from_unit(unit[None], rounded=False)[0]

        constraints = [{"type": "ineq", "fun": lambda u: -self.excess(point(u)) - _CLEARANCE}]
        equalities = [{"type": "eq", "fun": lambda u: self._misses(point(u))}]
        found = optimize.minimize(
            lambda u: (((u - target) ** 2).sum() / 2, u - target),
            target,
            method="SLSQP",
            jac=True,
            bounds=optimize.Bounds(*np.where(fixed, target, ends)),
            constraints=constraints * bool(self.inequalities)
            + equalities * bool(self._equal.any()),
            options={"ftol": 1e-13, "maxiter": 50},
        )
        return space.from_unit(np.nan_to_num(found.x)[None].clip(0, 1))[0]

    def _whole_numbers(self, x: np.ndarray) -> np.ndarray:
        """The nearest point in the 1-norm that meets the linear constraints."""
        space, eye = self._space, np.eye(len(x))
        rows = [(np.hstack([_dense(c.A), 0 * _dense(c.A)]), c.lb, c.ub) for c in self._linear]
        rows += [(np.hstack([eye, -eye]), -np.inf, x), (np.hstack([eye, eye]), x, np.inf)]
        widths = np.where(space.free, space.high - space.low, 1)
        found = optimize.milp(
            np.append(0 * x, 1 / widths),
            integrality=np.append(space.integer, 0 * x),
            bounds=optimize.Bounds(np.append(space.low, 0 * x), np.append(space.high, widths)),
            constraints=[optimize.LinearConstraint(*row) for row in rows],
            options={"node_limit": 1000},
        )
        if found.x is None:
            return x
        x = found.x[: len(x)]
        return np.where(space.integer, np.rint(x), x).clip(space.low, space.high)

    def _values(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([np.ravel(function(x.copy())) for function in self._functions])

    def _misses(self, x: np.ndarray) -> np.ndarray:
        equal = self._equal
        return (
            (self._values(x)[equal] - self._low[equal]) / self._scale[equal]
            if equal.any()
            else x[:0]
        )


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def _read(constraint: Any, size: int) -> tuple[Callable[[np.ndarray], Any], Any, Any]:
    if isinstance(constraint, optimize.LinearConstraint):
        if (columns := constraint.A.shape[1]) != size:
            raise ValueError(f"A LinearConstraint has {columns} columns for {size} variables.")
        return _dense(constraint.A).dot, constraint.lb, constraint.ub
    if isinstance(constraint, optimize.NonlinearConstraint):
        return constraint.fun, constraint.lb, constraint.ub
    if isinstance(constraint, dict) and constraint.get("type") in ("eq", "ineq"):
        high = 0 if constraint["type"] == "eq" else np.inf
        return lambda x: constraint["fun"](x, *constraint.get("args", ())), 0, high
    raise TypeError(
        "constraints must be SciPy's LinearConstraint, NonlinearConstraint or dicts, got "
        f"{brief(constraint)}. For constraints that fun returns, pass n_constraints."
    )
