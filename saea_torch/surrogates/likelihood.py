"""The likelihood of a batch of Gaussian processes, whatever their kernel.

Shapes: b models, n training points, p query points, d variables, k outputs.

    mask        (b, n)      1 for a training point, and 0 for padding
    covariance  (b, n, n)   K = L Lᵀ, with its noise. Each output's is K times its own scale.
    root        (b, n, n)   L⁻¹
    pivots      (b, n)      Lᵢᵢ: the deviation of point i, given the points before it
    whitened    (b, n, k)   L⁻¹ y: the errors of those predictions, over the pivots
    dual        (b, n, k)   α = K⁻¹ y: the weights of the posterior mean
    scale       (b, 1, k)   σ², the signal variance
    deviance    (b, k)      -2 log likelihood, less a constant

The formulas are those of Rasmussen and Williams (2006), chapters 2 and 5.
"""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from saea_kernels.types import JITTER


def add_noise_(covariance: Tensor, noise: Tensor, mask: Tensor, jitter: float = JITTER) -> Tensor:
    """In place. The noise is (b, n) or (b, 1). Padding becomes independent, with variance 1."""
    covariance.mul_(mask.unsqueeze(-2)).mul_(mask.unsqueeze(-1))
    covariance.diagonal(dim1=-2, dim2=-1).mul_(1 + jitter).add_(noise * mask + (1 - mask))
    return covariance


def cholesky(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """L, and which of the matrices (b,) are positive definite."""
    lower, info = torch.linalg.cholesky_ex(covariance.mT)  # transposed, it is in LAPACK's order
    return lower, info == 0


def inverse_root(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """As `cholesky`, with L⁻¹. A model that breaks down gets a tiny one, and predicts nothing."""
    lower, is_sound = cholesky(covariance)
    root = solve_triangular(lower, torch.ones_like(lower[0, 0]).diag(), upper=False)
    root.nan_to_num_(0, 0, 0).mul_(is_sound.view(-1, 1, 1))
    root.diagonal(dim1=1, dim2=2).clamp_min_(1e-8)
    return root, is_sound


def likeliest_scale(whitened: Tensor, weights: Tensor) -> Tensor:
    """σ² = yᵀ K⁻¹ y / n. The weights (b, n) are the mask, or say how much each point counts."""
    weights = weights.unsqueeze(-1)
    squares = (whitened.square() * weights).sum(-2, keepdim=True)
    return squares / weights.sum(-2, keepdim=True) + 1e-200


def deviance(scale: Tensor, pivots: Tensor, weights: Tensor) -> Tensor:
    """n log σ² + log det K, at the `likeliest_scale` under the same weights."""
    log_determinant = 2 * (pivots.log() * weights).sum(-1, keepdim=True)
    return weights.sum(-1, keepdim=True) * scale.squeeze(-2).log() + log_determinant


def deviance_by_covariance(root: Tensor, dual: Tensor) -> Tensor:
    """W = K⁻¹ - α αᵀ, the gradient in K. That in a hyperparameter θ is Σᵢⱼ Wᵢⱼ ∂Kᵢⱼ/∂θ.

    For the mean deviance of k outputs at their likeliest scales, give α / √(k σ²).
    """
    return (root.mT @ root).baddbmm_(dual, dual.mT, alpha=-1)


def weighted_squared_gaps(weights: Tensor, x: Tensor) -> Tensor:
    """(b, d): Σᵢⱼ wᵢⱼ (xᵢ - xⱼ)² for symmetric weights (b, n, n), with no (n, n, d) tensor."""
    totals = weights.sum(2, keepdim=True)
    return -2 * (weights @ x).addcmul_(totals, x, value=-1).mul_(x).sum(1)
