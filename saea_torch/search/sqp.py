"""Minimising one quadratic, or a sum of squares of them, subject to others. On the host."""

from typing import NamedTuple

import numpy as np

from saea_torch.surrogates.taylor import Taylors

_PRICE = 1e3  # of a violation, where the objective and each constraint change by 1 over the radius
_CLEARANCE = 1e-9  # in the same units, against rounding
_WIDEST_MARGIN = 0.1
_OUT_OF_REACH = -1.5  # a constraint with more room than this cannot become active
_ROUNDS = 3
_STRIDES = np.array([[1], [0.6], [0.3], [0]])  # of the line search


class Solution(NamedTuple):
    step: np.ndarray  # (d,)
    multipliers: np.ndarray  # (m,)
    weights: np.ndarray  # (m,): prices for the violations, high enough to keep this a minimum
    shortfall: float  # how far the start seems to be from meeting the constraints


class Subproblem(NamedTuple):
    """The models are the objective, or else the residuals, and then the m constraints."""

    models: Taylors
    equalities: np.ndarray  # (m,), true or false
    tolerances: np.ndarray  # (m,)
    least_squares: bool = False

    def outputs(self, steps: np.ndarray) -> np.ndarray:
        """(..., d) -> (..., 1 + m)."""
        first, g = np.split(self.models.values(steps), [self._objectives], -1)
        value = np.square(first).sum(-1, keepdims=True) if self.least_squares else first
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
        from saea_kernels.cpu import dispatch, interior_point

        free, count = np.flatnonzero(high - low > 1e-12 * radius), len(self.equalities)
        step, multipliers = start.copy(), np.zeros(count)
        box = [((end - start)[free] / radius).clip(-2, 2) for end in (low, high)]
        box = [np.minimum(box[0], 0), np.maximum(box[1], 0)]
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
                shortfall = radius * (excess(g, self.equalities, self.tolerances) / scales).max(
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
            rows = np.ascontiguousarray(signs[:, None] * jacobian[owners])
            with dispatch.announced(interior_point.solve):
                found, duals = interior_point.solve(
                    linear, hessian, rows, offsets[near], *box, _PRICE
                )
            multipliers = size * np.bincount(owners, signs * duals, count)
            duals = np.abs(multipliers) * scales / size
            weights = (
                np.minimum(2 * np.maximum(duals, 0.3 * duals.max(initial=0.1)), _PRICE)
                * size
                / scales
            )
            trials = np.tile(step, (len(_STRIDES), 1))
            trials[:, free] += _STRIDES * radius * (np.nan_to_num(found) - here)
            # The first round cannot know how the constraints bend, and the later ones correct it.
            judged = not restoring and (turn > 0 or not count)
            best = self.merit(self.outputs(trials), weights, shifts).argmin() if judged else 0
            step, moved = trials[best], np.linalg.norm(trials[best] - step)
            if moved < 1e-2 * np.linalg.norm(step - start) or not (count or self.least_squares):
                break
        return Solution(step.clip(low, high), multipliers, weights, float(shortfall))

    @property
    def _objectives(self) -> int:
        return len(self.models.constant) - len(self.equalities)


def excess(g: np.ndarray, equalities: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
    return (np.where(equalities, np.abs(g), g) - tolerances).clip(min=0)


def merit(
    outputs: np.ndarray, weights: np.ndarray, equalities: np.ndarray, tolerances: np.ndarray
) -> np.ndarray:
    """The objective plus the weighted violations, for outputs (..., 1 + m)."""
    return outputs[..., 0] + excess(outputs[..., 1:], equalities, tolerances) @ weights


def _convex(hessian: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(hessian)
    return vectors * values.clip(min=0) @ vectors.T
