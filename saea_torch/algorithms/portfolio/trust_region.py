"""One descent of the local search: a trust region on one model of all outputs.

An iteration fits the model around the centre, steps to the minimum of the formula of that model,
and probes where the model's gradient is least certain. Lengths are in a metric that follows the
Hessian of the Lagrangian. This file keeps the books on the host; `local_step` does the arithmetic.
"""

from collections.abc import Generator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.discrete import round_step
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.models.local_model import (
    HORIZON,
    Kernel,
    LocalModel,
    first_penalties,
    merit,
    training_rows,
)
from saea_torch.algorithms.portfolio.models.local_step import StepResult
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.algorithms.protocol.algorithm import Step
from saea_torch.formulation.variables.space import Space
from saea_torch.search.sqp import ROUNDS

NAME = "trust region"
_PROBE_LENGTH = 0.3  # in radii
_VARIABLES_PER_PROBE = 20  # an iteration has at least two probes
_MUTATION_RATE = 0.1  # the share of probes that draw a few variables afresh instead
_FLOOR_DECAY = 7.5  # the floor of the radius falls by exp(-this) over the budget
_COLD_FLOOR_POWER = 3  # of the progress in that exponent, for one output from a cold start
_POLISHING_FLOOR_DECAY, _POLISHING_HORIZON = 20, 5
_DRIFT_RATE = 2  # a steady drift widens the region by exp(this / 2) in d evaluations
_SHRINK = 0.93  # after a failed step, radius = this · the step's length
_LEAST_FACTOR = 0.7  # on the radius after a gain; its square after a failure
_ACCURATE = 0.1  # a gain within this share of its prediction lets the radius fall freely
_PENALTY_DECAY = 0.7  # in each iteration, of a penalty's excess over twice its multiplier
_RESTORE_EVERY = 3  # iterations with an infeasible centre
_WARM_UP = 4  # fits in each of the first two iterations, while the kernel is untuned
_SCALE_CHECKS = 6  # iterations between trials of the variables' other scale
_BETTER_SCALE = 0.7  # by which its log error must be lower


class TrialStep(NamedTuple):
    """A step that is not yet reviewed."""

    row: int = -1
    base: int = 0  # the centre that it left
    predicted_gain: float = 0.0
    length: float = 0.0


class DescentState(NamedTuple):
    kernel: Kernel = Kernel.usual(0)
    penalties: np.ndarray = np.zeros(0)  # (constraints,): on each violation, in the merit
    centre: int = -1  # its row, or -1 if the descent has not begun
    radius: float = 0.0
    first_radius: float = 0.0
    floor_power: int = 1  # of the progress, in the decay of the radius's floor for one output
    since: int = 0  # the first row that its models may use
    trial: TrialStep = TrialStep()
    unseen: np.ndarray = np.zeros(0, int)  # its rows that are not yet compared with the centre
    path: np.ndarray = np.zeros(0, int)  # the centre of each iteration
    infeasible_for: int = 0  # iterations
    keeps_cheap_constraints: bool = False  # whether a cheap constraint has stood in its way
    has_stalled: bool = False


