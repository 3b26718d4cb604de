"""Local models: a bowl in each variable by regression, and an RBF of what that leaves."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.search.local import nearest
from saea_torch.surrogates import RBF

_RIDGE = 0.3  # on how each variable's bend differs from the common one
_POINTS_PER_VARIABLE = 6  # more are smoother, but cost n³
_LEAST_POINTS = 90


class LocalModels(NamedTuple):
    """b models of k outputs. The RBF's own linear tail carries the slopes."""

    middle: Tensor  # (b, 1, d)
    bends: Tensor  # (b, d, k)
    rest: RBF

    @classmethod
    def fit(cls, z: Tensor, y: Tensor) -> "LocalModels":
        """To points (b, n, d) and their outputs (b, n, k)."""
        middle, dim = z.mean(1, keepdim=True), z.shape[-1]
        steps = z - middle
        size = steps.square().mean((1, 2), keepdim=True) + 1e-100
        squares = steps.square() / size
        terms = torch.cat([squares, squares.mean(-1, keepdim=True), steps / size.sqrt()], -1)
        terms = terms - terms.mean(1, keepdim=True)
        ridges = torch.cat([z.new_full((dim,), _RIDGE * dim), z.new_full((dim + 1,), 1e-6 * dim)])
        lower = torch.linalg.cholesky_ex(terms.mT @ terms + ridges.diag()).L
        solved = torch.linalg.solve_triangular(lower, terms.mT @ y, upper=False)
        solved = torch.linalg.solve_triangular(lower.mT, solved, upper=True).nan_to_num(0, 0, 0)
        bends = (solved[:, :dim] + solved[:, dim : dim + 1] / dim) / size
        return cls(middle, bends, RBF().fit_unfused(z, y - steps.square() @ bends))

    def take(self, models: Tensor) -> "LocalModels":
        return LocalModels(self.middle[models], self.bends[models], self.rest.take(models))

    def __call__(self, z: Tensor) -> Tensor:
        return self.rest(z) + (z - self.middle).square() @ self.bends


def neighbourhoods(
    encoding: Encoding, rows: np.ndarray, x: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For each distinct row, the features (b, n, f) of its nearest points of x and their places
    (b, n). Also gives each row's place among those."""
    archive, z = encoding.archive, encoding.features(x)
    size = int(
        np.clip(_POINTS_PER_VARIABLE * archive.dim, _LEAST_POINTS, archive.dim + 2 * _LEAST_POINTS)
    )
    owners, slots = map(archive.indices, np.unique(rows, return_inverse=True))
    near = nearest(encoding.features(archive.x[owners]), z, size)
    return z[near], near, slots
