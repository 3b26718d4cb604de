"""Searching a batch of Gaussian processes for their most promising points, as one population."""

import torch
from torch import Tensor

from saea_torch.surrogates.process import (
    CURVES,
    Processes,
    chained,
    covariance,
    polynomials,
    scales,
)

_FIRST_STEP = 0.15  # of the box


class Acquisition:
    """The log expected improvement of the first output on `best` (b, 1), with its gradient."""

    def __init__(self, processes: Processes, best: Tensor) -> None:
        self._logs, self._terms, self._best = processes.logs, processes.terms, best
        self._x = processes.terms.chunk(CURVES, 2)[0].contiguous()
        self._root = processes.root * processes.mask.unsqueeze(1)
        self._dual = processes.means.dual[..., :1].mT
        self._scale = processes.scale[..., 0]
        self._scales = scales(processes.logs)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(b, p, d) -> (b, p), and a positive multiple of the gradient (b, p, d)."""
        (inverse, weights), terms = self._scales, polynomials(x)
        k, slope = covariance(self._logs, terms, self._terms, self._scales)
        known = k @ self._root.mT
        left = (2 + (terms.square() * weights).sum(2) - known.square().sum(2)).clamp_min(1e-14)
        deviation = (left * self._scale).sqrt()
        z = ((self._best - (k * self._dual).sum(2)) / deviation).clamp(-1e4, 1e4)
        # EI = σ φ(z) (1 + z m), with Mills's ratio m = Φ / φ. Its slope is φ (∂σ - m ∂μ).
        mills = (torch.pi / 2) ** 0.5 * torch.special.erfcx(-z.clamp_max(20) / 2**0.5)
        score = deviation.log() - z.clamp_max(20).square() / 2 + (z * mills).log1p()
        by_left = (deviation / left / mills).unsqueeze(2)
        pulls = -self._dual - by_left * (known @ self._root)  # ∂/∂k
        by_terms = torch.addcmul(pulls @ self._terms, by_left, terms) * weights
        pulls = pulls * slope
        by_distance = (pulls @ self._x - pulls.sum(2, keepdim=True) * x) * inverse
        return score, chained(x, *by_terms.chunk(CURVES, 2)).add_(by_distance, alpha=5 / 3)


def climb(
    acquisition: Acquisition, x: Tensor, low: Tensor, high: Tensor, iterations: int
) -> tuple[Tensor, Tensor]:
    """The best point (b, p, d) that Rprop visits from each start in its box, and its score."""
    steps, last = _FIRST_STEP * (high - low), torch.zeros_like(x)
    best, record = x, x.new_full(x.shape[:2], -torch.inf)
    for _ in range(iterations):
        score, slope = acquisition(x)
        best, record = x.where((score > record).unsqueeze(2), best), score.fmax(record)
        direction = slope.nan_to_num().sign()
        turned = direction * last
        steps = steps * (1 + turned * (0.35 - 0.15 * turned))  # 1.2 straight on, 0.5 after a turn
        x, last = torch.addcmul(x, direction, steps).clamp(low, high), direction * (turned >= 0)
    return best, record
