"""Where the whole numbers of the integer variables lie in the unit cube."""

from typing import NamedTuple

import torch
from torch import Tensor


class Lattice(NamedTuple):
    """A variable's value is origin + width · x, or the exponential of that. All are (d,)."""

    integer: Tensor
    logarithmic: Tensor
    origin: Tensor
    width: Tensor

    def snap(self, x: Tensor) -> Tensor:
        """x (..., d), with its integer variables on whole numbers."""
        return self._place(self._whole(x)).where(self.integer, x)

    def jump(self, x: Tensor, steps: Tensor) -> Tensor:
        """x + steps, where an integer that moves at all moves by at least 1, inward at a bound."""
        start, low, high = self._whole(x), self._whole(x * 0), self._whole(x * 0 + 1)
        end = self._whole(x + steps)
        inward = torch.where(start == low, 1.0, torch.where(start == high, -1.0, steps.sign()))
        end = end.where((end != start) | (steps == 0), start + inward)
        return self._place(end).where(self.integer, x + steps)

    def _whole(self, x: Tensor) -> Tensor:
        value = self.origin + self.width * x.clamp(1e-12, 1 - 1e-12)
        return value.exp().where(self.logarithmic, value).round()

    def _place(self, value: Tensor) -> Tensor:
        return (value.log().where(self.logarithmic, value) - self.origin) / self.width
