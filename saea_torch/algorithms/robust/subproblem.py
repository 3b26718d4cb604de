"""The arithmetic of one iteration: choose the rows, set their guard bands, and solve.

Shapes: b starts, p samples or points, f features, r rows (see `CaseModels`), of which the first are
the objective's. Points are offsets from the models' centre. A constraint's row stands for a
quantile over the scatter. It is the model at the mean of the row's worst samples, plus a constant:
for a quadratic, that has the quantile's gradient.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from saea_torch.results.robust.simulations import Simulations
from saea_torch.results.robust.yields import model_errors
from saea_torch.search.linearising import Expansion, Rows
from saea_torch.search.sqp import ROUNDS, Ellipsoid, SQPSolution, composite_sqp
from saea_torch.surrogates.case_models import CaseModels

_OBJECTIVE_ROWS, _CONSTRAINT_ROWS = 60, 200  # the most
_SHIFTED_ROWS = 32  # the tightest; the others' bands are constants
_TAIL = 10  # samples, at least
_PENALTIES = 1.2, 0.003  # on a violation: times its multiplier, and times the usual one
_FIRM_PENALTIES = 4, 30  # where steps are rounded, and so cannot creep up on a constraint
_SHORTFALL = 0.1  # of a row's scatter, by which a step that cannot reach the yield misses it


class Scatter(NamedTuple):
    samples: np.ndarray  # (p, f)
    errors: np.ndarray  # (p,): of the models, in standard deviations
    wanted: float  # the yield


class Risks(NamedTuple):
    """What the models' errors at a step may cost. Each is (r,), but for the last."""

    cases: np.ndarray
    outputs: np.ndarray
    costs: np.ndarray  # in units of the objective
    weights: np.ndarray  # about 1 if the row binds
    chances: np.ndarray  # that it is missed
    tails: np.ndarray  # the worst samples of each constraint's row; those rows come last


