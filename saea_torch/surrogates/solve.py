"""The linear solve behind RBFs, Kriging and quadratics: K λ + P c = y with Pᵀ λ = 0.

K is positive definite and P is a constant or linear basis, so two Cholesky factorisations do it.
That is faster than an LU of the saddle system, which is also unreliable in batches on the CPU.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from saea_kernels import fused, radial
from saea_kernels.types import RETRIES, TAIL_RIDGE, Covariance, Factor
from saea_torch._device import in_chunks

SPACING = 1e-5  # relative to the data's radius; closer points cannot be told apart by the solve


class Solution(NamedTuple):
    weights: Tensor  # (b, n, k): λ
    tail: Tensor  # (b, 1 + d, k): the constant, then the slopes (zero for degree 0)
    residual: Tensor  # (b, n, k): L⁻¹ (y - P c)
    tail_factor: Tensor  # (b, terms, terms): the Cholesky factor of Pᵀ K⁻¹ P
    factor: Factor

    @property
    def variance(self) -> Tensor:
        """σ², (b, k)."""
        count = self.factor.kept.sum(1, keepdim=True)
        return (self.residual.square().sum(1) / count).clamp_min(1e-30)

    @property
    def deviance(self) -> Tensor:
        """n log σ² + log det K, (b,), of the first output."""
        log_det = 2 * self.factor.lower.diagonal(dim1=1, dim2=2).log().sum(1)
        return self.factor.kept.sum(1) * self.variance[:, 0].log() + log_det


def basis(x: Tensor, degree: int) -> Tensor:
    ones = torch.ones_like(x[..., :1])
    return torch.cat([ones, x], -1) if degree else ones


def scratch_bytes(x: Tensor) -> int:
    """What a solve needs for each model of x (b, n, d)."""
    count, dim = x.shape[-2:]
    matrices = 1 if x.device.type == "cpu" else 5
    return 8 * count * (matrices * count + 3 * dim)


def solve(
    x: Tensor, y: Tensor, mask: Tensor, covariance: Covariance, degree: int, is_fused: bool = True
) -> Solution:
    """Solve for x (b, n, d) and y (b, n, k). A model that is singular gets a larger ridge."""
    rhs = torch.cat([basis(x, degree), y], -1)
    for _ in range(RETRIES):
        data = x, mask, rhs, covariance
        found = fused("factorise", x.device, *data) if is_fused else None
        factor = found or radial.factorise(*data)
        if not factor.failed.any():
            break
        ridge = covariance.ridge
        covariance = covariance._replace(ridge=torch.where(factor.failed, 100 * ridge, ridge))
    return _solve_factored(factor, y.shape[-1], x.shape[-1])


def coefficients(
    x: Tensor, y: Tensor, mask: Tensor, covariance: Covariance, degree: int
) -> tuple[Tensor, Tensor, Tensor]:
    """For y (b, n, 1), only the weights, the tail, and the deviance n log σ² + log det K (b,)."""
    if found := fused("solve", x.device, x, y[..., 0], mask, covariance, degree):
        weights, tail, deviance = found
        return weights.unsqueeze(2), tail.unsqueeze(2), deviance

    def of_chunk(
        x: Tensor, y: Tensor, mask: Tensor, shape: Tensor, ridge: Tensor
    ) -> tuple[Tensor, ...]:
        solution = solve(x, y, mask, covariance._replace(shape=shape, ridge=ridge), degree)
        return solution.weights, solution.tail, solution.deviance

    data = x, y, mask, covariance.shape, covariance.ridge
    weights, tail, deviance = in_chunks(of_chunk, *data, bytes_each=scratch_bytes(x))
    return weights, tail, deviance


def _solve_factored(factor: Factor, outputs: int, dim: int) -> Solution:
    """Finish a solve, given L and L⁻¹ [P, y]."""
    terms = factor.whitened.shape[-1] - outputs
    whitened_basis, whitened_y = factor.whitened.split([terms, outputs], -1)
    normal, moments = (whitened_basis.mT @ factor.whitened).split([terms, outputs], -1)
    diagonal = normal.diagonal(dim1=1, dim2=2)
    diagonal[:, 1:].add_(TAIL_RIDGE * diagonal.amax(1, keepdim=True))
    tail_factor = torch.linalg.cholesky_ex(normal).L
    tail = solve_triangular(tail_factor, moments, upper=False)
    tail = solve_triangular(tail_factor.mT, tail, upper=True)
    residual = whitened_y - whitened_basis @ tail
    weights = solve_triangular(factor.lower.mT, residual, upper=True)
    tail = torch.nn.functional.pad(tail, (0, 0, 0, 1 + dim - terms))
    return Solution(weights, tail, residual, tail_factor, factor)


def tail_values(tail: Tensor, x: Tensor) -> Tensor:
    """(..., 1 + d, k), (..., m, d) -> (..., m, k)."""
    return tail[..., :1, :] + x @ tail[..., 1:, :]
