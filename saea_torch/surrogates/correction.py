"""What a fine model gives, predicted from what a coarse one gave at the same point.

Each output is ρ · coarse + δ(x), where δ is a Gaussian process (Kennedy and O'Hagan 2000). Rival
processes, on plain and on log scales, are fitted in one batch, and each output takes the one
that best predicts the nearest points when they are left out.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from saea_torch.surrogates.process import BatchedGP, PosteriorMean, Prior

# Added to the usual logarithms: of the inverse lengths, a₁, a₂, a₃ and the noise.
_RIVALS = (
    (-1.0, 4.0, 0.0, 0.0, -5.0),  # nearly a plane
    (0.0, 0.0, 0.0, 0.0, -3.0),
    (0.0, 1.0, -1.0, -1.0, 4.0),  # rough
)
_NEAREST = 3
_PRIOR_WEIGHT = 0.02  # the weight of ρ = 1, where that of the data is 1


class Correction(NamedTuple):
    """Shapes: b rivals, and 2 k columns, of which the second k are on a log scale."""

    means: PosteriorMean
    slopes: Tensor  # (b, 1, 2 k): ρ
    offsets: Tensor  # (2, 2 k): the means of the fine and the coarse values
    choice: Tensor  # (k,): 2 × the rival, + 1 on a log scale
    width: Tensor
    misses: Tensor  # (3, k): of left-out points, with the coarse values, without, and the nearest

    @classmethod
    def fit(cls, steps: Tensor, fine: Tensor, coarse: Tensor) -> "Correction":
        """From steps (n, d) from a centre, the nearest last, and both models' outputs (n, k)."""
        count, dim = steps.shape
        width = (6 * steps.square().mean().sqrt()).clamp(1e-9, 1)
        shifts = steps.new_tensor([[length] * dim + others for length, *others in _RIVALS])
        logs = steps.new_tensor(Prior.usual_mean(dim)) + shifts
        both = torch.stack([_on_both_scales(fine), _on_both_scales(coarse)])
        offsets = both.mean(1)
        y = (both - offsets.unsqueeze(1)).transpose(0, 1).flatten(1)
        gp = BatchedGP.fit(logs, (steps / width)[None], y[None], steps.new_ones(len(logs), count))

        # ρ by generalised least squares
        whitened_fine, whitened_coarse = gp.whitened.chunk(2, 2)
        products = (whitened_fine * whitened_coarse).sum(1, keepdim=True)
        squares = whitened_coarse.square().sum(1, keepdim=True) + 1e-200
        slopes = (products / squares + _PRIOR_WEIGHT) / (1 + _PRIOR_WEIGHT)

        errors = _mean_errors(gp.left_out()[0], slopes, fine)
        errors[:, :, 1].masked_fill_(fine.minimum(coarse).amin(0) <= 0, torch.inf)  # no logarithm
        errors, choice = errors.flatten(1, 2).nan_to_num(torch.inf).min(1)
        dual_fine, dual_coarse = gp.means.dual.chunk(2, 2)
        means = PosteriorMean(logs, gp.terms, dual_fine - slopes * dual_coarse)
        return cls(means, slopes, offsets, choice[0], width, errors)

    def __call__(self, steps: Tensor, coarse: Tensor) -> Tensor:
        """(p, d) and (p, k) -> (p, k)."""
        scaled = self.slopes * (_on_both_scales(coarse) - self.offsets[1])
        fine = self.means((steps / self.width)[None]) + scaled + self.offsets[0]
        plain, logs = fine.chunk(2, 2)
        rivals = torch.stack([plain, logs.clamp_max(300).exp()], 1).flatten(0, 1)
        return rivals.take_along_dim(self.choice.view(1, 1, -1), 0)[0]


def _mean_errors(left_out: Tensor, slopes: Tensor, fine: Tensor) -> Tensor:
    """(3, b, 2, k): the `misses` of each rival on each scale, from its left-out errors."""
    of_fine, of_coarse = left_out.chunk(2, 2)
    units = torch.cat([torch.ones_like(fine), fine], 1)  # an error in a logarithm is relative
    errors = (torch.stack([of_fine - slopes * of_coarse, of_fine]) * units).abs()
    nearer_half = errors[:, :, -(len(fine) // 2 + _NEAREST) :].mean(2)
    nearest = errors[:1, :, -_NEAREST:].mean(2)
    return torch.cat([nearer_half, nearest]).unflatten(2, (2, -1))


def _on_both_scales(y: Tensor) -> Tensor:
    return torch.cat([y, y.clamp_min(1e-100).log()], -1)
