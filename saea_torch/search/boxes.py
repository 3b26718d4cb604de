"""What a search takes and returns: a model, boxes or trust regions, and minima."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from saea_torch._device import as_float64
from saea_torch._random import Random

Model = Callable[[Tensor], Tensor]  # (b, p, d) -> (b, p)
Seed = int | Tensor | None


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


def next_radius(radius: Tensor, step: Tensor, actual: Tensor, predicted: Tensor) -> Tensor:
    """Shrink after a poor prediction, and grow after a good one that reached the border.

    radius is (b, 1) or (b, d), step is (b, d), and the actual and predicted gains are (b,).
    Lim et al. 2010, equations 7 and 8.
    """
    ratio = torch.where(predicted > 0, actual / predicted, 0.0).unsqueeze(-1)
    at_border = ((step.abs() >= 0.999 * radius) & (radius > 0)).any(-1, keepdim=True)
    radius = torch.where(ratio <= 0.25, radius / 4, radius)
    return torch.where((ratio >= 0.75) & at_border, 2 * radius, radius)


def check_search(low: Tensor, high: Tensor, seed: Seed) -> tuple[Tensor, Tensor, Tensor]:
    """The boxes in float64, and a seed for each.

    Ends that are swapped are put in order, since a check of them would wait for a GPU.
    """
    if not (isinstance(low, Tensor) and isinstance(high, Tensor)):
        raise TypeError("low and high must be tensors of shape (models, d).")
    if low.ndim != 2 or low.shape != high.shape:
        raise ValueError(
            f"low and high must both have shape (models, d), "
            f"got {tuple(low.shape)} and {tuple(high.shape)}."
        )
    low, high = as_float64(low), as_float64(high)
    seeds = seed if isinstance(seed, Tensor) else Random(seed, low.device).seeds(len(low))
    return low.minimum(high), low.maximum(high), seeds


class UserModel:
    """A user's model, on float64 points. A NaN is its worst prediction.

    One that cannot take float64 gets its points as its boxes were given.
    """

    def __init__(self, model: Model, box: Tensor) -> None:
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
