"""The one linear solve behind every surrogate: K λ + P c = y with Pᵀ λ = 0.

K is positive definite and P is a constant or linear basis, so two Cholesky factorisations do it.
That is faster than an LU of the saddle system, which is also unreliable in batches on the CPU.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

import saea_kernels
from saea_kernels.types import Covariance, Factor

SPACING = 1e-5  # relative to the data's radius; closer points cannot be told apart by the solve
_TAIL_RIDGE = 1e-11
_RETRIES = 8


class Solution(NamedTuple):
    weights: Tensor  # (b, n, k): λ
    tail: Tensor  # (b, 1 + d, k): the constant, then the slopes (zero for degree 0)
    residual: Tensor  # (b, n, k): L⁻¹ (y - P c)
    tail_factor: Tensor  # (b, terms, terms): the Cholesky factor of Pᵀ K⁻¹ P
    factor: Factor


def basis(x: Tensor, degree: int) -> Tensor:
    ones = torch.ones_like(x[..., :1])
    return torch.cat([ones, x], -1) if degree else ones


def scratch_bytes(x: Tensor) -> int:
    """What a solve needs for each model of x (b, n, d)."""
    count, dim = x.shape[-2:]
    matrices = 1 if x.device.type == "cpu" else 5
    return 8 * count * (matrices * count + 3 * dim)


def solve(x: Tensor, y: Tensor, mask: Tensor, covariance: Covariance, degree: int) -> Solution:
    """Solve for x (b, n, d) and y (b, n, k). A model that is singular gets a larger ridge."""
    rhs = torch.cat([basis(x, degree), y], -1)
    for _ in range(_RETRIES):
        factor = saea_kernels.factorise(x, mask, rhs, covariance)
        if not factor.failed.any():
            break
        ridge = covariance.ridge
        covariance = covariance._replace(ridge=torch.where(factor.failed, 100 * ridge, ridge))
    return solve_factored(factor, y.shape[-1], x.shape[-1])


def solve_factored(factor: Factor, outputs: int, dim: int) -> Solution:
    """Finish a solve, given L and L⁻¹ [P, y]."""
    terms = factor.whitened.shape[-1] - outputs
    whitened_basis, whitened_y = factor.whitened.split([terms, outputs], -1)
    normal, moments = (whitened_basis.mT @ factor.whitened).split([terms, outputs], -1)
    # Points that span fewer than d dimensions leave slopes open; the ridge sets those to zero.
    diagonal = normal.diagonal(dim1=1, dim2=2)
    diagonal[:, 1:].add_(_TAIL_RIDGE * diagonal.amax(1, keepdim=True))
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
