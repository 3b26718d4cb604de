"""The boxes that searches run in, and what a search returns."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from saea_torch._device import as_float64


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
    if not (isinstance(low, Tensor) and isinstance(high, Tensor)):
        raise TypeError("low and high must be tensors of shape (models, d).")
    if low.ndim != 2 or low.shape != high.shape:
        raise ValueError(
            f"low and high must both have shape (models, d), "
            f"got {tuple(low.shape)} and {tuple(high.shape)}."
        )
    return as_float64(low), as_float64(high)


class Guarded:
    """A user's model, on float64 points. A NaN is its worst prediction.

    One that cannot take float64 gets its points as its boxes were given.
    """

    def __init__(self, model: Callable[[Tensor], Tensor], box: Tensor) -> None:
        self._model, self._box = model, box
        self._takes_float64 = True

    def __call__(self, x: Tensor) -> Tensor:
        points = x if self._takes_float64 else x.to(self._box.dtype).to(self._box.device)
        try:
            found = self._model(points)
        except RuntimeError:
            if not self._takes_float64 or self._box.dtype == x.dtype:
                raise
            self._takes_float64 = False
            return self(x)
        found = as_float64(found)
        return found.where(~found.isnan(), torch.inf)
