"""The discrete variables of a space, for tensors in the unit cube."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from saea_torch.formulation.variables.space import Space


class Lattice:
    """The masks are (d,): `discrete` and `categorical` on the host, and the others on the device.

    `labels` has, for each label of each choice, its variable and its place in the cube.
    """

    def __init__(self, space: Space, device: torch.device) -> None:
        tensor = partial(torch.as_tensor, device=device)
        self.space = space
        self.discrete = space.discrete[space.free]
        self.categorical = space.categorical[space.free]
        self.levels = space.levels[space.free]
        self.integer = tensor(self.discrete & ~self.categorical, dtype=torch.bool)
        self.choice = tensor(self.categorical, dtype=torch.bool)
        counts = np.where(self.categorical, self.levels, 0).astype(int)
        owners = np.repeat(np.arange(space.dim), counts)
        ranks = np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
        self.labels = owners, (ranks + 0.5) / counts[owners]
        self._counts = tensor(counts, dtype=torch.float64)
        self._owners = tensor(owners, dtype=torch.int64)
        self._ranks = tensor(ranks, dtype=torch.float64)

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
        ranks = (x.clamp(0, 1 - 1e-12) * self._counts).floor()
        return (ranks.index_select(-1, self._owners) == self._ranks).to(x.dtype)
