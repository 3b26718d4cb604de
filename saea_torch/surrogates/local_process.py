"""One Gaussian process for all the outputs near a centre, for a batch of regions.

Shapes: r regions, n training points, p query points, d variables, m outputs. Points are offsets
from the centre, with the inner product u·v = uᵀ M v of a metric M. They are ordered from far to
near, after any padding. The covariance is

    ℓ² (Matérn-5/2(‖u - v‖ / ℓ) + 1) + a₁ u·v + a₂ ‖u‖² ‖v‖² + a₃ Σⱼ Mⱼⱼ² uⱼ² vⱼ² + a₄ (u·v)²,

which is a quadratic and a smooth remainder. The noise, a₅ + a₆ ‖u‖⁴, discounts far points.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from saea_torch.surrogates.likelihood import (
    add_noise_,
    deviance_by_covariance,
    inverse_root,
    likeliest_scale,
)
from saea_torch.surrogates.process import rprop

# The logarithms of ℓ and of a₁ to a₆: the prior's mean, and the least and the most of each.
PRIOR_MEAN = 1.0, 0, -1, -1, 1, -14, -7
LOG_BOUNDS = (-2, -6, -8, -8, -8, -22, -20), (4, 14, 8, 8, 8, 3, 3)
_LOG_VARIANCE, _SCALE_VARIANCE = 25, 1.44  # of the priors of those, and of each log scale
_LOG_STEPS, _SCALE_STEPS = (0.05, 0.4, 1.5), (0.02, 0.1, 0.3)  # see `rprop`
_JITTER = 1e-13


class MetricPoints(NamedTuple):
    offsets: Tensor  # (r, p, d)
    pulled: Tensor  # (r, p, d): M u
    norms2: Tensor  # (r, p, 1)
    squares: Tensor  # (r, p, d): Mⱼⱼ uⱼ²


class Pairs(NamedTuple):
    """Of query points and training points, each (r, p, n)."""

    covariance: Tensor
    dots: Tensor
    distance: Tensor  # √5 ‖u - v‖ / ℓ
    decay: Tensor  # exp(-distance)


class LocalProcess:
    def __init__(
        self,
        offsets: Tensor,
        mask: Tensor,
        metric: Tensor,
        logs: Tensor,
        related: Tensor | None = None,
    ) -> None:
        """The mask (r, n) is 0 for padding, whose offsets are 0. The logs are (r, 7).

        `related` (r, n, n) is the correlation of the points' cases, a factor of their covariance.
        """
        self.metric, self.mask, self._related = metric, mask.unsqueeze(1), related
        self._weights = metric.diagonal(dim1=1, dim2=2).unsqueeze(1)
        length, *variances = logs.exp()[:, :, None, None].unbind(1)
        self._linear, self._sphere, diagonal, self._quadratic, *self._noises = variances
        self._amplitude = length.square()
        self.points = own = self.at(offsets)
        # At this weight the diagonal's d terms vary as much as all d² terms do.
        dim = offsets.shape[2]
        shares = (own.squares / (own.norms2 + 1e-300))[:, -dim:].square().sum(2, keepdim=True)
        self._diagonal = diagonal / shares.mean(1, keepdim=True).clamp_min(1 / dim)
        self._trend = torch.cat([self._sphere * own.norms2, self._diagonal * own.squares], 2).mT

        self._own = self.pairs(own, own)
        matrix = self._own.covariance if related is None else self._own.covariance.mul_(related)
        add_noise_(matrix, self.noise(own)[..., 0], mask, _JITTER)
        root, self.is_sound = inverse_root(matrix)
        self.root = root.mul_(self.mask)  # (r, n, n): L⁻¹, and 0 for padding

    def at(self, offsets: Tensor) -> MetricPoints:
        pulled = offsets @ self.metric
        norms2 = (pulled * offsets).sum(2, keepdim=True)
        return MetricPoints(offsets, pulled, norms2, offsets.square() * self._weights)

    def noise(self, points: MetricPoints) -> Tensor:
        return torch.addcmul(self._noises[0], self._noises[1], points.norms2.square())

    def pairs(self, ours: MetricPoints, theirs: MetricPoints) -> Pairs:
        dots = ours.pulled @ theirs.offsets.mT
        gaps2 = (ours.norms2 + theirs.norms2.mT).sub_(dots, alpha=2).clamp_min_(0)
        distance = gaps2.mul_(5 / self._amplitude).sqrt()
        decay = distance.neg().exp_()
        matern = gaps2.div_(3).add_(distance).add_(1).mul_(decay).add_(1).mul_(self._amplitude)
        trend = self._trend
        if theirs is not self.points:
            trend = torch.cat([self._sphere * theirs.norms2, self._diagonal * theirs.squares], 2).mT
        covariance = matern.addcmul_(dots, torch.addcmul(self._linear, self._quadratic, dots))
        covariance.baddbmm_(torch.cat([ours.norms2, ours.squares], 2), trend)
        return Pairs(covariance, dots, distance, decay)

    def variance(self, points: MetricPoints, pairs: Pairs) -> Tensor:
        """(r, p, 1), in units of each output's own scale."""
        bends = torch.addcmul(self._linear, self._sphere + self._quadratic, points.norms2)
        prior = 2 * self._amplitude + bends * points.norms2
        prior = prior + self._diagonal * points.squares.square().sum(2, keepdim=True)
        explained = (pairs.covariance @ self.root.mT).square().sum(2, keepdim=True)
        return (prior - explained).clamp_min(0)

    def covariance_slopes(self, ours: MetricPoints, theirs: MetricPoints, pairs: Pairs) -> Tensor:
        """(r, p, n, d): the gradient of each covariance in our point."""
        matern = 5 / 3 * (1 + pairs.distance) * pairs.decay
        of_theirs = matern + self._linear + 2 * self._quadratic * pairs.dots
        of_ours = 2 * self._sphere * theirs.norms2.mT - matern
        slopes = of_theirs.unsqueeze(3) * theirs.pulled.unsqueeze(1)
        slopes.addcmul_(of_ours.unsqueeze(3), ours.pulled.unsqueeze(2))
        stretched = 2 * self._diagonal * self._weights * ours.offsets
        return slopes.addcmul_(stretched.unsqueeze(2), theirs.squares.unsqueeze(1))

    def hessian(self, points: MetricPoints, pairs: Pairs, dual: Tensor) -> Tensor:
        """(r, p, d, d), of the means with the dual weights (r, p, n) at those points."""
        own, decayed = self.points, 5 / 3 * dual * pairs.decay
        gaps = points.pulled.unsqueeze(2) - own.pulled.unsqueeze(1)
        hessian = gaps.mT * (5 / self._amplitude * decayed).unsqueeze(2) @ gaps
        pulled = own.pulled.unsqueeze(1)
        hessian += pulled.mT * (2 * self._quadratic * dual).unsqueeze(2) @ pulled
        trend = 2 * dual @ self._trend.mT
        round_part = trend[..., :1] - (decayed * (1 + pairs.distance)).sum(2, keepdim=True)
        hessian.addcmul_(round_part.unsqueeze(3), self.metric.unsqueeze(1))
        hessian.diagonal(dim1=2, dim2=3).addcmul_(trend[..., 1:], self._weights)
        return hessian

    def gradient_covariance(self, offset: Tensor, pending: Tensor) -> Tensor:
        """(r, d, d) at the offset (r, 1, d), once the pending points (r, p, d) have values too."""
        here, others, own = self.at(offset), self.at(pending), self.points
        prior = (5 / 3 + self._linear + 2 * self._quadratic * here.norms2) * self.metric
        prior += (2 * self._quadratic + 4 * self._sphere) * here.pulled.mT * here.pulled
        along_axes = 4 * self._diagonal * (self._weights * offset).square()
        prior.diagonal(dim1=1, dim2=2).add_(along_axes[:, 0])
        explained = self.root @ self.covariance_slopes(here, own, self.pairs(here, own))[:, 0]

        known = self.pairs(others, own).covariance @ self.root.mT
        left = self.pairs(others, others).covariance
        left.diagonal(dim1=1, dim2=2).mul_(1 + 10 * _JITTER).add_(self.noise(others)[..., 0])
        slopes = self.covariance_slopes(here, others, self.pairs(here, others))[:, 0]
        more = inverse_root(left - known @ known.mT)[0] @ (slopes - known @ explained)
        return prior - explained.mT @ explained - more.mT @ more

    def deviance_gradient(self, whitened: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """Of -2 log likelihood, by the logs (r, 7) and by each variable's log scale (r, d).

        It is a mean over the outputs L⁻¹ y (r, n, k), with the shares (r, 1, k). Each has its
        likeliest scale.
        """
        own, (_, dots, distance, decay) = self.points, self._own
        scales = likeliest_scale(whitened, self.mask[:, 0])
        dual = self.root.mT @ (whitened * (shares / scales).sqrt())
        w = deviance_by_covariance(self.root, dual)
        w = w if self._related is None else w.mul_(self._related)
        diagonal = w.diagonal(dim1=1, dim2=2).unsqueeze(2)

        def total(terms: Tensor) -> Tensor:
            return terms.sum((1, 2), keepdim=True)

        decayed, w_dots = w * decay, w * dots
        slope = torch.addcmul(decayed, decayed, distance)  # w (1 + r) exp(-r)
        bent = decayed.mul_(distance).mul_(distance)
        by_length = total(bent) + total(bent.mul_(distance)) / 3 + 2 * (total(slope) + total(w))
        smoothed = w @ self._trend.mT
        by_squares = (smoothed[..., 1:] * own.squares).sum(1)
        by_logs = [
            self._amplitude * by_length,
            self._linear * total(w_dots),
            total(smoothed[..., :1] * own.norms2),
            total(by_squares.unsqueeze(1)),
            self._quadratic * total(w_dots * dots),
            self._noises[0] * total(diagonal),
            self._noises[1] * total(diagonal * own.norms2.square()),
        ]
        on_diagonal = 2 * smoothed[..., :1] - 5 / 3 * slope.sum(2, keepdim=True)
        on_diagonal += 2 * self._noises[1] * diagonal * own.norms2
        by_dots = slope.mul_(5 / 3).addcmul_(self._linear, w).addcmul_(2 * self._quadratic, w_dots)
        by_dots = (by_dots @ own.pulled).addcmul_(on_diagonal, own.pulled)
        return torch.cat(by_logs, 1)[..., 0], 2 * (by_dots * own.offsets).sum(1) + 4 * by_squares


def log_moves(last: Tensor, gradient: Tensor, from_the_mean: Tensor) -> Tensor:
    """Rprop's next step on log hyperparameters, by the deviance's gradient and a normal prior."""
    return rprop(last, gradient + 2 * from_the_mean / _LOG_VARIANCE, _LOG_STEPS)


def scale_moves(last: Tensor, gradient: Tensor, scales: Tensor) -> Tensor:
    """The same for the variables' log scales (..., d). Their mean is the length ℓ's to set."""
    gradient = gradient - gradient.mean(-1, keepdim=True)
    return rprop(last, gradient + 2 * scales / _SCALE_VARIANCE, _SCALE_STEPS)
