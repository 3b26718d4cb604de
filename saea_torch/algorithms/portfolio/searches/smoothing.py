"""Triad's first search. Regression on a wide sample averages out the ripples that trap others."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.task import block_size
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive
from saea_torch.search.quadratic import Metric, into_cube, trust_steps
from saea_torch.surrogates.taylor import Taylor, far_to_near, fit_taylor

SOURCE = "smoothing"

_WIDEST, _NARROWEST = 0.3, 1e-10  # σ along any axis
_STRIDE = 0.55  # the share of the way to the model's minimum that the mean moves
_OPENING_SHRINK = 0.07  # of σ over the whole opening, on a function that stays rugged
_SHRINK = 0.9  # per round after it: faster misses the funnel, slower wastes budget
_QUICKEST_SHRINK = 0.85  # per round, where the bowl stands out of the error
_EXACT = 1e-3  # a blur below this is a quadratic, which needs no smoothing
_NOISY_SHARE = 0.5  # of the signal in the samples; with more noise, the Gaussian widens
_NOISY_GROWTH = 1.05  # per round, at most
_MISFIT = 2.0  # an error of this many times the noise is the model's own, and calls for narrowing
_NOISY_POINTS = 500  # of a model; more average out more noise, but cost n³


class Smoothing(NamedTuple):
    mean: Tensor  # (d,)
    covariance: Tensor  # (d, d)
    hessian: Tensor  # (d, d), of the last model
    # The log variances of the model's Hessian and diagonal, and p in noise = distance^p.
    noise_model: Tensor  # (3,)
    opening: float = 0  # the number of evaluations at which the opening ends
    blur: float = 1.0  # the model's error, over a typical sample's rise
    flat: float = 0.0  # the recent share of models that had no bowl at all
    samples: int = 0  # since the mean last moved
    finished: int = 0  # evaluations, when it last moved

    @classmethod
    def around(cls, mean: Tensor, sigma: float, opening: float = 0) -> "Smoothing":
        covariance = torch.full_like(mean, sigma**2).diag()
        return cls(mean, covariance, 0 * covariance, mean.new_tensor([1, 2, 4]), opening)

    @property
    def sigma(self) -> float:
        return float((self.covariance.logdet() / (2 * len(self.mean))).exp())


def step(
    state: Smoothing, crowded: np.ndarray, noise: float, archive: Archive, rng: Random
) -> Step[Smoothing]:
    """Move and reshape the Gaussian if enough new values are in, and sample from it.

    The `crowded` rows are left out of the model, since they lie together inside single ripples.
    `noise` is the standard deviation of a value, if it has any.
    """
    count, points = block_size(archive.dim), []
    if state.samples and archive.finished >= state.finished + max(count // 2, 2):
        state, minimum = _adapted(state, crowded, noise, archive, rng)
        if rng.numpy.random() < (0 if noise else 0.5 if len(archive) < state.opening else 1):
            points.append(minimum)
    if archive.wanted >= count // 2:  # a batch of its own, so that all of it is in next time
        count = max(archive.wanted - len(points), 1)
    axes = _metric(state.covariance).inverse / archive.dim**0.5
    normal = _spread_out(count, archive.dim, rng)
    points.append(into_cube(state.mean + normal @ axes, axes.mT @ axes))
    yield SOURCE, torch.cat(points).clamp(0, 1)
    return state._replace(samples=state.samples + count)


def _spread_out(count: int, dim: int, rng: Random) -> Tensor:
    """Standard normal points (count, d), at right angles to each other in groups of d."""
    normal = rng.numpy.standard_normal((-(-count // dim), dim, min(count, dim)))
    q, r = np.linalg.qr(normal)
    lengths = np.linalg.norm(normal, axis=1) * np.sign(r.diagonal(axis1=1, axis2=2))
    return rng.tensor((q * lengths[:, None]).swapaxes(1, 2).reshape(-1, dim)[:count])


def _metric(covariance: Tensor) -> Metric:
    """The metric in which a typical sample is at distance 1 from the mean."""
    variances, axes = torch.linalg.eigh(covariance)
    variances = variances.maximum(1e-13 * variances[-1]).clamp(_NARROWEST**2, _WIDEST**2)
    return Metric.along(axes, (len(axes) * variances).rsqrt())


def _adapted(
    state: Smoothing, crowded: np.ndarray, noise: float, archive: Archive, rng: Random
) -> tuple[Smoothing, Tensor]:
    """The next Gaussian, and the model's minimum (1, d)."""
    dim, metric = archive.dim, _metric(state.covariance)
    model, noise_model = _model(state, metric, crowded, archive, rng)
    step = trust_steps(model, state.mean, metric, state.mean.new_ones(1))
    bends, axes = torch.linalg.eigh(metric.inverse @ model.hessian @ metric.inverse.mT)
    axes = (axes * _reshaping(bends)).mT @ metric.inverse
    rise = (bends.mean() / 2).clamp_min(1e-100)  # of a typical sample above the mean
    blur, travel = torch.stack([model.error / rise, (step @ metric.matrix).norm()]).cpu().tolist()

    # Shrink on schedule, or faster if the bowl stands out of the error and its minimum is near.
    shrink = min(_schedule(state, len(archive)), max(_QUICKEST_SHRINK, 1.5 * travel, 2.5 * blur))
    if noise:
        slope = (metric.inverse @ model.gradient).square().mean()
        signal, error = torch.stack([(rise.square() + slope).sqrt(), model.error]).cpu().tolist()
        if error < _MISFIT * noise:
            shrink = max(shrink, min((noise / signal / _NOISY_SHARE) ** 0.1, _NOISY_GROWTH))
    shrink = max(shrink, np.exp(-state.samples / (1.5 * dim)))  # a model needs about d new points
    rounds = max(1, state.samples / (2 * block_size(dim)))  # a large batch stands for several
    covariance = shrink**2 / dim * axes.mT @ axes
    if (lattice := archive.lattice) is not None:  # keep the integers moving
        least = lattice.integer * (0.3 / lattice.width) ** 2
        covariance = covariance + (least - covariance.diagonal()).clamp_min(0).diag()
    adapted = state._replace(
        mean=state.mean + (1 - (1 - _STRIDE) ** rounds) * step[0],
        covariance=covariance,
        noise_model=noise_model,
        samples=0,
        finished=archive.finished,
        hessian=model.hessian,
        flat=state.flat + 0.25 * (min(blur / 10, 1) - state.flat),
        opening=state.opening * (blur > _EXACT),
        blur=(state.blur * np.clip(blur, 1e-9, 30).item()) ** 0.5,
    )
    return adapted, state.mean + step


