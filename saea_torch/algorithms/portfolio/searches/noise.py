"""On a noisy function: measure the noise by repeats, and once it matters trust only regressions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.models.quadratics import QuadraticModels
from saea_torch.algorithms.portfolio.search import NOW, Context, Start
from saea_torch.algorithms.portfolio.searches.labels import Labels
from saea_torch.algorithms.portfolio.searches.smoothing import Gaussian, Smoothing
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.protocol.algorithm import REPEAT, Step


class Averaging(NamedTuple):
    gaussian: Gaussian
    pairs: np.ndarray = np.zeros((0, 2), int)  # rows with the same point
    has_begun: bool = False  # whether the noise has been large enough to mislead other searches


@dataclass(frozen=True)
class Noise:
    smoothing: Smoothing = Smoothing()
    repeat_every: int = 30  # evaluations
    memory: int = 4  # pairs; the noise may shrink with the value
    faint: float = 15  # times the noise, by which the latest values must differ to ignore it
    margin: float = 0.7  # of a constraint's noise, so that the final draws find the answer feasible

    @property
    def name(self) -> str:
        return self.smoothing.name

    def prior(self, context: Context) -> float:
        state, task = context.state_of(self), context.task
        if not task.archive.noisy:
            return 0
        if state.has_begun or self._is_due(state, task) or not task.is_plain:
            return NOW
        values = task.values[_latest(task)]
        return (
            0 if np.median(values) - values.min() > self.faint * self._level(state, task) else NOW
        )

    def start(self, at: Start, context: Context) -> Averaging:
        return Averaging(self.smoothing.start(at, context))

    def step(self, state: Averaging, context: Context, rng: Random) -> Step[Averaging]:
        task, archive = context.task, context.archive
        if self._is_due(state, task):  # the best points would be lucky, and overstate the noise
            rows = np.flatnonzero(archive.usable)[-(1 if len(state.pairs) else self.memory - 1) :]
            again = (yield REPEAT, archive.x[archive.indices(rows)]).cpu().numpy()
            return state._replace(pairs=np.vstack([state.pairs, np.column_stack([rows, again])]))
        gaussian = state.gaussian if state.has_begun else self._taking_over(state.gaussian, context)
        if task.is_plain:
            level = self._level(state, task) or 1e-300
            gaussian = yield from self.smoothing.step(gaussian, context, rng, level)
        else:
            gaussian = yield from self._sample_outputs(gaussian.mean, gaussian.sigma, task, rng)
        return state._replace(gaussian=gaussian, has_begun=True)

    def favourite(self, state: Averaging, context: Context) -> Tensor:
        task, mean = context.task, state.gaussian.mean
        if task.is_plain:
            return mean if state.has_begun else task.archive.x[task.best]
        models = QuadraticModels(mean, Encoding(task.archive), None, self.margin)
        return models.solve(mean, state.gaussian.sigma * task.dim**0.5)

    def _is_due(self, state: Averaging, task: Task) -> bool:
        return len(state.pairs) == 0 or len(task.archive) >= state.pairs[-1, 1] + self.repeat_every

    def _level(self, state: Averaging, task: Task) -> float:
        """The objective's standard deviation now. It is constant, or in proportion to the value."""
        archive = task.archive
        if len(pairs := state.pairs[archive.usable[state.pairs].all(1)]) == 0:
            return 0.0
        drawn, now = (
            archive.raw[pairs, 0],
            np.median(abs(archive.raw[_latest(task)[-task.block :], 0])),
        )
        errors, sizes = np.diff(drawn)[:, 0] / 2**0.5, abs(drawn).mean(1) + 1e-300
        constant, share = (np.sqrt(np.mean(e**2)) for e in (errors, errors / sizes))
        if 2**0.5 * share * np.exp(np.log(sizes).mean()) < constant:  # by likelihood
            return float(share * now)
        return float(np.sqrt(np.mean(errors[-self.memory :] ** 2)))

    def _taking_over(self, gaussian: Gaussian, context: Context) -> Gaussian:
        """It goes on from where smoothing is, or from the latest points of a local search."""
        task, archive = context.task, context.archive
        if any(search is self.smoothing for search in context.searches):
            gaussian = context.state_of(self.smoothing)
        if task.known < gaussian.opening or not task.is_plain:
            return gaussian
        steps = archive.x[archive.indices(_latest(task))] - archive.x[task.best]
        sigma = float(steps.norm(dim=1).median()) / task.dim**0.5 or gaussian.sigma
        covariance = gaussian.covariance * (sigma / gaussian.sigma) ** 2
        return gaussian._replace(mean=archive.x[task.best], covariance=covariance, samples=0)

    def _sample_outputs(
        self, mean: Tensor, sigma: float, task: Task, rng: Random
    ) -> Step[Gaussian]:
        """Smoothing with a round Gaussian, whose mean moves toward the constrained minimum."""
        archive, dim, settings = task.archive, task.dim, self.smoothing
        count, encoding = max(task.block, archive.wanted), Encoding(archive)
        if archive.finished >= dim + self.memory:
            models = QuadraticModels(mean, encoding, None, self.margin)
            if archive.has_choices and rng.numpy.integers(2):
                mean = Labels().other_labels(models, mean, 0.0, archive, rng)
            mean = mean.lerp(models.solve(mean, sigma * dim**0.5), settings.stride)
            # It narrows while the models stand out of their errors, and widens otherwise.
            power = np.interp(models.misfit / settings.clear_fit, [1, 2], [1, -1 / 2])
            sigma *= settings.shrink ** (power * count / max(dim, task.block))
            sigma = float(np.clip(sigma, 1e-6, settings.first_sigma))
        steps = sigma * rng.normal(count, dim)
        points = (mean + steps).clamp(0, 1)
        if (lattice := archive.lattice) is not None:  # each discrete variable moves now and then
            moves = rng.uniform(count, dim) < 2**0.5 / dim
            points = encoding.moved(mean, steps * moves, rng).where(moves | lattice.choice, points)
        yield self.name, points
        return Gaussian.around(mean, sigma)


def _latest(task: Task) -> np.ndarray:
    return np.flatnonzero(task.archive.usable)[-(task.dim + 2 * task.block) :]
