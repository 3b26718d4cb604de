"""The boxes that searches run in, and what a search returns."""

from typing import NamedTuple

import torch
from torch import Tensor


class Minima(NamedTuple):
    x: Tensor  # (b, d)
    value: Tensor  # (b,), as the model predicts it


def around(centre: Tensor, radius: Tensor | float) -> tuple[Tensor, Tensor]:
    """The part of the unit cube within `radius` of `centre`, in every variable."""
    centre = centre.clamp(0, 1)  # a point from an earlier problem can lie outside
    return (centre - radius).clamp_min(0), (centre + radius).clamp_max(1)


def enclosing(x: Tensor) -> tuple[Tensor, Tensor]:
    """The smallest box (1, d) that holds the points x (n, d), or (b, d) for (b, n, d)."""
    low, high = (end.clamp(0, 1).view(-1, x.shape[-1]) for end in (x.amin(-2), x.amax(-2)))
    return low, high


def checked(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    if low.ndim != 2 or low.shape != high.shape:
        raise ValueError(
            f"low and high must both have shape (models, d), "
            f"got {tuple(low.shape)} and {tuple(high.shape)}."
        )
    return low.to(torch.float64), high.to(torch.float64)