class Subproblem:
    """The problem near the models' centre, which can be solved from several starts."""

    def __init__(
        self,
        models: CaseModels,
        simulations: Simulations,
        reach: float,
        planes: np.ndarray,  # (q, f + 1): known constraints, normal · step + level <= 0
        scatter: Scatter | None,
        margin: float,  # from each limit, in the models' standard deviations
        margin_shrinks: bool,  # with the step
    ) -> None:
        self.models, self._margin, self._margin_shrinks = models, margin, margin_shrinks
        cases = len(simulations.variation.case_names)
        objective, constraints = _rows_that_may_bind(models, cases, simulations.objectives, reach)
        self._rows = _RowModels(models, torch.cat([objective, constraints]))
        self._formula = _Minimax(len(objective), len(self._rows.rows), models.tensor(planes))
        self._bands: _GuardBands | None = None
        if scatter is not None:
            samples, errors = models.tensor(scatter.samples), models.tensor(scatter.errors[:, None])
            values = models.means(samples, constraints)
            values.addcmul_(errors, model_errors(models, samples)[constraints])
            self._bands = _GuardBands.of(values, samples, scatter.wanted)
            self._rows.guard(self._bands, self._bands.reliability)

    def maximise_the_margin(self) -> None:
        """From now on, seek the most room in the tightest constraint, whatever the objective."""
        models, first = self.models, self._formula.objectives
        self._rows = _RowModels(models, self._rows.rows[first:])
        if bands := self._bands:
            room = float((-bands.medians / bands.deviations).min())
            self._rows.guard(bands, max(min(room, bands.reliability), 0))
            self._rows.divide(bands.deviations)
        else:
            slopes = self._rows.linear(torch.zeros_like(models.metric[:1]))[1][0]
            self._rows.divide(slopes.norm(dim=0) + 1e-150)
        count = len(self._rows.rows)
        self._formula = self._formula._replace(objectives=count, rows=count)

    def solve(
        self, starts: np.ndarray, metrics: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> SQPSolution:
        """Each is (b, f). The metrics are the diagonals of those in `Ellipsoid`."""
        start, diagonal, *box = self.models.tensor(np.stack([starts, metrics, low, high]))
        region = Ellipsoid(start, diagonal.diag_embed(), *box)
        return composite_sqp(
            self._formula, self._rows, region, self._margin, ROUNDS, self._margin_shrinks
        )

    def best_of(self, points: np.ndarray, solution: SQPSolution, is_firm: bool = True) -> int:
        """Of the points (p, f), by the objective plus a penalty on each violation."""
        steps = self.models.tensor(points[None])
        factors = steps.new_tensor(_FIRM_PENALTIES if is_firm else _PENALTIES)
        penalties = factors @ solution.multipliers.amax(0)
        rows = self._formula(steps, self._rows.values(steps))
        merits = rows.objective[0].amax(1) + rows.constraints[0].clamp_min(0) @ penalties
        return int(merits.nan_to_num(torch.inf).argmin())

    def is_out_of_reach(self, solution: SQPSolution) -> bool:
        """Whether the step from every start still misses the yield."""
        if self._bands is None:
            return False
        deviations = self._bands.deviations
        excess = solution.predicted[:, 1 : 1 + len(deviations)] / deviations
        return bool(excess.amax(1).min() > _SHORTFALL)

    def risks(self, solution: SQPSolution, start: int) -> Risks:
        first, count = self._formula.objectives, self._formula.rows
        step = solution.step[start, None]
        values = self._rows.values(step[None])[0, 0]
        values[:first] -= values[:first].max()
        deviations = self._rows.deviations(step)[0] + 1e-300
        chances = torch.special.ndtr(values / deviations)
        # At its usual multiplier a row weighs as the objective does.
        usual = torch.cat([torch.ones_like(values[:first]), solution.multipliers[start, 1]])[:count]
        multipliers = solution.sensitivities[start].abs().minimum(3 * usual)
        costs = (multipliers + usual * chances / 3) * deviations
        table = torch.stack([costs, multipliers / usual + chances / 10, chances])
        costs, weights, chances = table.nan_to_num(0, 0, 0).cpu().numpy() + 1e-300
        cases, outputs = np.divmod(self._rows.rows.cpu().numpy(), self.models.outputs)
        tails = self._bands.tails.cpu().numpy() if self._bands else np.zeros((0, 0), int)
        return Risks(cases, outputs, costs, weights, chances, tails)

    def least_known(self, point: np.ndarray, case: int, is_free: np.ndarray) -> np.ndarray:
        """(·, f): directions of length 1, first where that case's gradient is least certain."""
        models = self.models
        units = models.tensor(is_free) / models.metric.diagonal().sqrt()
        covariance = models.gradient_covariance(models.tensor(point), case) * units * units[:, None]
        axes = torch.linalg.eigh(covariance.nan_to_num(0, 0, 0)).eigenvectors
        return (axes.flip(1).T * units).cpu().numpy()[: is_free.sum()]


class _GuardBands(NamedTuple):
    """Each (r,) over the constraints' rows, at the models' centre."""

    medians: Tensor
    deviations: Tensor  # of a normal distribution with the same upper tail
    tails: Tensor  # (r, ·): the worst samples
    shifts: Tensor  # (r, f): to those, for each standard deviation
    reliability: float  # the index: so many deviations of room in each row give the yield

    @classmethod
    def of(cls, values: Tensor, samples: Tensor, wanted: float) -> "_GuardBands":
        """From the rows' values (p, r) at the samples (p, f)."""
        normal = NormalDist()
        count = len(values)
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


def _rows_that_may_bind(
    models: CaseModels, cases: int, objectives: int, reach: float
) -> tuple[Tensor, Tensor]:
    """Those of the objective and of the constraints, within that distance of the centre."""
    rows = models.indices(np.arange(cases * models.outputs))
    centre = torch.zeros_like(models.metric[:1])
    values, slopes = _RowModels(models, rows).linear(centre)
    changes = (slopes[0].T / models.metric.diagonal().sqrt()).norm(dim=1) * reach
    changes += models.deviations(centre)[0] + 1e-300
    is_objective = rows % models.outputs < objectives
    values = values[0] - values[0, is_objective].max() * is_objective
    order = (values / changes).argsort(descending=True, stable=True)
    return (
        order[is_objective[order]][:_OBJECTIVE_ROWS],
        order[~is_objective[order]][:_CONSTRAINT_ROWS],
    )


class _RowModels:
    """The rows as functions of a step from the centre, for `composite_sqp`."""

    def __init__(self, models: CaseModels, rows: Tensor) -> None:
        self._models, self.rows = models, rows
        self._dual, self._levels = models.weights(rows)
        self._shifts = torch.zeros_like(models.metric[:1])  # of the points at which rows are read
        self._point_of = torch.zeros_like(rows)
        self._factors = torch.ones_like(self._levels)

    def guard(self, bands: _GuardBands, index: float) -> None:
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
        slopes = slopes.unflatten(0, lead).transpose(1, 2)
        return self._own(values) + self._levels, self._own(slopes)

    def deviations(self, step: Tensor) -> Tensor:
        """(b, f) -> (b, r)."""
        return self._models.deviations(step)[:, self.rows] * self._factors

    def expansion(self, step: Tensor) -> Expansion:
        process = self._models.process
        values, slopes = self.linear(step)

        def hessian(weights: Tensor) -> Tensor:
            points = process.at(step[None])
            pairs = process.pairs(points, process.points)
            return process.hessian(points, pairs, (weights @ self._dual.T)[None])[0]

        return Expansion(values.unsqueeze(1), slopes, self.deviations(step).unsqueeze(1), hessian)

    def _own(self, values: Tensor) -> Tensor:
        """(..., points, r) -> (..., r): each row at its own point."""
        return values.gather(-2, self._point_of.expand(*values.shape[:-2], 1, -1))[..., 0, :]


class _Minimax(NamedTuple):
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
