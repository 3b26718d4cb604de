"""The nearest point that meets the cheap constraints, measured in the unit cube.

Shapes: D variables, of which d move, and m constraints.
"""

import numpy as np
from scipy import linalg, optimize

from saea_torch.formulation.cheap_constraints.region import Region

_CLEARANCE = 1e-9  # that a projection keeps from an inequality, in the region's units
_NEAR_MISS = 1e-5  # left by the finite differences of a long step, and mended by a short one
_DIFFERENCE = 1.5e-8
_SLSQP_VARIABLES = 50  # its cost grows with their cube, so with more it is the last resort
_ITERATIONS = 25
_TOLERANCE = 1e-12  # of a distance from a plane
_ROUNDING = 1e-14
_DAMPING = 1e-10  # of Newton's system, which is singular if rows repeat or all variables are bound


def project(region: Region, x: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Toward the nearest point of the region, with some variables (D,) held. It may fall short."""
    if held[region.space.free].all():
        return x
    part = _Slice(region, x, held)
    if part.is_polytope or len(part.target) > _SLSQP_VARIABLES:
        moved, is_inside = _by_linearising(part)
        if is_inside or part.is_polytope:
            return part.point(moved, rounded=True)
    moved = _by_slsqp(part)
    if 0 < region.violation(part.point(moved)) < _NEAR_MISS:
        part = _Slice(region, part.point(moved), held)
        moved = _by_slsqp(part)
    return part.point(moved, rounded=True)


class _Slice:
    """The region as a function of the variables (d,) that move."""

    def __init__(self, region: Region, x: np.ndarray, held: np.ndarray) -> None:
        space = region.space
        self.region, self._x, self._held = region, x, held
        self._moving = ~held[space.free]  # among the cube's variables
        self._columns = np.flatnonzero(space.free & ~held)  # among all
        self._unit = space.to_unit(x[None])
        self.target = self._unit[0, self._moving]
        self.low, self.high = space.to_unit(np.array([space.low, space.high]))[:, self._moving]
        is_curved = (space.logarithmic | space.periodic)[self._columns].any()
        self.is_polytope = region.is_linear and not is_curved
        # A constraint that holds exactly and has no slope would never allow any clearance.
        self.clearance = _CLEARANCE * (region.excess(x) != 0)

    def point(self, moved: np.ndarray, rounded: bool = False) -> np.ndarray:
        return self._points(moved[None], rounded)[0]

    def jacobians(self, moved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the inequalities' excess, and of the equalities' residuals."""
        region, space = self.region, self.region.space
        if region.is_linear:
            x = self.point(moved)
            rates = np.where(space.logarithmic, x, 1) * ~space.absent(x)
            normals = region.normals[:, self._columns]
            rows = normals * rates[self._columns] * space.width[self._moving]
        else:
            steps = np.where(moved > 0.5, -_DIFFERENCE, _DIFFERENCE)
            sides = region.sides(self._points(np.vstack([moved, moved + np.diag(steps)])))
            rows = (sides[1:] - sides[0]).T / steps
        upper_sides = rows[region.is_equal][region.n_equalities :]
        return np.ascontiguousarray(rows[~region.is_equal]), np.ascontiguousarray(upper_sides)

    def _points(self, moved: np.ndarray, rounded: bool = False) -> np.ndarray:
        units = np.tile(self._unit, (len(moved), 1))
        units[:, self._moving] = np.nan_to_num(moved)
        return np.where(self._held, self._x, self.region.space.from_unit(units, rounded))


def _by_linearising(part: _Slice) -> tuple[np.ndarray, bool]:
    """Project onto the linearised constraints until the true ones hold, and say whether they do.

    On a polytope, the first step is the exact projection.
    """
    region, moved = part.region, part.target
    is_equality = np.repeat([False, True], [region.n_inequalities, region.n_equalities])
    clearance = np.append(part.clearance, np.zeros(region.n_equalities))
    for _ in range(2 if part.is_polytope else _ITERATIONS):
        x = part.point(moved)
        rows = np.vstack(part.jacobians(moved))
        values = np.append(region.excess(x), region.residuals(x))
        if not (np.isfinite(rows).all() and np.isfinite(values).all()):
            break
        box = part.low - moved, part.high - moved
        step, is_solved = shortest_step(rows, values + clearance, is_equality, *box)
        if not is_solved:  # the region may be too thin for any clearance
            step, is_solved = shortest_step(rows, values, is_equality, *box)
        moved = moved + step
        for bound in part.low, part.high:  # so that a share that is left out is exactly 0
            moved = np.where(np.abs(moved - bound) < _ROUNDING, bound, moved)
        if region.contains(part.point(moved)):
            return moved, True
        if part.is_polytope and not is_solved:
            break
    return moved, False


def shortest_step(
    rows: np.ndarray, values: np.ndarray, is_equality: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The shortest step s in [low, high] for which values + rows @ s is at most 0, or equal to 0,
    and whether there is one. Of the rows (m, d), those of zeros are left out.

    For multipliers λ, the best step is clip(-rowsᵀ λ, low, high). Newton's method on λ then costs
    O(d a²) for a active rows, however many variables are on their bounds.
    """
    norms = np.linalg.norm(rows, axis=1)
    kept = norms > 0
    rows, values = rows[kept] / norms[kept, None], values[kept] / norms[kept]
    is_equality = is_equality[kept]
    multipliers = np.zeros(len(rows))
    for _ in range(4 * _ITERATIONS):
        unclipped = -multipliers @ rows
        step = unclipped.clip(low, high)
        residuals = values + rows @ step
        active = is_equality | (multipliers > 0) | (residuals > _TOLERANCE)
        if (np.abs(residuals[active]) <= _TOLERANCE).all():
            return step, True

        own = rows[active]
        free = own[:, step == unclipped]
        change = _newton_change(free, residuals[active], multipliers[active], is_equality[active])
        shift = -change @ own

        def slope(length: float) -> float:  # of the dual function, which is concave
            return change @ values[active] - shift @ (unclipped + length * shift).clip(low, high)  # noqa: B023

        # If it rises without end along a direction that the multipliers may keep, no step exists.
        limit = change @ values[active] - shift @ np.where(shift > 0, high, low)
        if (change >= 0)[~is_equality[active]].all() and limit > _TOLERANCE * np.abs(change).sum():
            break
        length = 1
        if slope(1) < 0 < slope(0):
            length = optimize.brentq(slope, 0, 1, xtol=1e-30, disp=False)
        multipliers[active] += length * change
    return step, False


def _newton_change(
    rows: np.ndarray, residuals: np.ndarray, multipliers: np.ndarray, is_equality: np.ndarray
) -> np.ndarray:
    """The δ that minimises δᵀ rows rowsᵀ δ / 2 - residualsᵀ δ, with λ + δ ≥ 0 for inequalities."""
    upper = linalg.cholesky(rows @ rows.T + _DAMPING * np.eye(len(rows)))
    whitened = linalg.solve_triangular(upper, residuals, trans="T")
    change = linalg.solve_triangular(upper, whitened)
    if (multipliers + change >= 0)[~is_equality].all():
        return change
    # An equality's multiplier is the difference of two that are not negative.
    columns = np.hstack([upper, -upper[:, is_equality]])
    found = optimize.nnls(columns, upper @ multipliers + whitened, maxiter=30 * len(rows) + 100)[0]
    found, negative = np.split(found, [len(rows)])
    found[is_equality] -= negative
    return found - multipliers


def _by_slsqp(part: _Slice) -> np.ndarray:
    region, target = part.region, part.target

    def residuals(moved: np.ndarray) -> np.ndarray:
        return region.residuals(part.point(moved))

    constraints = []
    if region.n_inequalities:
        below = {"type": "ineq", "fun": lambda u: -region.excess(part.point(u)) - part.clearance}
        constraints.append(below | {"jac": lambda u: -part.jacobians(u)[0]})
    # An equality of held variables alone would make SLSQP's system singular.
    nudged = target + 1e-3 * (np.random.default_rng(0).uniform(0.3, 0.7, len(target)) - target)
    varies = residuals(nudged) != residuals(target)
    if varies.any():
        equal = {"type": "eq", "fun": lambda u: residuals(u)[varies]}
        constraints.append(equal | {"jac": lambda u: part.jacobians(u)[1][varies]})
    return optimize.minimize(
        lambda u: (np.square(u - target).sum() / 2, u - target),
        target,
        method="SLSQP",
        jac=True,
        bounds=optimize.Bounds(part.low, part.high),
        constraints=constraints,
        options={"ftol": 1e-13, "maxiter": _ITERATIONS},
    ).x
