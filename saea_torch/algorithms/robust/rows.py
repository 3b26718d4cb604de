"""The problem of one step: the rows that may bind, each with its guard band.

Shapes: b starts, p samples or points, f features, r rows (see `CaseModels`), of which the first are
the objective's. A constraint's row stands for a quantile over the scatter. It is the model at the
mean of the row's worst samples, plus a constant: for a quadratic, that has the quantile's gradient.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from saea_torch.search.linearising import Expansion, Rows
from saea_torch.surrogates.case_models import CaseModels

_OBJECTIVE_ROWS, _CONSTRAINT_ROWS = 60, 200  # the most
_SHIFTED_ROWS = 32  # the tightest; the others' bands are constants
_TAIL = 10  # samples, at least


class Bands(NamedTuple):
    """Each (r,) over the constraints' rows, at the models' centre."""

    medians: Tensor
    deviations: Tensor  # of a normal distribution with the same upper tail
    tails: Tensor  # (r, ·): the worst samples
    shifts: Tensor  # (r, f): to those, for each standard deviation
    reliability: float  # the index: so many deviations of room in each row give the yield

    @classmethod
    def of(cls, values: Tensor, samples: Tensor, wanted: float) -> "Bands":
        """From the rows' values (p, r) at the samples (p, f)."""
        normal, count = NormalDist(), len(values)
        size = max(_TAIL, round(count * min(1 - wanted, 0.1)))
        worst, tails = values.T.topk(size)
        tail_mean = normal.pdf(normal.inv_cdf(size / count)) * count / size  # of a standard normal
        medians = values[:4000].median(0).values
        deviations = (worst.mean(1) - medians) / tail_mean + 1e-9 * medians.abs() + 1e-150
        scores, room = (values - medians) / deviations, -medians / deviations
        # A row with more room than the index keeps it. The rest are taken to bind.
        index = normal.inv_cdf(wanted)
        for _ in range(4):
            spare = (room - room.min().clamp_min(index)).clamp_min(0)
            worst = (scores - spare).amax(1).topk(max(1, math.floor(count * (1 - wanted)))).values
            index = float(worst[-1])
        return cls(medians, deviations, tails, samples[tails].mean(1) / tail_mean, index)


def rows_that_may_bind(
    models: CaseModels, cases: int, objectives: int, reach: float
) -> tuple[Tensor, Tensor]:
    """Those of the objective and of the constraints, within that distance of the centre."""
    rows = models.indices(np.arange(cases * models.outputs))
    centre = torch.zeros_like(models.metric[:1])
    values, slopes = StepModels(models, rows).linear(centre)
    changes = (slopes[0].T / models.metric.diagonal().sqrt()).norm(dim=1) * reach
    changes += models.deviations(centre)[0] + 1e-300
    is_objective = rows % models.outputs < objectives
    values = values[0] - values[0, is_objective].max() * is_objective
    order = (values / changes).argsort(descending=True, stable=True)
    return (
        order[is_objective[order]][:_OBJECTIVE_ROWS],
        order[~is_objective[order]][:_CONSTRAINT_ROWS],
    )


class StepModels:
    """The rows as functions of a step from the centre, for `composite_sqp`."""

    def __init__(self, models: CaseModels, rows: Tensor) -> None:
        self._models, self.rows = models, rows
        self._dual, self._levels = models.weights(rows)
        self._shifts = torch.zeros_like(models.metric[:1])  # of the points at which rows are read
        self._point_of = torch.zeros_like(rows)
        self._factors = torch.ones_like(self._levels)

    def guard(self, bands: Bands, index: float) -> None:
        """Give the last rows bands of so many standard deviations."""
        first = len(self.rows) - len(bands.medians)
        tight = (bands.medians / bands.deviations).argsort(descending=True)[:_SHIFTED_ROWS]
        self._shifts = pad(index * bands.shifts[tight], (0, 0, 1, 0))
        self._point_of[first + tight] = self._models.indices(1 + np.arange(len(tight)))
        now = self.values(self._shifts[None, :1])[0, 0, first:]
        self._levels[first:] += bands.medians + index * bands.deviations - now

    def divide(self, sizes: Tensor) -> None:
        self._dual, self._levels = self._dual / sizes, self._levels / sizes
        self._factors = self._factors / sizes

    def values(self, steps: Tensor) -> Tensor:
        points = steps.unsqueeze(2) + self._shifts
        covariance = self._models.covariance(points.flatten(0, 2))
        return self._own((covariance @ self._dual).unflatten(0, points.shape[:3])) + self._levels

    def linear(self, step: Tensor) -> tuple[Tensor, Tensor]:
        """The values (b, r) and the slopes (b, f, r) at the steps (b, f)."""
        process, lead = self._models.process, (len(step), len(self._shifts))
        points = process.at((step.unsqueeze(1) + self._shifts).view(1, -1, step.shape[1]))
        pairs = process.pairs(points, process.points)
        values = (pairs.covariance[0] @ self._dual).unflatten(0, lead)
        slopes = process.covariance_slopes(points, process.points, pairs)[0].mT @ self._dual
        return self._own(values) + self._levels, self._own(
            slopes.unflatten(0, lead).transpose(1, 2)
        )

    def deviations(self, step: Tensor) -> Tensor:
        """(b, f) -> (b, r)."""
        return self._models.deviations(step)[:, self.rows] * self._factors

    def expansion(self, step: Tensor) -> Expansion:
        process, (values, slopes) = self._models.process, self.linear(step)

        def hessian(weights: Tensor) -> Tensor:
            points = process.at(step[None])
            pairs = process.pairs(points, process.points)
            return process.hessian(points, pairs, (weights @ self._dual.T)[None])[0]

        return Expansion(values.unsqueeze(1), slopes, self.deviations(step).unsqueeze(1), hessian)

    def _own(self, values: Tensor) -> Tensor:
        """(..., points, r) -> (..., r): each row at its own point."""
        return values.gather(-2, self._point_of.expand(*values.shape[:-2], 1, -1))[..., 0, :]


class StepFormula(NamedTuple):
    """The largest of the first rows is minimised. The others, and the planes, are at most 0."""

    objectives: int
    rows: int
    planes: Tensor  # (q, f + 1): normal · step + level

    def __call__(self, steps: Tensor, outputs: Tensor) -> Rows:
        known = steps @ self.planes[:, :-1].T + self.planes[:, -1]
        constraints = torch.cat([outputs[..., self.objectives :], known], 2)
        count = constraints.shape[2]
        objective = outputs[..., : self.objectives]
        return Rows(objective, constraints, np.arange(count), np.zeros(count, bool), [])

    def adjoint(self, weights: list[Tensor]) -> Tensor:
        return torch.cat(weights[:2], 1)[:, : self.rows]
