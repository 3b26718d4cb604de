"""The discrete variables of a space, for tensors in the unit cube."""

import numpy as np
import torch
from torch import Tensor

from saea_torch.formulation.variables.space import Space


class Lattice:
    """The masks are (d,). `labels` has the variable and the place of each label of each choice."""

    def __init__(self, space: Space, device: torch.device) -> None:
        def tensor(values: np.ndarray, dtype: torch.dtype) -> Tensor:
            return torch.as_tensor(values, device=device, dtype=dtype)

        self.space, free = space, space.free
        self.discrete = space.discrete[free]  # on the host
        self.categorical = space.categorical[free]
        self.integer = tensor(self.discrete & ~self.categorical, torch.bool)
        self.choice = tensor(self.categorical, torch.bool)
        self.levels = space.levels[free]
        self.width = tensor(np.where(self.discrete, self.levels, 1), torch.float64)
        counts = np.where(self.categorical, self.levels, 0).astype(int)
        owners = np.repeat(np.arange(space.dim), counts)
        ranks = np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
        self.labels = owners, (ranks + 0.5) / counts[owners]
        self._owners, self._ranks = tensor(owners, torch.int64), tensor(ranks, torch.float64)

    def snap(self, x: Tensor) -> Tensor:
        """x (..., d), with its discrete variables on allowed values."""
        return x.new_tensor(self.space.snap(x.cpu().numpy()))

    def jump(self, x: Tensor, steps: Tensor) -> Tensor:
        """x + steps, where a discrete variable that moves at all takes another value."""
        return x.new_tensor(self.space.jump(x.cpu().numpy(), steps.cpu().numpy()))

    def exists(self, x: Tensor) -> Tensor:
        """(..., d): which variables exist, given each point's labels."""
        if not self.space.conditions:
            return torch.ones_like(x, dtype=torch.bool)
        designs = self.space.from_unit(x.reshape(-1, x.shape[-1]).cpu().numpy())
        return x.new_tensor(self.space.absent(designs)[:, self.space.free]).view(x.shape) == 0

    def one_hot(self, x: Tensor) -> Tensor:
        """(..., d) -> (..., labels): 1 for each label that a point has."""
        ranks = (x.clamp(0, 1 - 1e-12) * self.width).floor()
        return (ranks.index_select(-1, self._owners) == self._ranks).to(x.dtype)
