"""A monotone rescaling of a function's values, which may be easier to model."""

from typing import NamedTuple

import torch
from torch import Tensor


class Warp(NamedTuple):
    """asinh((y - zero) / bend), standardised: plain for a huge bend, and a log for a tiny one."""

    zero: Tensor
    bend: Tensor
    mean: Tensor
    spread: Tensor

    @classmethod
    def fit(
        cls, y: Tensor, zero: Tensor, bend: Tensor, mask: Tensor | None = None, dim: int = -2
    ) -> "Warp":
        """To the values along `dim` where the mask is 1."""
        t = ((y - zero) / bend).asinh()
        shares = torch.ones_like(t) if mask is None else mask
        shares = shares / shares.sum(dim, keepdim=True)
        mean = (t * shares).sum(dim, keepdim=True)
        spread = ((t - mean).square() * shares).sum(dim, keepdim=True).sqrt()
        return cls(zero, bend, mean, spread + 1e-100)

    def apply(self, y: Tensor) -> Tensor:
        return (((y - self.zero) / self.bend).asinh() - self.mean) / self.spread

    def log_slope(self, y: Tensor) -> Tensor:
        return -(self.spread * (y - self.zero).hypot(self.bend)).log()

    def invert(self, t: Tensor) -> Tensor:
        return self.zero + self.bend * (self.mean + self.spread * t).clamp(-300, 300).sinh()
