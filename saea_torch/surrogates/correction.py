"""What a fine model gives, predicted from what a coarse one gave at the same point.

Each output is ρ · coarse + δ(x), where δ is a Gaussian process (Kennedy and O'Hagan 2000). Rival
processes, on plain and on log scales, are fitted in one batch, and each output takes the one
that best predicts the nearest points when they are left out.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from saea_torch.surrogates.process import Means, Prior, Processes

# Added to the usual logarithms: of the inverse lengths, a₁, a₂, a₃ and the noise.
_RIVALS = (
    (-1.0, 4.0, 0.0, 0.0, -5.0),  # nearly a plane
    (0.0, 0.0, 0.0, 0.0, -3.0),
    (0.0, 1.0, -1.0, -1.0, 4.0),  # rough
)
_NEAREST = 3
_ALIKE = 0.02  # the weight of ρ = 1, where that of the data is 1


class Correction(NamedTuple):
    """Shapes: b rivals, and 2 k columns, of which the second k are on a log scale."""

    means: Means
    slopes: Tensor  # (b, 1, 2 k): ρ
    offsets: Tensor  # (2, 2 k): the means of the fine and the coarse values
    choice: Tensor  # (k,): 2 × the rival, + 1 on a log scale
    width: Tensor
    misses: Tensor  # (3, k): of left-out points, with the coarse values, without, and the nearest

    @classmethod
    def fit(cls, steps: Tensor, fine: Tensor, coarse: Tensor) -> "Correction":
        """From steps (n, d) from a centre, the nearest last, and both models' outputs (n, k)."""
        (count, dim), outputs, rivals = steps.shape, fine.shape[1], steps.new_tensor(_RIVALS)
        width = (6 * steps.square().mean().sqrt()).clamp(1e-9, 1)
        logs = Prior.usual(dim, rivals[:, 0] * 0 + 1).mean
        logs = logs + torch.cat([rivals[:, :1].expand(-1, dim), rivals[:, 1:]], 1)
        both = torch.stack([_on_both_scales(fine), _on_both_scales(coarse)])
        offsets = both.mean(1)
        y = (both - offsets.unsqueeze(1)).transpose(0, 1).flatten(1)
        mask = steps.new_ones(len(rivals), count)
        processes = Processes.fit(logs, (steps / width)[None], y[None], mask)

        ours, theirs = processes.whitened.chunk(2, 2)
        size = theirs.square().sum(1, keepdim=True) + 1e-200
        slopes = ((ours * theirs).sum(1, keepdim=True) / size + _ALIKE) / (1 + _ALIKE)
        alone, shared = processes.left_out()[0].chunk(2, 2)
        # A miss on a log scale counts in the output's own units, and only for positive outputs.
        units = torch.cat([torch.ones_like(fine), fine], 1)
        misses = torch.stack([alone - slopes * shared, alone]) * units
        nearest = misses[:1, :, -_NEAREST:].abs().mean(2)
        misses = torch.cat([misses[:, :, -(count // 2 + _NEAREST) :].abs().mean(2), nearest])
        misses = misses.unflatten(2, (2, outputs))
        misses[:, :, 1].masked_fill_(fine.minimum(coarse).amin(0) <= 0, torch.inf)
        misses, choice = misses.flatten(1, 2).nan_to_num(torch.inf).min(1)
        ours, theirs = processes.means.dual.chunk(2, 2)
        means = Means(logs, processes.terms, ours - slopes * theirs)
        return cls(means, slopes, offsets, choice[0], width, misses)

    def __call__(self, steps: Tensor, coarse: Tensor) -> Tensor:
        """(p, d) and (p, k) -> (p, k)."""
        scaled = self.slopes * (_on_both_scales(coarse) - self.offsets[1])
        plain, logs = (self.means((steps / self.width)[None]) + scaled + self.offsets[0]).chunk(
            2, 2
        )
        rivals = torch.stack([plain, logs.clamp_max(300).exp()], 1).flatten(0, 1)
        return rivals.take_along_dim(self.choice.view(1, 1, -1), 0)[0]


def _on_both_scales(y: Tensor) -> Tensor:
    return torch.cat([y, y.clamp_min(1e-100).log()], -1)
