"""The arithmetic of one iteration: set the guard bands, solve, and weigh the models' doubt.

Shapes: b starts, f features, r rows. Points are offsets from the models' centre.
"""

from typing import NamedTuple

import numpy as np
import torch

from saea_torch.algorithms.robust.rows import Bands, StepFormula, StepModels, rows_that_may_bind
from saea_torch.results.robust.simulations import Simulations
from saea_torch.results.robust.yields import model_errors
from saea_torch.search.sqp import Ellipsoid, SQPSolution, composite_sqp
from saea_torch.surrogates.case_models import CaseKernel, CaseModels

_ROUNDS = 3  # of sequential quadratic programming
_PRICES = 1.2, 0.003  # of a violation in the merit: times its multiplier, and times the usual one
_FIRM_PRICES = 4, 30  # where steps are rounded, and so cannot creep up on a constraint
_SHORTFALL = 0.1  # of a row's scatter, by which a step that cannot reach the yield misses it


class Scatter(NamedTuple):
    samples: np.ndarray  # (p, f)
    errors: np.ndarray  # (p,): of the models, in standard deviations
    wanted: float  # the yield


class Stakes(NamedTuple):
    """What the models' doubt at a step may cost. Each is (r,), but for the last."""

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
        planes: np.ndarray,
        scatter: Scatter | None,
    ) -> None:
        """The planes (q, f + 1) are known constraints, normal · step + level <= 0."""
        self._models, self._margin = models, (0.0, True)
        cases = len(simulations.variation.case_names)
        objective, constraints = rows_that_may_bind(models, cases, simulations.objectives, reach)
        self._rows = StepModels(models, torch.cat([objective, constraints]))
        self._formula = StepFormula(len(objective), len(self._rows.rows), models.tensor(planes))
        self._bands: Bands | None = None
        if scatter is not None:
            samples, errors = models.tensor(scatter.samples), models.tensor(scatter.errors[:, None])
            values = models.means(samples, constraints)
            values.addcmul_(errors, model_errors(models, samples)[constraints])
            self._bands = Bands.of(values, samples, scatter.wanted)
            self._rows.guard(self._bands, self._bands.reliability)

    def keep_a_margin(self, deviations: float, shrinks_with_the_step: bool) -> None:
        self._margin = deviations, shrinks_with_the_step

    def seek_room(self) -> None:
        """From now on, seek the most room in the tightest constraint, whatever the objective."""
        models, first = self._models, self._formula.objectives
        self._rows = StepModels(models, self._rows.rows[first:])
        if bands := self._bands:
            room = float((-bands.medians / bands.deviations).min())
            self._rows.guard(bands, max(min(room, bands.reliability), 0))
            self._rows.divide(bands.deviations)
        else:
            slopes = self._rows.linear(torch.zeros_like(models.metric[:1]))[1][0]
            self._rows.divide(slopes.norm(dim=0) + 1e-150)
        count = len(self._rows.rows)
        self._formula = self._formula._replace(objectives=count, rows=count)

    def solved(
        self, starts: np.ndarray, metrics: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> SQPSolution:
        """Each is (b, f). The metrics are the diagonals of those in `Ellipsoid`."""
        start, diagonal, *box = self._models.tensor(np.stack([starts, metrics, low, high]))
        region, (margin, shrinks) = Ellipsoid(start, diagonal.diag_embed(), *box), self._margin
        return composite_sqp(self._formula, self._rows, region, margin, _ROUNDS, shrinks)

    def merits(self, points: np.ndarray, solution: SQPSolution, is_firm: bool) -> np.ndarray:
        """(p, f) -> (p,): the objective, plus each violation at a price above its multiplier."""
        steps = self._models.tensor(points[None])
        prices = steps.new_tensor(_FIRM_PRICES if is_firm else _PRICES) @ solution.multipliers.amax(
            0
        )
        rows = self._formula(steps, self._rows.values(steps))
        merits = rows.objective[0].amax(1) + rows.constraints[0].clamp_min(0) @ prices
        return merits.nan_to_num(torch.inf).cpu().numpy()

    def is_out_of_reach(self, solution: SQPSolution) -> bool:
        """Whether the step from every start still misses the yield."""
        if self._bands is None:
            return False
        deviations = self._bands.deviations
        excess = solution.predicted[:, 1 : 1 + len(deviations)] / deviations
        return bool(excess.amax(1).min() > _SHORTFALL)

    def stakes(self, solution: SQPSolution, start: int) -> Stakes:
        first, count, step = (
            self._formula.objectives,
            self._formula.rows,
            solution.step[start, None],
        )
        values = self._rows.values(step[None])[0, 0]
        values[:first] -= values[:first].max()
        deviations = self._rows.deviations(step)[0] + 1e-300
        chances = torch.special.ndtr(values / deviations)
        # At its usual multiplier a row weighs as the objective does.
        usual = torch.cat([torch.ones_like(values[:first]), solution.multipliers[start, 1]])[:count]
        multipliers = solution.sensitivities[start].abs().minimum(3 * usual)
        costs = (multipliers + usual * chances / 3) * deviations
        table = torch.stack([costs, multipliers / usual + chances / 10, chances]).nan_to_num(
            0, 0, 0
        )
        cases, outputs = np.divmod(self._rows.rows.cpu().numpy(), self._models.outputs)
        tails = self._bands.tails.cpu().numpy() if self._bands else np.zeros((0, 0), int)
        on_the_host = table.cpu().numpy() + 1e-300
        return Stakes._make([cases, outputs, *on_the_host, tails])

    def tuned(self, stakes: Stakes) -> CaseKernel:
        """On the outputs that bind."""
        weights = np.bincount(stakes.outputs, stakes.weights, self._models.outputs)
        return self._models.tuned(self._models.tensor(np.sqrt(weights) + 1e-12))

    def least_known(self, point: np.ndarray, case: int, is_free: np.ndarray) -> np.ndarray:
        """(·, f): directions of length 1, first where that case's gradient is least certain."""
        models = self._models
        units = models.tensor(is_free) / models.metric.diagonal().sqrt()
        covariance = models.gradient_covariance(models.tensor(point), case) * units * units[:, None]
        axes = torch.linalg.eigh(covariance.nan_to_num(0, 0, 0)).eigenvectors
        return (axes.flip(1).T * units).cpu().numpy()[: is_free.sum()]
