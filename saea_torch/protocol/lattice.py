"""The discrete variables of a space, for tensors in the unit cube."""

import torch
from torch import Tensor

from saea_torch.statement.space import Space


class Lattice:
    def __init__(self, space: Space, device: torch.device) -> None:
        self._space = space
        self.integer = torch.as_tensor(space.discrete[space.free], device=device, dtype=torch.bool)
        self.width = torch.as_tensor(space.width, device=device, dtype=torch.float64)

    def snap(self, x: Tensor) -> Tensor:
        """x (..., d), with its integer variables on whole numbers."""
        return x.new_tensor(self._space.snap(x.cpu().numpy()))

    def jump(self, x: Tensor, steps: Tensor) -> Tensor:
        """x + steps, where an integer that moves at all moves by at least 1, inward at a bound."""
        return x.new_tensor(self._space.jump(x.cpu().numpy(), steps.cpu().numpy()))