def _reshaping(bends: Tensor) -> Tensor:
    """Factors (d,) that narrow the axes that bend most, until the function looks round."""
    excess = ((bends.clamp_min(0) / (bends.abs().mean() + 1e-300) + 0.25) / 1.25).log()
    excess = torch.nn.functional.softshrink(excess, 0.15)  # small differences are mostly error
    return (-0.125 * min(1, 20 / len(bends)) * (excess - excess.mean())).exp()


def _schedule(state: Smoothing, evals: int) -> float:
    """The factor for σ. In the opening, log σ falls with the square of the time."""
    if evals >= state.opening:
        return _SHRINK
    return max(0.75, _OPENING_SHRINK ** (2 * evals * state.samples / state.opening**2))


def _model(
    state: Smoothing, metric: Metric, crowded: np.ndarray, archive: Archive, rng: Random
) -> tuple[Taylor, Tensor]:
    """A quadratic around the mean, and its noise model: the last one, or a better mutation."""
    dim, data = archive.dim, archive.training_without(torch.from_numpy(crowded))
    lengths = ((data.x - state.mean) @ metric.matrix).norm(dim=1)
    count = max(80, min(6 * dim, 800), min((dim + 1) * (dim + 2), 250))
    lengths, rows = far_to_near(lengths, max(count, _NOISY_POINTS * archive.noisy))

    mutations = rng.numpy.normal(0, (1.2, 1.2, 1.5), (2, 3))
    mutations[:, :2] += rng.numpy.normal(0, 1.2, (2, 1))
    nearly_exact = (10, 10, 0)
    candidates = state.noise_model + rng.tensor(np.vstack([np.zeros(3), mutations, nearly_exact]))
    log_variances, powers = candidates[:, :2].clamp(-5, 20), candidates[:, 2:].clamp(0, 8)

    steps, y = data.x[rows] - state.mean, data.y[rows]
    sphere = 1e-9 * (y - y.min()).median() * metric.matrix @ metric.matrix.mT
    noises = lengths.clamp_min(1) ** powers
    model = fit_taylor(steps, y, sphere, metric.matrix, log_variances.exp(), noises)
    return model, torch.cat([log_variances, powers], 1)[model.choice][0]
