"""Minimising one quadratic, or a sum of squares of them, subject to others. On the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf

from saea_torch._arrays import violations
from saea_torch.search import interior_point
from saea_torch.surrogates.taylor import Taylors

_PRICE = 1e3  # of a violation, where the objective and each constraint change by 1 over the radius
_CLEARANCE = 1e-9  # in the same units, against rounding
_WIDEST_MARGIN = 0.1
_OUT_OF_REACH = -1.5  # a constraint with more room than this cannot become active
_ROUNDS = 3
_DIFFERENCE = 1e-4  # of the radius
_NONE = np.zeros(0)
_STRIDES = np.array([[1], [0.6], [0.3], [0]])  # of the line search


class Solution(NamedTuple):
    step: np.ndarray  # (d,)
    multipliers: np.ndarray  # (m,)
    prices: np.ndarray  # (m,): for the violations, high enough to keep this a minimum
    shortfall: float  # how far the start seems to be from meeting the constraints


class Subproblem(NamedTuple):
    """The models are the objective, or else the residuals, and then the m constraints."""

    models: Taylors
    equalities: np.ndarray  # (m,), true or false
    tolerances: np.ndarray  # (m,)
    least_squares: bool = False
    rules: Callable[[np.ndarray], np.ndarray] | None = None  # known ones: (n, d) -> (n, r), <= 0
    curvature: np.ndarray | None = None  # (d, d), which is added to the objective's
    metric: np.ndarray | None = None  # a step s has the length ‖s @ metric‖

    @classmethod
    def of_dense(
        cls,
        constant: np.ndarray,
        gradient: np.ndarray,
        hessian: np.ndarray,
        equalities: np.ndarray = _NONE > 0,
        tolerances: np.ndarray = _NONE,
        metric: np.ndarray | None = None,
    ) -> "Subproblem":
        """Linear models (1 + m,) and (1 + m, d), and a Hessian for the first."""
        no_pairs = gradient[:0], gradient[:, :0]
        models = Taylors(constant, gradient, 0 * gradient, *no_pairs, 0 * constant)
        return cls(models, equalities, tolerances, curvature=hessian, metric=metric)

    def outputs(self, steps: np.ndarray) -> np.ndarray:
        """(..., d) -> (..., 1 + m)."""
        first, g = np.split(self.models.values(steps), [self._objectives], -1)
        value = np.square(first).sum(-1, keepdims=True) if self.least_squares else first
        if self.curvature is not None:
            value = value + (steps @ self.curvature * steps).sum(-1, keepdims=True) / 2
        return np.concatenate([value, g], -1)

    def merit(
        self, outputs: np.ndarray, weights: np.ndarray, shifts: np.ndarray | float = 0
    ) -> np.ndarray:
        return merit(outputs, weights, self.equalities, self.tolerances - shifts)

    def expansion(self, step: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, ...]:
        """At a step: the objective's gradient, the Lagrangian's Hessian, g and its Jacobian."""
        values, g = np.split(self.models.values(step), [self._objectives])
        slopes, jacobian = np.split(self.models.jacobian(step), [self._objectives])
        factors = 2 * values if self.least_squares else np.ones(1)
        hessian = self.models.hessian(np.append(factors, multipliers))
        if self.curvature is not None:
            return slopes[0] + self.curvature @ step, hessian + self.curvature, g, jacobian
        return (
            factors @ slopes,
            hessian + 2 * slopes.T @ slopes if self.least_squares else hessian,
            g,
            jacobian,
        )

    def solve(
        self,
        start: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        radius: float,
        margin: float,
        restoring: bool = False,
    ) -> Solution:
        """The minimum within the box and `radius` of `start`, by sequential quadratic programming.

        Each inequality keeps `margin` times its model's error from 0. If `restoring`, the objective
        is the distance from the start.
        """
        box = start, low, high, radius
        solution = self._solved(*box, margin, restoring, None)
        if self.rules is None or (self.rules(solution.step[None]) <= 0).all():
            return solution  # so a rule that does not bind changes nothing
        return self._solved(*box, margin, restoring, self.rules)

    def _solved(
        self,
        start: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        radius: float,
        margin: float,
        restoring: bool,
        rules: Callable[[np.ndarray], np.ndarray] | None,
    ) -> Solution:
        free, count = np.flatnonzero(high - low > 1e-12 * radius), len(self.equalities)
        step, multipliers = start.copy(), np.zeros(count)
        metric = None if self.metric is None else (self.metric @ self.metric.T)[np.ix_(free, free)]
        reach = 2 if metric is None else np.inf
        below, above = (low - start)[free] / radius, (high - start)[free] / radius
        box = below.clip(-reach, 0), above.clip(0, reach)
        for turn in range(_ROUNDS):
            gradient, hessian, g, jacobian = self.expansion(step, multipliers)
            gradient, jacobian = radius * gradient[free], radius * jacobian[:, free]
            hessian = radius**2 * _convex(hessian[np.ix_(free, free)])
            if turn == 0:
                size = np.linalg.norm(gradient) + 1e-3 * np.linalg.norm(hessian) + 1e-150
                scales = np.linalg.norm(jacobian, axis=1) + 1e-4 * np.abs(g) + 1e-150
                errors = margin * self.models.errors[self._objectives :]
                shifts = np.minimum(errors, _WIDEST_MARGIN * scales) + _CLEARANCE * scales
                shifts = np.where(self.equalities, self.tolerances / 2, shifts)
                shortfall = radius * (violations(g, self.equalities, self.tolerances) / scales).max(
                    initial=0
                )
            here = (step - start)[free] / radius
            linear, hessian = (gradient - hessian @ here) / size, hessian / size
            if restoring:
                linear, hessian = 0 * linear, np.eye(len(free))
            owners = np.append(np.arange(count), np.flatnonzero(self.equalities))
            signs = np.where(np.arange(len(owners)) < count, 1, -1) / scales[owners]
            offsets = (
                signs * (g - jacobian @ here)[owners]
                + ((shifts - self.tolerances) / scales)[owners]
            )
            near = offsets > _OUT_OF_REACH
            owners, signs = owners[near], signs[near]
            rows, offsets = signs[:, None] * jacobian[owners], offsets[near]
            if rules is not None:
                slopes, values = _linearised(rules, step, free, high, radius)
                rows, offsets = (
                    np.vstack([rows, slopes]),
                    np.append(offsets, values - slopes @ here),
                )
            found, duals = here, np.zeros(len(rows))
            if len(free):
                found, duals = interior_point.solve(
                    linear, hessian, rows, offsets, *box, _PRICE, metric
                )
            multipliers = size * np.bincount(owners, signs * duals[: len(owners)], count)
            duals = np.abs(multipliers) * scales / size
            weights = (
                np.minimum(2 * np.maximum(duals, 0.3 * duals.max(initial=0.1)), _PRICE)
                * size
                / scales
            )
            trials = np.tile(step, (len(_STRIDES), 1))
            trials[:, free] += _STRIDES * radius * (np.nan_to_num(found) - here)
            # The first round cannot know how the constraints bend, and the later ones correct it.
            judged = not restoring and (turn > 0 or not count) and rules is None
            best = self.merit(self.outputs(trials), weights, shifts).argmin() if judged else 0
            step, moved = trials[best], np.linalg.norm(trials[best] - step)
            is_exact = self.curvature is not None or not (count or self.least_squares)
            if moved < 1e-2 * np.linalg.norm(step - start) or (is_exact and rules is None):
                break
        return Solution(step.clip(low, high), multipliers, weights, float(shortfall))

    @property
    def _objectives(self) -> int:
        return len(self.models.constant) - len(self.equalities)


def _linearised(
    rules: Callable[[np.ndarray], np.ndarray],
    step: np.ndarray,
    free: np.ndarray,
    high: np.ndarray,
    radius: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes (r, free) and values of those that may bind, where each changes by 1 a radius."""
    sizes = _DIFFERENCE * radius * np.where(step + _DIFFERENCE * radius > high, -1, 1)
    found = np.nan_to_num(rules(np.vstack([step, step + np.diag(sizes)[free]])))
    slopes = radius * (found[1:] - found[0]).T / sizes[free]
    scales = np.linalg.norm(slopes, axis=1)
    near = (scales > 0) & (found[0] > 2 * _OUT_OF_REACH * scales)
    return slopes[near] / scales[near, None], found[0, near] / scales[near]


def merit(
    outputs: np.ndarray, weights: np.ndarray, equalities: np.ndarray, tolerances: np.ndarray
) -> np.ndarray:
    """The objective plus the weighted violations, for outputs (..., 1 + m)."""
    return outputs[..., 0] + violations(outputs[..., 1:], equalities, tolerances) @ weights


def _convex(hessian: np.ndarray) -> np.ndarray:
    if len(hessian) == 0 or not dpotrf(hessian)[1]:
        return hessian
    values, vectors = np.linalg.eigh(hessian)
    return vectors * values.clip(min=0) @ vectors.T
