"""Regression on a wide sample, which averages out ripples and noise."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.portfolio import noise
from saea_torch.algorithms.portfolio.discrete import other_labels, round_step
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.models.gaussian import SHRINK, STRIDE, Gaussian
from saea_torch.algorithms.portfolio.models.local_model import Kernel, LocalModel, training_rows
from saea_torch.algorithms.portfolio.search import NOW, Context, Search, Start
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.algorithms.protocol.algorithm import Step

_LATE_PRIOR = 0.1  # after the opening
_SMALL_BUDGET = 10  # evaluations per variable; with fewer it does not look for ripples
_FIRST_SIGMA, _LEAST_FIRST_SIGMA = 0.2, 0.04  # the second is around a good design
_OPENING_SHRINK = 0.07  # of σ over the whole opening
_POOR_FIT = 5  # its model's relative error, above which it gives up half of the opening
_CLEAR_FIT = 0.3  # and below which the bowl stands out
_SIGNIFICANT = 4  # median deviations, by which its values must fall to count as falling
_PATIENCE = 3  # a factor on its promise, as its gains outlast local ones
_NOISY_POINTS, _NOISY_MARGIN = (400, 600), 0.7  # of a model of all outputs; see `LocalModel`


class Sampling(NamedTuple):
    gaussian: Gaussian
    favourite: np.ndarray  # (d,): the point that its models believe best
    opening_end: float = 0  # in evaluations
    has_ripples: bool = False
    line: np.ndarray = np.zeros(0, int)  # the rows that will show whether there are ripples
    repeats: np.ndarray = np.zeros((0, 2), int)  # pairs of rows with the same point
    has_taken_over: bool = False  # once noise is large enough to mislead the other searches
    kernel: Kernel = Kernel.usual(0)  # of the model of noisy constraints, residuals or labels


@dataclass(frozen=True)
class Smoothing(Search[Sampling]):
    name = "smoothing"

    opening: float  # the share of a large budget in which it samples the whole box; see `Triad`

    def prior(self, context: Context) -> float:
        task, state = context.task, context.state_of(self)
        if task.archive.noisy:
            is_alone = state.has_taken_over or not task.is_plain
            is_due = is_alone or noise.repeat_is_due(state.repeats, task)
            if is_due or noise.could_mislead(state.repeats, task):
                return NOW
        if not task.is_plain or task.archive.pending.intersection(state.line.tolist()):
            return 0
        if task.known < state.opening_end:
            return NOW
        return _LATE_PRIOR if state.has_ripples else 0

    def start(self, at: Start, context: Context) -> Sampling:
        task, archive = context.task, context.archive
        if np.isfinite(at.radius) and archive.noisy:
            return Sampling(_near_the_best(context), task.x[task.best])
        # Formulas' models see through ripples too, and a coarse model brings a start of its own.
        is_needed = archive.composite is None and archive.coarse is None
        is_affordable = archive.budget >= _SMALL_BUDGET * max(task.dim, noise.LINE_POINTS)
        end = 0.0
        if archive.noisy or (is_needed and is_affordable):
            end = self.opening * (archive.budget + min(archive.budget, _SMALL_BUDGET * task.dim))
        mean = task.x[task.values.argsort()[: max(task.dim, task.sample_size)]].mean(0)
        gaussian = Gaussian.around(mean, _FIRST_SIGMA)
        return Sampling(gaussian, task.x[task.best], end, has_ripples=archive.noisy)

    def step(self, state: Sampling, context: Context, rng: Random) -> Step[Sampling]:
        task, archive = context.task, context.archive
        if archive.noisy:
            if noise.repeat_is_due(state.repeats, task):
                return state._replace(repeats=(yield from noise.add_repeats(state.repeats, task)))
            if not task.is_plain:
                return (yield from _sample_all_outputs(state, task, rng))
            if not state.has_taken_over and noise.could_mislead(state.repeats, task):
                state = _take_over(state, task)
        if state.has_ripples or state.has_taken_over:
            return (yield from _sample(state, context.rows_of(self), context, rng))
        if len(state.line):
            return _judge_the_line(state, context)
        rows = yield "design", noise.random_line(state.gaussian.mean, rng)
        return state._replace(line=rows.cpu().numpy())

    def favourite(self, state: Sampling, context: Context) -> Tensor:
        task = context.task
        if not state.has_taken_over:
            return task.archive.x[task.best]
        return task.archive.x.new_tensor(state.gaussian.mean if task.is_plain else state.favourite)

    def promise(self, state: Sampling, context: Context) -> float:
        """How fast its samples' values fall, if at that pace they reach the best value in time."""
        task, archive = context.task, context.archive
        samples = task.values[np.setdiff1d(context.rows_of(self), list(archive.pending))]
        count = min(2 * task.dim + task.sample_size, len(samples) // 2)
        if count < 2 or state.gaussian.fit_error < _CLEAR_FIT / 10:
            return 0
        earlier, recent = samples[-2 * count : -count], samples[-count:]
        chance = _SIGNIFICANT * np.median(abs(recent - np.median(recent))) / count**0.5
        pace = (np.median(earlier) - np.median(recent) - chance) / count
        lag = recent.min() - task.values.min() + 1e-11 * abs(task.values.min())
        will_catch_up = 0 < lag < pace * archive.budget * (0.9 - task.progress)
        return _PATIENCE * pace if will_catch_up else 0


def _near_the_best(context: Context) -> Gaussian:
    sigma = max(context.at.radius, _LEAST_FIRST_SIGMA)
    return Gaussian.around(context.task.x[context.task.best], sigma)


def _judge_the_line(state: Sampling, context: Context) -> Sampling:
    """A start that stands out of the ripples is kept. Any other may have been luck."""
    values = context.task.values
    height = noise.ripple_height(state.line, context.task)
    state = state._replace(line=state.line[:0], has_ripples=height > 0)
    stands_out = np.median(values) - values.min() > _SIGNIFICANT * height
    if np.isfinite(context.at.radius) and stands_out:
        return state._replace(gaussian=_near_the_best(context), opening_end=0)
    return state if height else state._replace(opening_end=0)


def _take_over(state: Sampling, task: Task) -> Sampling:
    """It goes on from where it is, or from the latest points of another search."""
    gaussian, best = state.gaussian, task.x[task.best]
    if task.known >= state.opening_end:
        lengths = np.linalg.norm(task.x[noise.latest_rows(task)] - best, axis=1)
        sigma = float(np.median(lengths)) / task.dim**0.5 or gaussian.sigma
        covariance = gaussian.covariance * (sigma / gaussian.sigma) ** 2
        gaussian = gaussian._replace(mean=best.copy(), covariance=covariance, samples=0)
    return state._replace(gaussian=gaussian, has_taken_over=True)


def _sample(state: Sampling, own: np.ndarray, context: Context, rng: Random) -> Step[Sampling]:
    """A sample of the Gaussian, and now and then the minimum of its model. `own` are its rows."""
    task, archive = context.task, context.archive
    count, minima = task.sample_size, []
    if state.gaussian.samples and archive.finished >= state.gaussian.finished + max(count // 2, 2):
        state = yield from _adapt(state, own, context, rng)
        if not state.has_taken_over and (task.known >= state.opening_end or rng.numpy.integers(2)):
            minima.append(state.favourite)
    if archive.wanted >= count // 2:  # a batch of its own, so that all of it is in next time
        count = max(archive.wanted - len(minima), 1)
    gaussian = state.gaussian
    yield Smoothing.name, np.vstack([*minima, gaussian.sample(count, rng)])
    return state._replace(gaussian=gaussian._replace(samples=gaussian.samples + count))


def _adapt(state: Sampling, own: np.ndarray, context: Context, rng: Random) -> Step[Sampling]:
    task, end = context.task, state.opening_end
    shrink = SHRINK
    if task.known < end:  # log σ falls with the square of the time
        shrink = _OPENING_SHRINK ** (2 * task.known * state.gaussian.samples / end**2)
    if state.has_taken_over:
        level = noise.level(state.repeats, task) or 1e-300
        rows = np.arange(len(task.archive))
    else:  # other searches' points lie together inside single ripples
        level = 0
        rows = np.union1d(own, np.flatnonzero(context.credit < 0))
    gaussian, minimum = yield from state.gaussian.adapt(rows, shrink, level, task, rng)
    has_no_bowl = gaussian.fit_error > _POOR_FIT and 2 * task.known > end
    is_a_quadratic = gaussian.fit_error < 1e-2
    if is_a_quadratic or (has_no_bowl and not state.has_taken_over):
        end = 0
    return state._replace(gaussian=gaussian, favourite=minimum, opening_end=end)


def _sample_all_outputs(state: Sampling, task: Task, rng: Random) -> Step[Sampling]:
    """A round Gaussian, whose mean moves toward the minimum on a noisy model of all outputs."""
    archive, dim, draw = task.archive, task.dim, rng.numpy
    mean, sigma = state.gaussian.mean, state.gaussian.sigma
    count = max(task.sample_size, archive.wanted)
    if archive.usable.sum() > dim + 2:
        kernel = state.kernel if state.kernel.metric.size else Kernel.usual(dim, is_noisy=True)
        radius, rows = sigma * dim**0.5, training_rows(archive)
        model = LocalModel(
            archive, kernel, mean, radius, rows, points=_NOISY_POINTS, margin=_NOISY_MARGIN
        )
        if archive.has_choices and draw.integers(2):
            (mean,), _ = yield from other_labels(model, radius, 0, 1, rng)
        result = yield from model.solve([radius], mean[None])
        target = model.points(result.steps[0], mean)
        minimum = yield from round_step(model, target, radius, rng, may_be_known=True)
        state = state._replace(favourite=minimum, kernel=model.next_kernel(result))
        mean = mean + STRIDE * (target - mean)
        # It narrows while the models stand out of their errors, and widens otherwise.
        power = np.interp(result.relative_error / _CLEAR_FIT, [1, 2], [1, -1 / 2])
        sigma *= SHRINK ** (power * count / max(dim, task.sample_size))
        sigma = float(np.clip(sigma, 1e-6, _FIRST_SIGMA))
    steps = rng.tensor(sigma * draw.normal(size=(count, dim)))
    points = (rng.tensor(mean) + steps).clamp(0, 1)
    if (lattice := archive.lattice) is not None:  # each discrete variable moves now and then
        moves = rng.uniform(count, dim) < 2**0.5 / dim
        moved = Encoding(archive).move(rng.tensor(mean), steps * moves, rng)
        points = moved.where(moves | lattice.choice, points)
    yield Smoothing.name, points
    return state._replace(gaussian=Gaussian.around(mean, sigma), has_taken_over=True)
