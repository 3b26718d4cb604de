"""Regression on a wide sample, which averages out the ripples that trap the other searches.

A Gaussian moves toward the minimum of a quadratic of its own samples, and narrows where that bends
most, as in MORE (Abdolmaleki et al. 2015).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softshrink

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.roughness import Roughness
from saea_torch.algorithms.portfolio.search import NOW, Context, Start
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.protocol.algorithm import Step
from saea_torch.search.quadratic import Metric, into_cube, trust_steps
from saea_torch.surrogates.taylor import Taylor, far_to_near, fit_taylor

_WIDEST = 0.3  # σ along any axis
_MOST_POINTS = 800
_FIRST_NOISE_MODEL = 1, 2, 4
_LOG_VARIANCES = -5, 20


class Gaussian(NamedTuple):
    mean: Tensor  # (d,)
    covariance: Tensor  # (d, d)
    hessian: Tensor  # (d, d), of the last model
    # The log variances of the model's Hessian and diagonal, and p in noise = distance^p.
    noise_model: Tensor  # (3,)
    opening: float = 0  # the number of evaluations at which the opening ends
    fit_error: float = 1.0  # the model's error, over a typical sample's rise
    samples: int = 0  # since the mean last moved
    finished: int = 0  # evaluations, when it last moved
    line: np.ndarray = np.zeros(0, int)  # the rows that will show the roughness
    roughness: float = 0.0  # from 0 to 1

    @classmethod
    def around(cls, mean: Tensor, sigma: float, opening: float = 0) -> "Gaussian":
        covariance = torch.full_like(mean, sigma**2).diag()
        return cls(mean, covariance, 0 * covariance, mean.new_tensor(_FIRST_NOISE_MODEL), opening)

    @property
    def sigma(self) -> float:
        return float((self.covariance.logdet() / (2 * len(self.mean))).exp())


@dataclass(frozen=True)
class Smoothing:
    name = "smoothing"

    opening: float = 0.3  # of a large budget, in which it samples the whole box; twice of a small
    small_budget: int = 10  # evaluations per variable; from twice this it has all of the opening
    smooth_opening: float = 0.55  # of that, on a function without ripples
    least_opening: float = 5  # evaluations per variable; with fewer, a smooth function gets none
    patience: float = 3  # on its promise, as its gains outlast local ones; half without ripples
    opening_share: float = 0.25  # of the opening of a small budget, where other searches gain more
    probe: Roughness = Roughness()
    odds: float = 0.1  # after the opening
    no_fit: float = 5  # its model's relative error, above which it gives up half of the opening
    clear_fit: float = 0.3  # and below which it has all of it
    exact_fit: float = 1e-3  # and below which the function needs no smoothing
    sharp_fit: float = 0.03  # and below which a trust region is quicker, once the opening is over
    first_sigma: float = 0.2
    least_first_sigma: float = 0.04  # around a good design
    least_integer_sigma: float = 0.3  # in steps, so that integers keep moving
    stride: float = 0.55  # of the way to the model's minimum; more follows its errors
    opening_shrink: float = 0.07  # of σ over the whole opening, on ripples; twice that without
    shrink: float = 0.9  # per round after it; faster misses the funnel, slower wastes budget
    reshaping: float = 2.5  # over the variables: the power of an axis's bend by which it narrows
    least_bend: float = 0.25  # of the mean one; lower widens flat axes faster
    points_per_variable: int = 6  # of its model; more average out more, but cost n³
    cheap_points: int = 250  # it takes this many all the same, and twice as many under noise
    ending: float = 0.1  # the share of the budget that is left to refine what it finds
    chance: float = 4  # median deviations, by which its values must fall to count as falling
    mutation: float = 1.2  # of the noise model

    def prior(self, context: Context) -> float:
        task, state = context.task, context.state_of(self)
        if not task.is_plain:
            return 0
        if task.known >= state.opening:
            return self.odds
        room = task.archive.budget / (task.dim * self.small_budget)
        share = max(self.opening_share, room / 2, state.roughness * (room >= 1))
        is_behind = len(context.rows_of(self)) < share * task.known
        return NOW if is_behind or state.fit_error < self.clear_fit else 0

    def start(self, at: Start, context: Context) -> Gaussian:
        archive, dim = context.archive, context.task.dim
        if np.isfinite(at.radius):
            return Gaussian.around(archive.x[at.centre], max(at.radius, self.least_first_sigma))
        opening = self.opening * (archive.budget + min(archive.budget, self.small_budget * dim))
        if archive.composite is not None:  # the figures' models see through the ripples too
            opening = 0
        mean = archive.training(max(dim, context.task.block)).x.mean(0).clamp(0, 1)
        gaussian = Gaussian.around(mean, self.first_sigma, opening)
        return gaussian._replace(roughness=float(archive.noisy))

    def step(
        self, state: Gaussian, context: Context, rng: Random, noise: float = 0
    ) -> Step[Gaussian]:
        """Move and reshape it if enough new values are in, and sample. `noise` is a deviation."""
        task, archive = context.task, context.archive
        count, points = task.block, []
        if self._should_probe(state, context):
            rows = yield self.name, self.probe.line(state.mean, rng)
            return state._replace(line=rows.cpu().numpy())
        if len(state.line) and archive.pending.isdisjoint(state.line.tolist()):
            state = self._paced(state, task)
            if not state.opening:
                return state
        if state.samples and archive.finished >= state.finished + max(count // 2, 2):
            # Later, local searches' points lie together inside single ripples.
            is_local = (context.credit >= 0) & (np.arange(len(archive)) >= state.opening)
            crowded = np.setdiff1d(np.flatnonzero(is_local & (not noise)), context.rows_of(self))
            state, minimum = self._adapted(state, crowded, noise, task, rng)
            if not noise and (task.known >= state.opening or rng.numpy.integers(2)):
                points.append(minimum)
        if archive.wanted >= count // 2:  # a batch of its own, so that all of it is in next time
            count = max(archive.wanted - len(points), 1)
        axes = _metric(state.covariance).inverse / task.dim**0.5
        normal = _at_right_angles(count, task.dim, rng)
        points.append(into_cube(state.mean + normal @ axes, axes.mT @ axes))
        yield self.name, torch.cat(points).clamp(0, 1)
        return state._replace(samples=state.samples + count)

    def new_start(self, before: Gaussian, after: Gaussian, context: Context) -> Start | None:
        """A local search starts where there is nothing to smooth, or no bowl to see."""
        if len(before.line) and after.opening == 0 < before.opening:
            return Start(context.task.best, self.first_sigma / 2, is_sure=True)
        gave_up = before.opening > after.opening and before.fit_error > self.no_fit
        close = Start(context.task.best, self.least_first_sigma / 2, is_sure=True, is_rugged=True)
        return close if gave_up else None

    def promise(self, state: Gaussian, context: Context) -> float:
        """How fast its samples' values fall, if at that pace they reach the best value in time."""
        task, archive = context.task, context.archive
        samples = task.values[np.setdiff1d(context.rows_of(self), list(archive.pending))]
        count = min(2 * task.dim + task.block, len(samples) // 2)
        if count < 2 or state.fit_error < self.sharp_fit:
            return 0
        earlier, recent = samples[-2 * count : -count], samples[-count:]
        chance = self.chance * np.median(abs(recent - np.median(recent))) / count**0.5
        pace = (np.median(earlier) - np.median(recent) - chance) / count
        lag = recent.min() - task.values.min() + 1e-11 * abs(task.values.min())
        return (
            self.patience
            * (1 + state.roughness)
            / 2
            * pace
            * (0 < lag < pace * archive.budget * (1 - self.ending - task.progress))
        )

    def _should_probe(self, state: Gaussian, context: Context) -> bool:
        """Noise is rough in any case, and a coarse model brings a start of its own."""
        archive = context.archive
        is_first = state.opening > context.task.known and not len(context.rows_of(self))
        is_cheap = archive.budget >= self.small_budget * self.probe.points
        is_new = not (len(state.line) or state.samples)
        return is_first and is_new and is_cheap and not archive.noisy and archive.coarse is None

    def _paced(self, state: Gaussian, task: Task) -> Gaussian:
        """With the opening that the roughness along its line calls for."""
        roughness = self.probe.of(state.line, task)
        opening = state.opening * float(np.interp(roughness, [0, 1], [self.smooth_opening, 1]))
        is_worthwhile = roughness > 1 / 2 or opening >= self.least_opening * task.dim
        is_worthwhile |= task.archive.budget <= 2 * task.dim  # too few for a local search's model
        return state._replace(
            line=state.line[:0], roughness=roughness, opening=opening * is_worthwhile
        )

    def _adapted(
        self, state: Gaussian, crowded: np.ndarray, noise: float, task: Task, rng: Random
    ) -> tuple[Gaussian, Tensor]:
        """The next Gaussian, and the model's minimum (1, d)."""
        dim, metric = task.dim, _metric(state.covariance)
        model, noise_model = self._model(state, metric, crowded, task, rng)
        step = trust_steps(model, state.mean, metric, state.mean.new_ones(1))
        bends, axes = torch.linalg.eigh(metric.inverse @ model.hessian @ metric.inverse.mT)
        axes = (axes * self._narrowing(bends, task)).mT @ metric.inverse
        rise = (bends.mean() / 2).clamp_min(1e-100)  # of a typical sample above the mean
        signal = (rise.square() + (metric.inverse @ model.gradient).square().mean()).sqrt()
        facts = model.error, rise, signal, (step @ metric.matrix).norm()
        error, rise, signal, travel = torch.stack(facts).cpu().tolist()
        # On schedule, or faster if the bowl stands out of the error and its minimum is near.
        scheduled = self.shrink
        if task.known < state.opening:  # log σ falls with the square of the time
            scheduled = (self.opening_shrink * (2 - state.roughness)) ** (
                2 * task.known * state.samples / state.opening**2
            )
        shrink = min(scheduled, max(self.shrink**1.5, 2**0.5 * travel, 2 * error / rise))
        if error < 2 * noise:  # it widens while noise is over half of the signal
            shrink = max(shrink, min((2 * noise / signal) ** 0.1, self.shrink**-0.5))
        shrink = max(shrink, 2 ** (-state.samples / dim))  # a model needs about d new points
        covariance = shrink**2 / dim * axes.mT @ axes
        if (lattice := task.archive.lattice) is not None:  # keep the integers moving
            least = lattice.integer * (self.least_integer_sigma / lattice.width) ** 2
            covariance = covariance + (least - covariance.diagonal()).clamp_min(0).diag()
        has_no_bowl = state.fit_error > self.no_fit and 2 * task.known > state.opening and not noise
        rounds = max(1, state.samples / (2 * task.block))  # a large batch stands for several
        return state._replace(
            mean=state.mean + (1 - (1 - self.stride) ** rounds) * step[0],
            covariance=covariance,
            hessian=model.hessian,
            noise_model=noise_model,
            opening=state.opening * (error > self.exact_fit * rise and not has_no_bowl),
            fit_error=(state.fit_error * min(max(error / rise, 1e-9), 1 / self.sharp_fit)) ** 0.5,
            samples=0,
            finished=task.archive.finished,
        ), state.mean + step

    def _narrowing(self, bends: Tensor, task: Task) -> Tensor:
        """Factors (d,) that narrow the axes that bend most, until the function looks round."""
        shares = bends.clamp_min(0) / (bends.abs().mean() + 1e-300)
        excess = ((shares + self.least_bend) / (1 + self.least_bend)).log()
        excess = softshrink(excess, self.least_bend / 2)  # the rest is mostly error
        power = self.reshaping / max(task.dim, 2 * self.small_budget)
        return (-power * (excess - excess.mean())).exp()

    def _model(
        self, state: Gaussian, metric: Metric, crowded: np.ndarray, task: Task, rng: Random
    ) -> tuple[Taylor, Tensor]:
        """A quadratic around the mean, and its noise model: the last one, or a better mutation."""
        dim, data = task.dim, task.training(without=crowded)
        count = self.cheap_points * (1 + task.archive.noisy)
        count = int(np.clip(self.points_per_variable * dim, count, _MOST_POINTS))
        lengths, rows = far_to_near(((data.x - state.mean) @ metric.matrix).norm(dim=1), count)
        size = len(state.noise_model)
        mutations = rng.numpy.normal(0, self.mutation, (2, size))
        mutations[:, :2] += rng.numpy.normal(0, self.mutation, (2, 1))
        moves = np.vstack([np.zeros(size), mutations, (_LOG_VARIANCES[1] / 2,) * 2 + (0,)])
        candidates = state.noise_model + rng.tensor(moves)  # the last is nearly exact
        log_variances = candidates[:, :2].clamp(*_LOG_VARIANCES)
        powers = candidates[:, 2:].clamp(0, 2 * _FIRST_NOISE_MODEL[2])
        steps, y = data.x[rows] - state.mean, data.y[rows]
        sphere = 1e-9 * (y - y.min()).median() * metric.matrix @ metric.matrix.mT
        noises = lengths.clamp_min(1) ** powers
        model = fit_taylor(steps, y, sphere, metric.matrix, log_variances.exp(), noises)
        return model, torch.cat([log_variances, powers], 1)[model.choice][0]


def _at_right_angles(count: int, dim: int, rng: Random) -> Tensor:
    """Standard normal points (count, d), at right angles to each other in groups of d."""
    normal = rng.numpy.standard_normal((-(-count // dim), dim, min(count, dim)))
    q, r = np.linalg.qr(normal)
    lengths = np.linalg.norm(normal, axis=1) * np.sign(r.diagonal(axis1=1, axis2=2))
    return rng.tensor((q * lengths[:, None]).swapaxes(1, 2).reshape(-1, dim)[:count])


def _metric(covariance: Tensor) -> Metric:
    """The metric in which a typical sample is at distance 1 from the mean."""
    variances, axes = torch.linalg.eigh(covariance)
    variances = variances.maximum(1e-13 * variances[-1]).clamp(1e-20, _WIDEST**2)
    return Metric.along(axes, (len(axes) * variances).rsqrt())