class TrustRegion(NamedTuple):
    """Polishing is for a start near a minimum, where far points and wide probes blur a model."""

    task: Task
    rng: Random
    is_polishing: bool = False

    @property
    def probes(self) -> int:
        return max(2, self.task.dim // _VARIABLES_PER_PROBE, self.task.wanted - 1)

    def begin(
        self, row: int, radius: float, since: int, is_cold: bool = False
    ) -> Step[DescentState]:
        """With up to d / 2 points at that radius in each variable, or with Powell's 2d stencil."""
        task, archive, dim = self.task, self.task.archive, self.task.dim
        encoding = Encoding(archive, archive.has_wide_ranges and not task.is_a_fit)
        centre = task.x[row]
        origin = encoding.encode(centre)
        offsets = encoding.encode(task.x[training_rows(archive, since)]) - origin
        near = (np.linalg.norm(offsets, axis=1) < 3 * radius * dim**0.5).sum()
        if self.is_polishing and near <= dim + 2 * task.sample_size:
            moves = radius * np.vstack([np.eye(dim), -np.eye(dim)])
        else:
            wanted = min(max(task.sample_size, min(dim // 2, archive.budget // 8)), dim)
            moves = radius * self.rng.numpy.choice([-1, 1], (max(wanted + 1 - near, 0), dim))
        rows = yield from _evaluate("design", encoding.decode(origin[:dim] + moves, centre))
        return DescentState(
            Kernel.usual(dim, encoding.logarithmic),
            first_penalties(archive),
            centre=row,
            radius=radius * dim**0.5,
            first_radius=radius * dim**0.5,
            floor_power=_COLD_FLOOR_POWER if is_cold else 1,
            since=since,
            unseen=rows,
        )

    def iterate(self, descent: DescentState) -> Step[DescentState]:
        archive = self.task.archive
        descent = self._review(descent)
        if descent.centre not in training_rows(archive):
            return descent._replace(has_stalled=descent.centre not in archive.pending)
        descent = descent._replace(kernel=self._stretch_along_drift(descent))
        base, radius = descent.centre, descent.radius
        is_trial = descent.trial.row < 0
        if not is_trial:  # an earlier step is pending, so this one differs and adapts nothing
            radius *= 2 ** self.rng.numpy.uniform(-2, 1)
        if len(descent.path) < 2:
            for _ in range(_WARM_UP - 1):
                descent, _, _ = yield from self._solve(descent, radius, only_tunes=True)
        descent, model, result = yield from self._solve(descent, radius)

        # Each penalty stays above its multiplier, and falls slowly toward twice that.
        multipliers, usual = result.multipliers
        fading = 2 * multipliers + _PENALTY_DECAY * (descent.penalties - 2 * multipliers)
        penalties = np.maximum(2 * multipliers, fading) + usual / 30
        point = yield from round_step(model, model.points(result.steps[0]), radius, self.rng)
        row = int((yield NAME, point[None])[0])
        descent = descent._replace(penalties=penalties, unseen=np.append(descent.unseen, row))
        if is_trial:
            outputs = np.stack([archive.raw[base], result.predicted[0]])
            before, after = merit(outputs, penalties, archive)
            length = float(model.lengths(result.steps[0]))
            descent = descent._replace(trial=TrialStep(row, base, float(before - after), length))
        return (yield from self._probe(self._review(descent), model, result, base, row))

    def _probe(
        self, descent: DescentState, model: LocalModel, result: StepResult, base: int, row: int
    ) -> Step[DescentState]:
        """The rest of an iteration, whose step went from the row `base` to `row`."""
        archive = self.task.archive
        points = self._probe_points(descent, model, result)
        left = archive.budget - archive.spent
        # The centre may be slightly infeasible, but the answer may not.
        infeasible_for = 0 if archive.feasible[base] else descent.infeasible_for + 1
        is_near_the_end = left <= _RESTORE_EVERY * (1 + len(points))
        needs_restoring = infeasible_for >= (1 if is_near_the_end else _RESTORE_EVERY)
        # Many outputs teach as much at a good step, and the last probes could teach no step.
        step_was_informative = archive.composite is not None and descent.centre == row
        needs_fewer_probes = step_was_informative or left <= len(points) + 1
        if needs_fewer_probes and archive.wanted == 1:
            points = points[:-2]
        if needs_restoring and model.lengths(result.restoration) < descent.radius / 2:
            points = np.vstack([model.points(result.restoration), points])
            infeasible_for = 0
        rows = yield from _evaluate(NAME, points)
        return descent._replace(
            unseen=np.append(descent.unseen, rows),
            path=np.append(descent.path, descent.centre),
            infeasible_for=infeasible_for,
        )

    @property
    def _learning_rate(self) -> float:
        """One iteration's share of the d evaluations over which the metric adapts."""
        return min(1 / 4, (1 + self.probes) / self.task.dim)

    def _stretch_along_drift(self, descent: DescentState) -> Kernel:
        """The region grows along the centre's drift, as by the evolution path of CMA-ES.

        That follows a valley or a kink, where the model's Hessian is mostly error. Constraints and
        formulas show their kinks to the subproblem instead.
        """
        task, kernel = self.task, descent.kernel
        iterations = int(1 / self._learning_rate)
        if len(descent.path) <= _WARM_UP * iterations or not task.has_one_output:
            return kernel
        encoding = Encoding(task.archive, kernel.logarithmic)
        ends = task.x[[descent.path[-iterations], descent.centre]]
        before, now = encoding.encode(ends)[:, : task.dim]
        drift = (now - before) * encoding.movable(ends[1])
        pulled = kernel.metric @ drift
        length2 = drift @ pulled
        if length2 <= 0:
            return kernel
        rate = _DRIFT_RATE * self._learning_rate * min(1, length2 / descent.radius**2)
        metric = kernel.metric + np.expm1(-rate) * np.outer(pulled, pulled) / length2
        return kernel._replace(metric=metric * np.exp(rate / task.dim))  # same determinant

    def _solve(
        self, descent: DescentState, radius: float, only_tunes: bool = False
    ) -> Generator[Any, Any, tuple[DescentState, LocalModel, StepResult]]:
        """A cheap constraint is left out until a step breaks it, so an idle one changes nothing."""
        archive, dim = self.task.archive, self.task.dim
        models = self._rival_models(descent)
        held = np.zeros(dim, bool)
        if archive.lattice is not None:  # those whose next value lies far beyond the radius
            held = np.sqrt(descent.kernel.metric.diagonal()) / archive.lattice.levels > 2 * radius
        knows_a_hessian = len(models[-1].rows) > 2 * (dim + _WARM_UP)
        rate = self._learning_rate if knows_a_hessian else 0.0
        probes, rounds = (0, 1) if only_tunes else (min(self.probes, dim), ROUNDS)
        results = yield [model.job([radius], None, held, probes, rounds, rate) for model in models]
        best = -1 if results[-1].cv_error < results[0].cv_error - _BETTER_SCALE else 0
        model, result = models[best], results[best]
        left_out = None if descent.keeps_cheap_constraints else archive.cheap_constraints
        if left_out and (left_out.sides_in_cube(model.points(result.steps)) > 0).any():
            descent = descent._replace(keeps_cheap_constraints=True)
            return (yield from self._solve(descent, radius, only_tunes))
        return descent._replace(kernel=model.next_kernel(result)), model, result

    def _rival_models(self, descent: DescentState) -> list[LocalModel]:
        """The present one, and now and then one of the same points on the other scale."""
        archive, centre = self.task.archive, self.task.x[descent.centre]
        build = partial(
            LocalModel,
            row=descent.centre,
            horizon=_POLISHING_HORIZON if self.is_polishing else HORIZON,
            avoids_failures=True,
            keeps_cheap_constraints=descent.keeps_cheap_constraints,
        )
        rows = training_rows(archive, descent.since)
        model = build(archive, descent.kernel, centre, descent.radius, rows)
        if not archive.has_wide_ranges or len(descent.path) % _SCALE_CHECKS != 2:
            return [model]
        other = descent.kernel.on_the_other_scale(centre, archive.ratios.cpu().numpy())
        return [model, build(archive, other, centre, descent.radius, model.rows)]

    def _probe_points(
        self, descent: DescentState, model: LocalModel, result: StepResult
    ) -> np.ndarray:
        """Around the centre as it is now."""
        task, dim, draw = self.task, self.task.dim, self.rng.numpy
        count = max(self.probes, len(result.probes))
        directions = np.nan_to_num(result.probes[:, :dim])
        mixtures = draw.normal(size=(count - len(directions), len(directions))) / dim**0.5
        directions = np.vstack([directions, mixtures @ directions])
        centre = task.x[descent.centre]
        z = model.encoding.encode(centre)[:dim]
        moves = probe_moves(directions, descent.radius, z, draw)

        # A mutation draws a few variables afresh, and prefers those that the metric finds stiff.
        keys = draw.exponential(size=(count, dim)) / descent.kernel.metric.diagonal()
        few = keys.argsort(1).argsort(1) <= draw.integers(3, size=(count, 1))
        mutations = (draw.random((count, dim)) - z) * few
        mutation_rate = 0 if self.is_polishing else _MUTATION_RATE
        moves = np.where(draw.random((count, 1)) < mutation_rate, mutations, moves)
        points = model.encoding.decode(z + moves, centre)
        if (lattice := task.archive.lattice) is None:
            return points
        return keep_largest_moves(points, centre, moves, lattice.space)

    def _review(self, descent: DescentState) -> DescentState:
        """Move to the best of its new points, and adapt the radius to the last step."""
        archive = self.task.archive
        if not len(descent.unseen):
            return descent
        if descent.trial.row >= 0 and descent.trial.row not in archive.pending:
            descent = descent._replace(radius=self._next_radius(descent), trial=TrialStep())
        is_pending = np.array([row in archive.pending for row in descent.unseen.tolist()])
        rows = descent.unseen[~is_pending]
        rows = np.append(descent.centre, rows[archive.usable[rows] & (rows >= descent.since)])
        centre = int(rows[merit(archive.raw[rows], descent.penalties, archive).argmin()])
        return descent._replace(centre=centre, unseen=descent.unseen[is_pending])

    def _next_radius(self, descent: DescentState) -> float:
        archive, radius = self.task.archive, descent.radius
        row, base, predicted, length = descent.trial
        before, after = merit(archive.raw[[base, row]], descent.penalties, archive)
        gain = before - after if after < np.inf else -np.inf
        step_was_good = gain > predicted / 2 > 0
        model_was_accurate = abs(gain - predicted) < _ACCURATE * predicted
        if step_was_good:
            radius = min(max(radius, 2 * length), 0.4 * np.sqrt(descent.kernel.metric.trace()))
        if model_was_accurate:
            return float(min(radius, max(2 * length, radius / 3)))
        if gain > 0:
            radius = max(min(radius, 2 * length), _LEAST_FACTOR * radius)
        else:
            radius = max(_SHRINK * min(radius, length), _LEAST_FACTOR**2 * radius)
        return float(max(radius, min(self._floor(descent), 2 * descent.radius)))

    def _floor(self, descent: DescentState) -> float:
        """Wide probes see past kinks and small dips. They would only delay a restart."""
        task = self.task
        if descent.since > 0 or descent.has_stalled:
            return 0
        progress = task.archive.spent / min(task.archive.budget, 1000 + 10 * task.dim)
        power = descent.floor_power if task.has_one_output else 1
        decay = _POLISHING_FLOOR_DECAY if self.is_polishing else _FLOOR_DECAY
        return descent.first_radius * np.exp(-decay * progress**power)


def probe_moves(
    directions: np.ndarray, radius: float, z: np.ndarray, draw: np.random.Generator
) -> np.ndarray:
    """(n, f), from z. Each goes either way, unless the box leaves much more room for one."""
    moves = _PROBE_LENGTH * radius * draw.choice([-1, 1], (len(directions), 1)) * directions
    forward, back = (np.linalg.norm((z + m).clip(0, 1) - z, axis=1) for m in (moves, -moves))
    moves[2**0.5 * forward < back] *= -1
    return moves


def keep_largest_moves(
    points: np.ndarray, centre: np.ndarray, moves: np.ndarray, space: Space
) -> np.ndarray:
    """The points (n, d), each changed so that rounding cannot undo the largest of its moves."""
    is_largest = abs(moves) == abs(moves).max(1, keepdims=True)
    return np.where(is_largest, space.jump(centre, (points - centre) * is_largest), points)


def _evaluate(source: str, points: np.ndarray) -> Step[np.ndarray]:
    """The rows of the points, of which there may be none."""
    return (yield source, points).cpu().numpy() if len(points) else np.zeros(0, int)
