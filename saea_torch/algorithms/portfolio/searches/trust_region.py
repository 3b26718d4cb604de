"""A trust region on quadratic models, for smooth and ill-conditioned functions (Powell 2006)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.models.quadratic import QuadraticModel
from saea_torch.algorithms.portfolio.models.quadratics import CLEARLY_BETTER, Merit, QuadraticModels
from saea_torch.algorithms.portfolio.regions import RatioRule
from saea_torch.algorithms.portfolio.search import NOW, Context, Start
from saea_torch.algorithms.portfolio.searches.smoothing import Smoothing
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.protocol.algorithm import Step

_LEAST_START = 0.01  # per variable: the radius with which it polishes a point
_TRIFLE = 1e-3  # the least margin, and a distance that is not worth a search


class Trial(NamedTuple):
    """A step that is not yet reviewed."""

    row: int = -1
    predicted_reduction: float = 0.0
    length: float = 0.0
    support: float = 0.0  # the distance to the model's (d + 1)th nearest point
    restores: bool = False  # whether it only went back inside the constraints


class Region(NamedTuple):
    hessian: Tensor  # (d, d), of a plain objective
    merit: Merit
    logarithmic: bool  # see `Encoding`
    margin: float  # kept from each constraint, in units of its model's error
    trial: Trial = Trial()
    radius: float = 0.0  # 0 until it starts
    base: int = 0  # the row at its centre
    leader: int = 0  # the best row, when it last looked
    pace: float = 0.0  # its recent gain per step
    steps: int = 0  # since it started
    left: int = -1  # the best row, when it last started elsewhere
    shortfall: float = 0.0  # how far the base seems to be from meeting the constraints
    infeasible_steps: int = 0  # since it last tried to be feasible

    def at(self, base: int, radius: float, task: Task) -> "Region":
        values = task.values
        pace = float(max(np.median(values), values[base]) - values.min() + 1e-9 * np.ptp(values))
        return self._replace(base=base, radius=radius, leader=task.best, pace=pace, trial=Trial())

    def value(self, row: int, task: Task) -> float:
        return float(task.values[row]) if task.is_plain else self.merit.of(row, task.archive)


@dataclass(frozen=True)
class TrustRegion:
    name = "trust region"

    for_fits: bool = False  # residuals are nearly linear, so they want other numbers
    after: Smoothing | None = None  # whose Hessian it starts with, whenever that one leads
    odds: float = 1.25
    lead: float = 3  # its weight from a local start, where others gain by polishing what it found
    rule: RatioRule = RatioRule()
    points_per_variable: int = 3  # of a model; more are smoother, but less local
    cheap_points: int = 80  # it takes up to this many all the same, toward a full quadratic
    most_points: int = 600
    support: float = 2.7  # radii within which d + 1 points must lie, before it may shrink further
    probe: float = 0.45  # in radii; shorter probes teach less, and longer ones miss more
    patience: float = 4  # steps per variable, within which it must be able to reach the best
    crawl: float = 0  # it starts again once d steps gain less than this share of the value
    late: float = 0.85  # the share of the budget after which even a crawl is worth going on with
    precision: float = 1e-12  # the relative gain that is no longer worth a step
    margin: float = 0.1  # the first, from each constraint, in model errors
    restart_size: float = 0.2  # per variable, at most
    checks: int = 8  # steps between trials of the log scale; and restorations in d steps

    def prior(self, context: Context) -> float:
        task, state = context.task, context.state_of(self)
        if task.is_a_fit != self.for_fits:
            return 0
        is_new = state.left < 0 and state.steps <= task.dim * (not task.archive.has_choices)
        if is_new and self._works_outward(context):
            return NOW
        if not task.supports_a_quadratic:
            return 0
        is_due = not state.radius and task.known > self.points_per_variable * task.dim
        return NOW if is_due else self.odds

    def weight(self, context: Context) -> float:
        archive, at = context.archive, context.at
        if context.task.shares_batches:  # its later points of a batch teach little
            return 1
        is_simple = archive.lattice is None and archive.composite is None and not self.for_fits
        return self.lead if is_simple and np.isfinite(at.radius) and not at.is_rugged else 1

    def start(self, at: Start, context: Context) -> Region:
        task, archive = context.task, context.archive
        hessian = archive.x.new_zeros(2 * (task.dim * task.is_plain,))
        logarithmic = not task.is_plain and archive.has_wide_ranges
        return Region(hessian, Merit.plain(archive.constraints), logarithmic, self.margin)

    def step(self, state: Region, context: Context, rng: Random) -> Step[Region]:
        """Step to the model's minimum. After a failure, also probe where the model knows least."""
        task, archive = context.task, context.archive
        if not state.radius and self._works_outward(context):
            length = float(np.clip(context.at.radius, _LEAST_START, self.restart_size / 2))
            state = state.at(context.at.centre, length * task.dim**0.5, task)
            needs_points = task.known <= 2 * task.dim or context.at.is_sure
            if needs_points and 2 * task.dim < archive.budget:
                yield "design", self._along_the_axes(state, length, task, rng)
                return state
        smoothing = (
            self.after if task.is_plain and id(self.after) in map(id, context.searches) else None
        )
        is_overtaken = (
            smoothing and task.best != state.leader and task.best in context.rows_of(smoothing)
        )
        if not state.radius or is_overtaken:  # with a radius that the neighbours support
            gaps = (archive.x - archive.x[task.best]).norm(dim=1).sort().values
            radius = float(gaps[min(task.dim // 2 + 1, len(gaps) - 1)]) / 2
            state = state.at(task.best, radius, task)
            if smoothing:
                state = state._replace(hessian=context.state_of(smoothing).hessian)
        state, failed = self._reviewed(state, task)
        state = self._following_the_best(state, task)
        if self._is_spent(state, task):
            return (yield from self._restart(state, task, rng))
        radius = min(max(state.radius, 1e-9), task.dim**0.5 / 2)
        state, model = self._modelled(state._replace(radius=radius, steps=state.steps + 1), task)
        leads, restores = state.trial.row < 0, False
        spare = max(task.wanted - leads, failed)  # half are probes, and half steps of other lengths
        probes = max(failed, int(rng.numpy.binomial(spare, 1 / 2)))
        factors = np.append(1, 2 ** rng.numpy.uniform(-2, 1, spare - probes))
        points = model.minima(radius * factors)[int(not leads) :]
        if isinstance(model, QuadraticModels) and leads:
            state = state._replace(merit=model.merit, shortfall=model.solution.shortfall)
            if restores := self._should_restore(state, task):
                points[0] = model.solve(archive.x[state.base], radius, restoring=True)
        if probes:
            points = torch.cat([points, model.probes(probes, radius * self.probe, rng)])
        rows = yield self.name, points
        if not leads:
            return state
        reduction, length, support = model.forecast(points[0])
        return state._replace(trial=Trial(int(rows[0]), reduction, length, support, restores))

    def _works_outward(self, context: Context) -> bool:
        """Whether it opens the run, from a good design, or leaves that to a quicker starter."""
        task = context.task
        has_rival = any(s.opens(task) for s in context.searches if hasattr(s, "opens"))
        has_rival = has_rival or (task.archive.composite is not None and not task.is_a_fit)
        return bool(np.isfinite(context.at.radius)) and (context.at.is_sure or not has_rival)

    def _modelled(
        self, state: Region, task: Task
    ) -> tuple[Region, QuadraticModel | QuadraticModels]:
        archive, dim = task.archive, task.dim
        has_outputs = not (task.is_plain or task.is_a_fit)  # whose models keep no Hessian
        cheap = min(2 * (dim + 1) * (dim + 2) // 3, self.cheap_points * (1 + has_outputs) ** 2)
        count = min((self.points_per_variable + has_outputs) * dim, self.most_points + dim // 2)
        count = max(count, cheap)
        if task.is_plain:
            model = QuadraticModel(state.base, state.hessian, count, task)
            return state._replace(hessian=model.hessian), model
        tries_both = state.steps % self.checks == 0 and archive.has_wide_ranges
        models = {
            log: QuadraticModels(archive.x[state.base], Encoding(archive, log), count, state.margin)
            for log in [state.logarithmic, not state.logarithmic][: 1 + tries_both]
        }
        log = min(
            models,
            key=lambda log: models[log].misfit * CLEARLY_BETTER ** (log == state.logarithmic),
        )
        return state._replace(logarithmic=log), models[log]

    def _reviewed(self, state: Region, task: Task) -> tuple[Region, int]:
        """Adapt to the last step, once its value is in or overdue. Also gives 1 if it failed."""
        trial, archive, rule = state.trial, task.archive, self.rule
        is_overdue = len(archive) > trial.row + self.patience * (task.dim + len(archive.pending))
        if trial.row < 0 or (trial.row in archive.pending and not is_overdue):
            return state, 0
        reduction = state.value(state.base, task) - state.value(trial.row, task)
        reduction = float(np.nan_to_num(reduction, posinf=1e300))
        predicted = trial.predicted_reduction
        ratio = reduction / predicted if predicted > 0 else (reduction > 0) * rule.good
        ratio = rule.good if trial.restores else ratio
        radius = rule.radius(state.radius, ratio, trial.length, task.dim / task.workers**0.5)
        if ratio <= rule.poor and trial.row != state.base:
            radius = max(radius, min(state.radius, trial.support / self.support))
        expected = max(reduction, min(predicted, state.pace), 0)
        is_feasible = archive.feasible[trial.row]
        memory = 2 + task.dim / self.patience * (not self.for_fits)  # steps
        margin = state.margin / 2 if is_feasible else 2 * state.margin
        has_tried = is_feasible or (trial.restores and reduction <= 0)
        reviewed = state._replace(
            radius=radius,
            base=trial.row if reduction > 0 else state.base,
            pace=state.pace + (expected - state.pace) / memory,
            margin=float(np.clip(margin, _TRIFLE, 2)),
            infeasible_steps=0 if has_tried else state.infeasible_steps + 1,
            trial=Trial(),
        )
        return reviewed, int(ratio <= rule.poor)

    def _should_restore(self, state: Region, task: Task) -> bool:
        """Only a feasible point can be the answer, so now and then one is made sure of."""
        is_time = state.infeasible_steps >= max(2, task.dim // self.checks)
        is_the_end = task.archive.spent + self.checks / 2 >= task.archive.budget
        return (is_time or is_the_end) and 0 < state.shortfall < state.radius / self.support

    def _following_the_best(self, state: Region, task: Task) -> Region:
        """Move to the best point whenever there is a new one, whoever found it."""
        if (leader := task.best) == state.leader:
            return state
        own, old, new = (state.value(row, task) for row in (state.base, state.leader, leader))
        if new >= own:
            return state._replace(leader=leader)
        x = task.archive.x[task.archive.indices([leader, state.leader])]
        move = float(Encoding(task.archive, state.logarithmic).features(x).diff(dim=0).norm())
        radius = max(state.radius * (own <= old), self.restart_size * move)
        pace = max(state.pace, min(old - new, 1e300))
        return state._replace(radius=radius, base=leader, leader=leader, pace=pace)

    def _is_spent(self, state: Region, task: Task) -> bool:
        """Whether it has converged, is stuck, is back where it left, or cannot catch up in time."""
        archive, dim = task.archive, task.dim
        if state.trial.row >= 0 or state.base in archive.pending:
            return False
        is_stuck = state.radius < np.clip(state.shortfall * _LEAST_START, 1e-9, _TRIFLE)
        if is_stuck or not archive.usable[state.base]:
            return True
        is_away = state.left == state.leader and not self.for_fits
        if is_away and (archive.x[state.base] - archive.x[state.left]).norm() < _TRIFLE:
            return True
        may_crawl = state.steps > self.checks * dim / 2 and task.progress < self.late
        if may_crawl and self.crawl and state.pace * dim < self.crawl * task.values[state.base]:
            return True
        lag = max(state.value(state.base, task) - state.value(state.leader, task), 0)
        return state.pace * self.patience * dim < lag + self.precision * abs(task.values.min())

    def _restart(self, state: Region, task: Task, rng: Random) -> Step[Region]:
        """At the best point with a few variables drawn afresh, near it, or anywhere."""
        best, dim, size = task.archive.x[state.leader], task.dim, self.restart_size
        if self.for_fits and task.progress > self.late and state.base != state.leader:
            state = state.at(state.leader, _LEAST_START, task)._replace(steps=0)
            yield self.name, self._along_the_axes(state, state.radius / 2, task, rng)
            return state
        point = rng.uniform(1, dim)
        if rng.numpy.integers(2):
            is_redrawn = rng.numpy.permutation(dim) <= rng.numpy.integers(task.block // 2)
            point, size = point.where(rng.tensor(is_redrawn, torch.bool), best), size / 2
        elif rng.numpy.integers(2):
            size = size ** rng.numpy.uniform(1, 3)
            point = (best + size * rng.normal(1, dim)).clamp(0, 1)
        base = int((yield self.name, point)[0])
        fresh = Region(0 * state.hessian, state.merit, state.logarithmic, self.margin)
        state = fresh._replace(left=state.leader)
        state = state.at(base, size * dim**0.5 / 2, task)
        lag = state.value(base, task) - state.value(state.leader, task)
        if self.for_fits:
            yield self.name, self._along_the_axes(state, size / 2, task, rng)
        return state._replace(pace=lag * self.support**self.for_fits) if 0 < lag < np.inf else state

    def _along_the_axes(self, state: Region, length: float, task: Task, rng: Random) -> Tensor:
        """A step (d, d) from the base in each variable, inward if a bound is near."""
        encoding, centre = Encoding(task.archive, state.logarithmic), task.archive.x[state.base]
        z = encoding.features(centre)[: task.dim]
        signs = (z.clamp(length, 1 - length) - z + 1e-12 * rng.normal(task.dim)).sign()
        return encoding.moved(centre, (encoding.points(z + length * signs, centre) - centre).diag())
