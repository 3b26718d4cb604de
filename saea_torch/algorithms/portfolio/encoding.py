"""The coordinates that models see, and every move of a discrete or conditional variable."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_kernels.radial import squared_distances
from saea_torch._random import Random
from saea_torch.algorithms.protocol.archive import Archive

_LABEL = 0.35  # two labels are √2 times this apart, like two numbers at half their range


class Encoding(NamedTuple):
    """Features are the d variables, and then a column for each label. A choice's own column is 0.

    With `logarithmic`, positive variables of a wide range are on a log scale, still from 0 to 1.
    Sizes, on which stresses and flows depend as powers, are much easier to model so.
    """

    archive: Archive
    logarithmic: bool = False

    def features(self, x: Tensor) -> Tensor:
        """(..., d) -> (..., d + labels)."""
        if self.logarithmic:  # an earlier point below the range goes on straight
            ratios, inside = self.archive.ratios, x.clamp_min(0)
            x = ((inside * ratios).log1p() / ratios.log1p() + x - inside).where(ratios > 0, x)
        if (lattice := self.archive.lattice) is None or not self.archive.has_choices:
            return x
        return torch.cat([x * ~lattice.choice, _LABEL * lattice.one_hot(x)], -1)

    def encode(self, x: Tensor | np.ndarray) -> np.ndarray:
        """`features`, as an array on the host."""
        if not (self.logarithmic or self.archive.has_choices):
            return x if isinstance(x, np.ndarray) else x.cpu().numpy()
        return self.features(torch.as_tensor(x, device=self.archive.device)).cpu().numpy()

    def decode(self, z: np.ndarray, like: np.ndarray) -> np.ndarray:
        """The points (..., d) of the cube for the first d features, with the labels of `like`."""
        archive, x = self.archive, z.clip(0, 1)
        if self.logarithmic:
            ratios, scaled = archive.ratios, archive.x.new_tensor(x)
            plain = (scaled * ratios.log1p()).expm1() / ratios.clamp_min(1e-9)
            x = plain.where(ratios > 0, scaled).cpu().numpy()
        if archive.lattice is not None:
            x = np.where(archive.lattice.categorical, like, x)
        return x.clip(0, 1)

    @property
    def ratios(self) -> np.ndarray:
        """(d,): of the variables that are on a log scale, and 0 for the others."""
        return self.archive.ratios.cpu().numpy() if self.logarithmic else np.zeros(self.archive.dim)

    @property
    def owners(self) -> np.ndarray:
        """(features,): the variable of each."""
        variables, lattice = np.arange(self.archive.dim), self.archive.lattice
        return variables if lattice is None else np.append(variables, lattice.labels[0])

    def movable(self, x: np.ndarray) -> np.ndarray:
        """(..., d): the variables that exist at these points, and have an order."""
        if (lattice := self.archive.lattice) is None:
            return np.ones(x.shape, bool)
        return ~lattice.categorical & lattice.exists(self.archive.x.new_tensor(x)).cpu().numpy()

    def move(self, x: Tensor, steps: Tensor, rng: Random) -> Tensor:
        """x + steps, where a discrete variable that moves at all takes another value.

        A choice that moves takes a random label.
        """
        if (lattice := self.archive.lattice) is None:
            return (x + steps).clamp(0, 1)
        moved = lattice.jump(x, steps).clamp(0, 1)
        return lattice.snap(rng.uniform(*moved.shape)).where(lattice.choice & (steps != 0), moved)

    def is_known(self, x: Tensor) -> Tensor:
        """(...,): whether each point (..., d) has been proposed before."""
        return squared_distances(x, self.archive.x).amin(-1) < 1e-12
