"""Regression on a wide sample, which averages out ripples and noise."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.portfolio import noise
from saea_torch.algorithms.portfolio.discrete import other_labels, rounded
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.models.gaussian import Adaptation, Gaussian
from saea_torch.algorithms.portfolio.models.neighbourhood import Kernel, LocalModel, Neighbourhood
from saea_torch.algorithms.portfolio.roughness import Roughness
from saea_torch.algorithms.portfolio.search import NOW, Context, Search, Start
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.algorithms.protocol.algorithm import Step


class Sampling(NamedTuple):
    gaussian: Gaussian
    favourite: np.ndarray  # (d,): the point that its models believe best
    kernel: Kernel  # of the model of noisy constraints, residuals or labels
    opening: float = 0  # the number of evaluations at which the opening ends
    line: np.ndarray = np.zeros(0, int)  # the rows that will show whether there are ripples
    has_ripples: bool = False
    repeats: noise.RepeatedPairs = noise.RepeatedPairs()
    has_taken_over: bool = False  # once noise is large enough to mislead the other searches


@dataclass(frozen=True)
class Smoothing(Search[Sampling]):
    name = "smoothing"

    opening: float = 0.3  # of a large budget, in which it samples the whole box; twice of a small
    small_budget: int = 10  # evaluations per variable; with fewer it does not look for ripples
    probe: Roughness = Roughness()
    adaptation: Adaptation = Adaptation()
    model: LocalModel = LocalModel(points=(400, 600), margin=0.7)
    odds: float = 0.1  # after the opening
    patience: float = 3  # a factor on its promise, as its gains outlast local ones
    no_fit: float = 5  # its model's relative error, above which it gives up half of the opening
    clear_fit: float = 0.3  # and below which the bowl stands out
    first_sigma: float = 0.2
    least_first_sigma: float = 0.04  # around a good design
    opening_shrink: float = 0.07  # of σ over the whole opening
    chance: float = 4  # median deviations, by which its values must fall to count as falling

    def prior(self, context: Context) -> float:
        task, state = context.task, context.state_of(self)
        if task.archive.noisy:
            is_its = state.has_taken_over or state.repeats.is_due(task) or not task.is_plain
            if is_its or state.repeats.could_mislead(task):
                return NOW
        if not task.is_plain or (len(state.line) and task.archive.pending & {*state.line.tolist()}):
            return 0
        return NOW if task.known < state.opening else self.odds * state.has_ripples

    def start(self, at: Start, context: Context) -> Sampling:
        task, archive = context.task, context.archive
        best, small = task.x[task.best], self.small_budget * task.dim
        kernel = Kernel.usual(task.dim * (archive.noisy and not task.is_plain), is_noisy=True)
        if np.isfinite(at.radius) and archive.noisy:
            return Sampling(self._near_the_best(context), best, kernel)
        # Formulas' models see through ripples too, and a coarse model brings a start of its own.
        may_pay = archive.composite is None and archive.coarse is None
        may_pay &= archive.budget >= max(small, self.small_budget * self.probe.points)
        opening = self.opening * (archive.budget + min(archive.budget, small))
        mean = task.x[task.values.argsort()[: max(task.dim, task.block)]].mean(0)
        gaussian = Gaussian.around(mean, self.first_sigma)
        return Sampling(
            gaussian, best, kernel, opening * (may_pay or archive.noisy), has_ripples=archive.noisy
        )

    def step(self, state: Sampling, context: Context, rng: Random) -> Step[Sampling]:
        task, archive = context.task, context.archive
        if archive.noisy and state.repeats.is_due(task):
            return state._replace(repeats=(yield from state.repeats.with_more(task)))
        if archive.noisy and not task.is_plain:
            return (yield from self._sample_outputs(state, task, rng))
        if archive.noisy and not state.has_taken_over and state.repeats.could_mislead(task):
            state = self._taking_over(state, task)
        if not (state.has_ripples or state.has_taken_over):
            if not len(state.line):
                rows = yield "design", rng.tensor(self.probe.line(state.gaussian.mean, rng))
                return state._replace(line=rows.cpu().numpy())
            return self._after_the_line(state, context)

        count, points, gaussian = task.block, np.zeros((0, task.dim)), state.gaussian
        if gaussian.samples and archive.finished >= gaussian.finished + max(count // 2, 2):
            state = yield from self._adapted(state, context, rng)
            if not state.has_taken_over and (task.known >= state.opening or rng.numpy.integers(2)):
                points = state.favourite[None]
        if archive.wanted >= count // 2:  # a batch of its own, so that all of it is in next time
            count = max(archive.wanted - len(points), 1)
        gaussian = state.gaussian
        yield self.name, rng.tensor(np.vstack([points, gaussian.sample(count, rng)]))
        return state._replace(gaussian=gaussian._replace(samples=gaussian.samples + count))

    def favourite(self, state: Sampling, context: Context) -> Tensor:
        task = context.task
        if not state.has_taken_over:
            return task.archive.x[task.best]
        return task.archive.x.new_tensor(state.gaussian.mean if task.is_plain else state.favourite)

    def promise(self, state: Sampling, context: Context) -> float:
        """How fast its samples' values fall, if at that pace they reach the best value in time."""
        task, archive = context.task, context.archive
        samples = task.values[np.setdiff1d(context.rows_of(self), list(archive.pending))]
        count = min(2 * task.dim + task.block, len(samples) // 2)
        if count < 2 or state.gaussian.fit_error < self.clear_fit / 10:
            return 0
        earlier, recent = samples[-2 * count : -count], samples[-count:]
        chance = self.chance * np.median(abs(recent - np.median(recent))) / count**0.5
        pace = (np.median(earlier) - np.median(recent) - chance) / count
        lag = recent.min() - task.values.min() + 1e-11 * abs(task.values.min())
        return self.patience * pace * (0 < lag < pace * archive.budget * (0.9 - task.progress))

    def _after_the_line(self, state: Sampling, context: Context) -> Sampling:
        """A start that stands out of the ripples is kept. Any other may have been luck."""
        task, at = context.task, context.at
        height = self.probe.ripples(state.line, task)
        state = state._replace(line=state.line[:0], has_ripples=height > 0)
        stands_out = np.median(task.values) - task.values.min() > self.chance * height
        if np.isfinite(at.radius) and stands_out:
            return state._replace(gaussian=self._near_the_best(context), opening=0)
        return state if height else state._replace(opening=0)

    def _near_the_best(self, context: Context) -> Gaussian:
        sigma = max(context.at.radius, self.least_first_sigma)
        return Gaussian.around(context.task.x[context.task.best], sigma)

    def _adapted(self, state: Sampling, context: Context, rng: Random) -> Step[Sampling]:
        task, gaussian = context.task, state.gaussian
        shrink, rows = self.adaptation.shrink, np.arange(len(task.archive))
        if task.known < state.opening:  # log σ falls with the square of the time
            shrink = self.opening_shrink ** (2 * task.known * gaussian.samples / state.opening**2)
        level = (state.repeats.level(task) or 1e-300) if state.has_taken_over else 0
        if not level:  # other searches' points lie together inside single ripples
            rows = np.union1d(context.rows_of(self), np.flatnonzero(context.credit < 0))
        gaussian, minimum = yield from self.adaptation.adapted(
            gaussian, rows, shrink, level, task, rng
        )
        has_no_bowl = gaussian.fit_error > self.no_fit and 2 * task.known > state.opening
        is_over = (has_no_bowl and not level) or gaussian.fit_error < 1e-2
        return state._replace(
            gaussian=gaussian, favourite=minimum, opening=0 if is_over else state.opening
        )

    def _taking_over(self, state: Sampling, task: Task) -> Sampling:
        """It goes on from where it is, or from the latest points of another search."""
        gaussian, best = state.gaussian, task.x[task.best]
        if task.known >= state.opening:
            lengths = np.linalg.norm(task.x[noise.latest(task)] - best, axis=1)
            sigma = float(np.median(lengths)) / task.dim**0.5 or gaussian.sigma
            covariance = gaussian.covariance * (sigma / gaussian.sigma) ** 2
            gaussian = gaussian._replace(mean=best.copy(), covariance=covariance, samples=0)
        return state._replace(gaussian=gaussian, has_taken_over=True)

    def _sample_outputs(self, state: Sampling, task: Task, rng: Random) -> Step[Sampling]:
        """A round Gaussian, whose mean moves toward the minimum on a noisy model of all outputs."""
        archive, dim, draw = task.archive, task.dim, rng.numpy
        mean, sigma, kernel = state.gaussian.mean, state.gaussian.sigma, state.kernel
        count, minimum = max(task.block, archive.wanted), state.favourite
        if len(kernel.metric) != dim:
            kernel = Kernel.usual(dim, is_noisy=True)
        if archive.usable.sum() > dim + 2:
            local = Neighbourhood(self.model, kernel, archive, mean, sigma * dim**0.5)
            local.keep_cheap_constraints()
            if archive.has_choices and draw.integers(2):
                mean = (yield from other_labels(local, sigma * dim**0.5, 0, 1, rng))[0]
            found = yield from local.solved([sigma * dim**0.5], mean[None])
            kernel = local.learnt(found)
            aim = local.points(found.steps[0], mean)
            minimum = yield from rounded(local, aim, sigma * dim**0.5, rng, may_be_known=True)
            mean = mean + self.adaptation.stride * (aim - mean)
            # It narrows while the models stand out of their errors, and widens otherwise.
            power = np.interp(found.relative_error / self.clear_fit, [1, 2], [1, -1 / 2])
            sigma *= self.adaptation.shrink ** (power * count / max(dim, task.block))
            sigma = float(np.clip(sigma, 1e-6, self.first_sigma))
        steps = rng.tensor(sigma * draw.normal(size=(count, dim)))
        points = (rng.tensor(mean) + steps).clamp(0, 1)
        if (lattice := archive.lattice) is not None:  # each discrete variable moves now and then
            moves = rng.uniform(count, dim) < 2**0.5 / dim
            moved = Encoding(archive).moved(rng.tensor(mean), steps * moves, rng)
            points = moved.where(moves | lattice.choice, points)
        yield self.name, points
        gaussian = Gaussian.around(mean, sigma)
        return state._replace(
            gaussian=gaussian, favourite=minimum, kernel=kernel, has_taken_over=True
        )
