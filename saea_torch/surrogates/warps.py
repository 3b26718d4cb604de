"""Monotone rescalings of a function's values, some of which may be easier to model."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# Box-Cox warps c ((1 + rise / c)^p - 1) / p, as (p, c). A positive c counts typical rises. A
# negative c counts largest rises, and undoes a function that levels off. 1e-6 gives a logarithm.
_WARPS = np.array(
    [
        *[(1, 1), (0.5, 1), (0.5, 10), (2, 1), (2, 10)],
        *[(1e-6, c) for c in (1, 4, 20, -1.05, -1.5)],
    ]
)


STRAIGHT = 1e150  # a bend that leaves values as they are


def bent(y: Tensor, bend: Tensor) -> Tensor:
    """Straight near 0, and logarithmic beyond ± bend."""
    return bend * (y / bend).asinh()


class Warp(NamedTuple):
    """asinh((y - zero) / bend), standardised: plain for a huge bend, and a log for a tiny one."""

    zero: Tensor
    bend: Tensor
    mean: Tensor
    spread: Tensor

    @classmethod
    def fitted(
        cls, y: Tensor, zero: Tensor, bend: Tensor, mask: Tensor | None = None, dim: int = -2
    ) -> "Warp":
        """To the values along `dim` where the mask is 1."""
        t = ((y - zero) / bend).asinh()
        shares = torch.ones_like(t) if mask is None else mask
        shares = shares / shares.sum(dim, keepdim=True)
        mean = (t * shares).sum(dim, keepdim=True)
        spread = ((t - mean).square() * shares).sum(dim, keepdim=True).sqrt()
        return cls(zero, bend, mean, spread + 1e-100)

    def of(self, y: Tensor) -> Tensor:
        return (((y - self.zero) / self.bend).asinh() - self.mean) / self.spread

    def log_slope(self, y: Tensor) -> Tensor:
        return -(self.spread * (y - self.zero).hypot(self.bend)).log()

    def undone(self, t: Tensor) -> Tensor:
        return self.zero + self.bend * (self.mean + self.spread * t).clamp(-300, 300).sinh()


def warped(rises: Tensor, typical: Tensor) -> tuple[Tensor, Tensor]:
    """Each warp (n, w) of the rises (n,) above the lowest value, and the logarithm of its slope.

    Every warp has slope 1 at the lowest value, so small changes keep their size.
    """
    power, c = rises.new_tensor(_WARPS).mT
    top = rises.max() + 1e-200
    c = c * torch.where(c > 0, typical.maximum(1e-9 * top), top)
    logs = (rises.unsqueeze(1) / c).log1p()
    return c / power * (power * logs).expm1(), (power - 1) * logs
