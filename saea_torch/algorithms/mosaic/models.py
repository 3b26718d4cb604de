"""Local models: a separable quadratic by ridge regression, and an RBF of its residuals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch.surrogates import RBF

_RIDGE = 0.3  # on how each variable's curvature differs from the common one
_POINTS_PER_VARIABLE = 6  # more are smoother, but cost n³
_LEAST_POINTS = 90


class QuadraticRBF(NamedTuple):
    """b models of k outputs. The RBF's own linear tail carries the slopes."""

    middle: Tensor  # (b, 1, d)
    curvatures: Tensor  # (b, d, k)
    rest: RBF

    @classmethod
    def fit(cls, z: Tensor, y: Tensor) -> "QuadraticRBF":
        """To points (b, n, d) and their outputs (b, n, k)."""
        middle, dim = z.mean(1, keepdim=True), z.shape[-1]
        steps = z - middle
        squares = steps.square()
        size = squares.mean((1, 2), keepdim=True) + 1e-100
        scaled = squares / size
        terms = torch.cat([scaled, scaled.mean(-1, keepdim=True), steps / size.sqrt()], -1)
        ridges = dim * torch.cat([z.new_full((dim,), _RIDGE), z.new_full((dim + 1,), 1e-6)])
        coefficients = ridge_regression(terms - terms.mean(1, keepdim=True), y, ridges)
        curvatures = (coefficients[:, :dim] + coefficients[:, dim : dim + 1] / dim) / size
        return cls(middle, curvatures, RBF().fit_unfused(z, y - squares @ curvatures))

    def take(self, models: Tensor) -> "QuadraticRBF":
        return QuadraticRBF(self.middle[models], self.curvatures[models], self.rest.take(models))

    def __call__(self, z: Tensor) -> Tensor:
        return self.rest(z) + (z - self.middle).square() @ self.curvatures

    def with_pullback(self, z: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The outputs (b, p, k), and the map from a gradient by them to one by z (b, p, d).

        A descent calls this for a few points at a time, where autograd would cost twice as much.
        """
        rbf, steps = self.rest, z - self.middle
        x = (z - rbf.x_mean) / rbf.x_scale
        squares = (x.square().sum(-1, keepdim=True) + rbf.squares.unsqueeze(1)).baddbmm(
            x, rbf.centres.mT, alpha=-2
        )
        r = squares.clamp_min(0).sqrt()
        scaled = (r * squares) @ rbf.weights + rbf.tail[:, :1] + x @ rbf.tail[:, 1:]
        y = rbf.y_mean + rbf.y_scale * scaled + steps.square() @ self.curvatures

        def pullback(by_y: Tensor) -> Tensor:
            by_scaled = by_y * rbf.y_scale
            pulls = 3 * r * (by_scaled @ rbf.weights.mT)  # ∇ r³ = 3 r (x - centre)
            by_x = pulls.sum(-1, keepdim=True) * x - pulls @ rbf.centres
            by_x += by_scaled @ rbf.tail[:, 1:].mT
            return by_x / rbf.x_scale + 2 * steps * (by_y @ self.curvatures.mT)

        return y, pullback


def ridge_regression(terms: Tensor, y: Tensor, ridges: Tensor) -> Tensor:
    """The coefficients (b, t, k) of centred terms (b, n, t), by the smaller of the two systems."""

    def solve(matrix: Tensor, right: Tensor) -> Tensor:
        lower = torch.linalg.cholesky_ex(matrix).L
        half = torch.linalg.solve_triangular(lower, right, upper=False)
        return torch.linalg.solve_triangular(lower.mT, half, upper=True).nan_to_num(0, 0, 0)

    if terms.shape[1] >= terms.shape[2]:
        return solve(terms.mT @ terms + ridges.diag(), terms.mT @ y)
    weighted = terms / ridges  # (TᵀT + R)⁻¹ Tᵀ = R⁻¹ Tᵀ (T R⁻¹ Tᵀ + I)⁻¹
    gram = weighted @ terms.mT
    gram.diagonal(dim1=1, dim2=2).add_(1)
    return weighted.mT @ solve(gram, y - y.mean(1, keepdim=True))


def neighbourhood_size(dim: int) -> int:
    return int(np.clip(_POINTS_PER_VARIABLE * dim, _LEAST_POINTS, dim + 2 * _LEAST_POINTS))
