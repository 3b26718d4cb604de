"""Searching a batch of Gaussian processes for their most promising points, as one population."""

import torch
from torch import Tensor

from saea_torch.surrogates.covariance import (
    DEGREES,
    covariance,
    gradient_in_x,
    polynomials,
    prior_variance,
    scales,
)
from saea_torch.surrogates.process import BatchedGP

_FIRST_STEP = 0.15  # of the box


class LogEI:
    """The log expected improvement of the first output on `best` (b, 1), with its gradient."""

    def __init__(self, gp: BatchedGP, best: Tensor) -> None:
        self._best = best
        self._terms = gp.terms
        self._x = gp.terms.chunk(DEGREES, 2)[0].contiguous()
        self._root = gp.root * gp.mask.unsqueeze(1)
        self._dual = gp.means.dual[..., :1].mT
        self._signal_variance = gp.scale[..., 0]
        self._scales = scales(gp.logs)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(b, p, d) -> (b, p), and a positive multiple of the gradient (b, p, d)."""
        terms = polynomials(x)
        cross, slope = covariance(self._scales, terms, self._terms)
        whitened = cross @ self._root.mT
        variance = (prior_variance(self._scales, terms) - whitened.square().sum(2)).clamp_min(1e-14)
        deviation = (variance * self._signal_variance).sqrt()
        z = ((self._best - (cross * self._dual).sum(2)) / deviation).clamp(-1e4, 1e4)

        # EI = σ φ(z) (1 + z m), with Mills's ratio m = Φ / φ. Its gradient is φ (∂σ - m ∂μ).
        mills = (torch.pi / 2) ** 0.5 * torch.special.erfcx(-z.clamp_max(20) / 2**0.5)
        score = deviation.log() - z.clamp_max(20).square() / 2 + (z * mills).log1p()
        by_variance = (deviation / variance / mills).unsqueeze(2)
        by_cross = -self._dual - by_variance * (whitened @ self._root)
        by_terms = torch.addcmul(by_cross @ self._terms, by_variance, terms)
        gradient = gradient_in_x(x, by_terms * self._scales.term_variances)
        pulls = by_cross * slope
        by_distance = (pulls @ self._x - pulls.sum(2, keepdim=True) * x) * self._scales.metric
        return score, gradient.add_(by_distance, alpha=5 / 3)


def maximise(
    acquisition: LogEI, x: Tensor, low: Tensor, high: Tensor, iterations: int
) -> tuple[Tensor, Tensor]:
    """The best point (b, p, d) that Rprop visits from each start in its box, and its score."""
    steps = _FIRST_STEP * (high - low)
    last_direction = torch.zeros_like(x)
    best, best_score = x, x.new_full(x.shape[:2], -torch.inf)
    for _ in range(iterations):
        score, gradient = acquisition(x)
        best = x.where((score > best_score).unsqueeze(2), best)
        best_score = score.fmax(best_score)
        direction = gradient.nan_to_num().sign()
        agreement = direction * last_direction
        steps = steps * (1 + agreement * (0.35 - 0.15 * agreement))  # 1.2, or 0.5 after a turn
        x = torch.addcmul(x, direction, steps).clamp(low, high)
        last_direction = direction * (agreement >= 0)
    return best, best_score
