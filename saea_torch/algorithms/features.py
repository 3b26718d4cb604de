"""The coordinates that the default methods' models see."""

from typing import NamedTuple

import torch
from torch import Tensor

from saea_torch.protocol.archive import Archive

_LABEL = 0.35  # two labels are √2 times this apart, like two numbers at half their range


class Features(NamedTuple):
    """The d variables, and then a column for each label. A choice's own column is 0.

    With `logarithmic`, positive variables of a wide range are on a log scale, still from 0 to 1.
    Sizes, on which stresses and flows depend as powers, are much easier to model so.
    """

    archive: Archive
    logarithmic: bool = False

    def of(self, x: Tensor) -> Tensor:
        """(..., d) -> (..., d + labels)."""
        if self.logarithmic:
            ratios = self.archive.ratios
            x = ((x * ratios).clamp_min(-0.9).log1p() / ratios.log1p()).where(ratios > 0, x)
        if not self.archive.has_choices:
            return x
        lattice = self.archive.lattice
        assert lattice is not None
        return torch.cat([x * ~lattice.choice, _LABEL * lattice.one_hot(x)], -1)

    def points(self, z: Tensor, like: Tensor) -> Tensor:
        """Back to the cube (..., d), with the labels of `like`."""
        x, lattice = z[..., : self.archive.dim].clamp(0, 1), self.archive.lattice
        if self.logarithmic:
            ratios = self.archive.ratios
            x = ((x * ratios.log1p()).expm1() / ratios).where(ratios > 0, x).clamp(0, 1)
        return x if lattice is None else like.where(lattice.choice, x)
