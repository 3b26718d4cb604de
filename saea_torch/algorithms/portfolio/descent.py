"""One descent of the local search: a trust region on one model of all outputs.

An iteration fits the model around the centre, steps to the minimum of the formula of that model,
and probes where the model's gradient is least certain. Lengths are in a metric that follows the
Hessian of the Lagrangian. This file keeps the books on the host; `local_step` does the arithmetic.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.discrete import rounded
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.merit import first_penalties, merit
from saea_torch.algorithms.portfolio.models.local_step import Found
from saea_torch.algorithms.portfolio.models.neighbourhood import (
    Kernel,
    LocalModel,
    Neighbourhood,
    teaching_rows,
)
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.algorithms.protocol.algorithm import Step

NAME = "trust region"
CONVERGED = 1e-8  # a radius


class TrialStep(NamedTuple):
    """A step that is not yet reviewed."""

    row: int = -1
    base: int = 0  # the centre that it left
    predicted_gain: float = 0.0
    length: float = 0.0


class Descent(NamedTuple):
    kernel: Kernel = Kernel.usual(0)
    penalties: np.ndarray = np.zeros(0)  # (constraints,): on each violation, in the merit
    centre: int = -1  # its row, or -1 if the descent has not begun
    radius: float = 0.0
    first_radius: float = 0.0
    is_cold: bool = False  # whether it began at no design that was known to be good
    since: int = 0  # the first row that its models may use
    trial: TrialStep = TrialStep()
    unseen: np.ndarray = np.zeros(0, int)  # its rows that are not yet compared with the centre
    path: np.ndarray = np.zeros(0, int)  # the centre of each iteration
    infeasible_for: int = 0  # iterations
    keeps_cheap_constraints: bool = False  # whether a cheap constraint has stood in its way
    has_stalled: bool = False


@dataclass(frozen=True)
class TrustRegion:
    model: LocalModel = LocalModel()
    first_radius: float = 0.08  # per variable
    floor_decay: float = 7.5  # the floor of the radius falls by exp(-this) over the budget
    floor_power: float = 3  # of the progress in that exponent, for one output from a cold start
    drift_rate: float = 2  # a steady drift widens the region by exp(this / 2) in d evaluations
    shrink: float = 0.93  # after a failed step, radius = this · the step's length
    slowest_shrink: float = 0.7  # of the radius after a gain; its square after a failure
    accurate: float = 0.1  # a gain within this share of its prediction lets the radius fall freely
    probe_length: float = 0.3  # in radii
    variables_per_probe: int = 20  # an iteration has at least two probes
    mutation_rate: float = 0.1  # the share of probes that draw a few variables afresh instead
    metric_rate: float = 1.0  # the power of the Hessian that the metric takes on in d evaluations
    restore_every: int = 3  # iterations with an infeasible centre
    has_a_stencil: bool = False  # whether it begins with two points on each axis, as Powell does
    warm_up: int = 4  # fits in each of the first two iterations, while the kernel is untuned
    scale_checks: int = 6  # iterations between trials of the variables' other scale
    better_scale: float = 0.7  # by which its log error must be lower

    def begun(self, row: int, radius: float, since: int, task: Task, rng: Random) -> Step[Descent]:
        """With a stencil, or with up to d / 2 points at that radius in each variable."""
        archive, dim, centre = task.archive, task.dim, task.x[row]
        encoding = Encoding(archive, archive.has_wide_ranges and not task.is_a_fit)
        origin, born = encoding.on_the_host(centre), np.zeros(0, int)
        offsets = encoding.on_the_host(task.x[teaching_rows(archive, since)]) - origin
        near = (np.linalg.norm(offsets, axis=1) < 3 * radius * dim**0.5).sum()
        wanted = min(max(task.block, min(dim // 2, archive.budget // 8)), dim)
        if self.has_a_stencil and near <= dim + 2 * task.block:
            moves = radius * np.vstack([np.eye(dim), -np.eye(dim)])
        else:
            moves = radius * rng.numpy.choice([-1, 1], (max(wanted + 1 - near, 0), dim))
        if len(moves):
            points = encoding.in_the_cube(origin[:dim] + moves, centre)
            born = (yield "design", rng.tensor(points)).cpu().numpy()
        kernel = Kernel.usual(dim, encoding.logarithmic)
        radius *= dim**0.5
        penalties = first_penalties(archive)
        return Descent(kernel, penalties, row, radius, radius, since=since, unseen=born)

    def probes(self, task: Task) -> int:
        return max(2, task.dim // self.variables_per_probe, task.wanted - 1)

    def iteration(self, descent: Descent, task: Task, rng: Random) -> Step[Descent]:
        """While an earlier step is out, the new one has a random length and adapts nothing."""
        archive, descent = task.archive, self._reviewed(descent, task)
        if descent.centre not in teaching_rows(archive):
            return descent._replace(has_stalled=descent.centre not in archive.pending)
        leads = descent.trial.row < 0
        descent = descent._replace(kernel=self._stretched(descent, task))
        radius = descent.radius * (1 if leads else 2 ** rng.numpy.uniform(-2, 1))
        for _ in range(self.warm_up - 1 if len(descent.path) < 2 else 0):
            descent, *_ = yield from self._solved(descent, radius, task, only_tunes=True)
        descent, local, found = yield from self._solved(descent, radius, task)

        # Each penalty stays above its multiplier, and falls slowly toward twice that.
        base, (multipliers, usual) = descent.centre, found.multipliers
        fading = 2 * multipliers + self.slowest_shrink * (descent.penalties - 2 * multipliers)
        penalties = np.maximum(2 * multipliers, fading) + usual / 30
        point = yield from rounded(local, local.points(found.steps[0]), radius, rng)
        row = int((yield NAME, rng.tensor(point[None]))[0])
        descent = descent._replace(penalties=penalties, unseen=np.append(descent.unseen, row))
        if leads:
            outputs = np.stack([archive.raw[base], found.predicted[0]])
            before, after = merit(outputs, penalties, archive)
            length = float(local.lengths(found.steps[0]))
            descent = descent._replace(trial=TrialStep(row, base, float(before - after), length))
        descent = self._reviewed(descent, task)

        # The centre may be slightly infeasible, but the answer may not.
        points = self._probe_points(descent, local, found, task, rng)
        infeasible_for = (descent.infeasible_for + 1) * (not archive.feasible[base])
        is_the_end = archive.budget - archive.spent <= self.restore_every * (1 + len(points))
        # Many outputs teach as much at a good step, and the last probes could teach no step.
        has_learnt = archive.composite is not None and descent.centre == row
        if archive.wanted == 1 and (
            has_learnt or archive.budget - archive.spent <= len(points) + 1
        ):
            points = points[: len(points) - 2]
        is_due = infeasible_for >= (1 if is_the_end else self.restore_every)
        if is_due and local.lengths(found.restoration) < descent.radius / 2:
            points, infeasible_for = np.vstack([local.points(found.restoration), points]), 0
        born = (yield NAME, rng.tensor(points)).cpu().numpy() if len(points) else []
        return descent._replace(
            unseen=np.append(descent.unseen, born).astype(int),
            path=np.append(descent.path, descent.centre),
            infeasible_for=infeasible_for,
        )

    def _learning_share(self, task: Task) -> float:
        """One iteration's share of the d evaluations over which the metric adapts."""
        return min(1 / 4, (1 + self.probes(task)) / task.dim)

    def _stretched(self, descent: Descent, task: Task) -> Kernel:
        """The region grows along the centre's drift, as by the evolution path of CMA-ES.

        That follows a valley or a kink, where the model's Hessian is mostly error. Constraints and
        formulas show their kinks to the subproblem instead.
        """
        share, metric = self._learning_share(task), descent.kernel.metric
        iterations = int(1 / share)
        if len(descent.path) <= self.warm_up * iterations or not task.has_one_output:
            return descent.kernel
        encoding = Encoding(task.archive, descent.kernel.logarithmic)
        ends = task.x[[descent.path[-iterations], descent.centre]]
        before, now = encoding.on_the_host(ends)[:, : task.dim]
        drift = (now - before) * encoding.movable(ends[1])
        pulled = metric @ drift
        length2 = drift @ pulled
        if length2 <= 0:
            return descent.kernel
        rate = self.drift_rate * share * min(1, length2 / descent.radius**2)
        metric = metric + np.expm1(-rate) * np.outer(pulled, pulled) / length2
        return descent.kernel._replace(metric=metric * np.exp(rate / task.dim))  # same determinant

    def _solved(
        self, descent: Descent, radius: float, task: Task, only_tunes: bool = False
    ) -> Generator[Any, Any, tuple[Descent, Neighbourhood, Found]]:
        """A cheap constraint is left out until a step breaks it, so an idle one changes nothing."""
        archive, dim, cheap = task.archive, task.dim, task.archive.cheap_constraints
        centre, kernels = task.x[descent.centre], [descent.kernel]
        if archive.has_wide_ranges and len(descent.path) % self.scale_checks == 2:
            kernels.append(descent.kernel.on_the_other_scale(centre, archive.ratios.cpu().numpy()))
        rows, each = teaching_rows(archive, descent.since), []
        model = replace(self.model, rounds=1) if only_tunes else self.model
        for kernel in kernels:
            local = Neighbourhood(
                model, kernel, archive, centre, descent.radius, descent.centre, rows
            )
            local.keep_from_failures()
            if descent.keeps_cheap_constraints:
                local.keep_cheap_constraints()
            each.append(local)
            rows = local.rows  # both scales are judged on the same points

        probes, knows_a_hessian = self.probes(task), len(rows) > 2 * (dim + self.warm_up)
        rate = self.metric_rate * self._learning_share(task) * knows_a_hessian
        held = np.zeros(dim, bool)
        if archive.lattice is not None:  # those whose next value lies far beyond the radius
            held = np.sqrt(descent.kernel.metric.diagonal()) / archive.lattice.levels > 2 * radius
        probes = 0 if only_tunes else min(probes, dim)
        results = yield [own.job([radius], None, held, probes, rate) for own in each]
        chosen = int(results[-1].cv_error < results[0].cv_error - self.better_scale)
        local, found = each[chosen], results[chosen]
        is_left_out = not descent.keeps_cheap_constraints
        if cheap and is_left_out and (cheap.sides_in_cube(local.points(found.steps)) > 0).any():
            descent = descent._replace(keeps_cheap_constraints=True)
            return (yield from self._solved(descent, radius, task, only_tunes))
        return descent._replace(kernel=local.learnt(found)), local, found

    def _probe_points(
        self, descent: Descent, local: Neighbourhood, found: Found, task: Task, rng: Random
    ) -> np.ndarray:
        """Around the centre as it is now. Each goes the way that the box leaves more room for."""
        count, dim, draw = max(self.probes(task), len(found.probes)), task.dim, rng.numpy
        directions = np.nan_to_num(found.probes[:, :dim])
        mixtures = draw.normal(size=(count - len(directions), len(directions))) / dim**0.5
        directions = np.vstack([directions, mixtures @ directions])
        moves = self.probe_length * descent.radius * draw.choice([-1, 1], (count, 1)) * directions
        centre = task.x[descent.centre]
        z = local.encoding.on_the_host(centre)[:dim]
        forward, back = (np.linalg.norm((z + m).clip(0, 1) - z, axis=1) for m in (moves, -moves))
        moves[2**0.5 * forward < back] *= -1

        # A mutation draws a few variables afresh, and prefers those that the metric finds stiff.
        keys = draw.exponential(size=(count, dim)) / descent.kernel.metric.diagonal()
        few = keys.argsort(1).argsort(1) <= draw.integers(3, size=(count, 1))
        mutations = (draw.random((count, dim)) - z) * few
        moves = np.where(draw.random((count, 1)) < self.mutation_rate, mutations, moves)
        points = local.encoding.in_the_cube(z + moves, centre)
        if (lattice := task.archive.lattice) is None:
            return points
        leads = abs(moves) == abs(moves).max(1, keepdims=True)  # rounding must not undo its move
        return np.where(leads, lattice.space.jump(centre, (points - centre) * leads), points)

    def _reviewed(self, descent: Descent, task: Task) -> Descent:
        """Move to the best of its new points, and adapt the radius to the last step."""
        archive, trial, radius = task.archive, descent.trial, descent.radius
        if not len(descent.unseen):
            return descent
        is_out = np.array([row in archive.pending for row in descent.unseen.tolist()])
        rows = descent.unseen[~is_out]
        rows = np.append(descent.centre, rows[archive.usable[rows] & (rows >= descent.since)])
        centre = int(rows[merit(archive.raw[rows], descent.penalties, archive).argmin()])
        if trial.row >= 0 and trial.row not in archive.pending:
            radius, trial = self._next_radius(descent, task), TrialStep()
        unseen = descent.unseen[is_out]
        return descent._replace(centre=centre, radius=radius, trial=trial, unseen=unseen)

    def _next_radius(self, descent: Descent, task: Task) -> float:
        archive, radius = task.archive, descent.radius
        row, base, predicted, length = descent.trial
        before, after = merit(archive.raw[[base, row]], descent.penalties, archive)
        gain = before - after if after < np.inf else -np.inf
        if gain > predicted / 2 > 0:
            radius = min(max(radius, 2 * length), 0.4 * np.sqrt(descent.kernel.metric.trace()))
        if abs(gain - predicted) < self.accurate * predicted:
            return float(min(radius, max(2 * length, radius / 3)))
        if gain > 0:
            radius = max(min(radius, 2 * length), self.slowest_shrink * radius)
        else:
            radius = max(self.shrink * min(radius, length), self.slowest_shrink**2 * radius)
        return float(max(radius, min(self._floor(descent, task), 2 * descent.radius)))

    def _floor(self, descent: Descent, task: Task) -> float:
        """Wide probes see past kinks and small dips. They would only delay a restart."""
        if descent.since > 0 or descent.has_stalled:
            return 0
        progress = task.archive.spent / min(task.archive.budget, 1000 + 10 * task.dim)
        power = self.floor_power if descent.is_cold and task.has_one_output else 1
        return descent.first_radius * np.exp(-self.floor_decay * progress**power)
