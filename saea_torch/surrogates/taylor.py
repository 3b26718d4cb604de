"""Quadratics by regression, written as Gaussian processes so that a few points are enough.

Points are scored by how well the ones before them predict them, which `likelihood` gives for free.

Shapes: r regions, m candidate fits of each, n points from far to near, d variables, k outputs.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from saea_torch.surrogates import likelihood

# Prior variances, against 1 for an entry of the Hessian.
_TREND = 1e6  # of the constant, the gradient and the spheres in `fit_quadratics`
_FREE = 1e3  # of the constant and the gradient in `fit_gradients`
_CUBIC = 0.03  # of third-order terms, which would otherwise bend the fit at the centre
_JITTER = 1e-13
_TINY = 1e-200


class Quadratics(NamedTuple):
    """f(z) ≈ f(0) + gradient · z + zᵀ hessian z / 2."""

    gradient: Tensor  # (r, d)
    hessian: Tensor  # (r, d, d)
    error: Tensor  # (r,): of predicting each of the nearest points from the further ones
    choice: Tensor  # (r,): the candidate that was kept


def fit_quadratics(
    z: Tensor,
    axes: Tensor,
    reach: Tensor,
    y: Tensor,
    log_slopes: Tensor,
    mask: Tensor,
    variances: Tensor,
    noises: Tensor,
) -> Quadratics:
    """The candidate fit, and the warp of y, that best predict the nearest third of the points.

    Args:
        z: (r, n, d), of a typical length of 1. Padding is 0, and comes first.
        axes: (r, d, d): z @ axes is the step in the variables, along which curvature is likelier.
        reach: (r, d): the squared length in z of a unit step in each variable.
        y: (r, n, k): the values under k warps, with the logs (r, n, k) of the warps' slopes.
        mask: (r, n): 0 for padding.
        variances: (r, m, 2): of any curvature, and of that along a variable.
        noises: (r, m, n).
    """
    dim = z.shape[2]
    products = z @ z.mT
    steps_squared = (z @ axes).square()
    spheres = torch.stack([z.square(), steps_squared], 3).sum(2) / 2
    sizes = _mean_of_the_last(spheres, mask, 2 * dim) + _TINY
    trend = torch.cat([z, mask.unsqueeze(2), spheres / sizes], 2)
    squares = steps_squared * reach.unsqueeze(1)
    terms = [trend @ trend.mT, (_CUBIC * products + 1) * products * products, squares @ squares.mT]
    free = _TREND * variances.amax(2, keepdim=True).clamp_min(1)
    on_diagonal = variances[..., 1:] * _diagonal_variance(z, squares, mask)
    weights = torch.cat([free, variances[..., :1], on_diagonal], 2)
    kernels = (weights @ torch.stack(terms, 1).flatten(2)).unflatten(2, products.shape[1:])

    fits = _Fits.factorise(kernels, noises, mask, y)
    is_scored = mask.flip(1).cumsum(1).flip(1) <= mask.sum(1, keepdim=True) / 3 + 1
    shares = is_scored * mask / (is_scored * mask).sum(1, keepdim=True)
    deviances = fits.deviances(shares) - 2 * shares.unsqueeze(1) @ log_slopes
    best = deviances.nan_to_num(torch.inf).flatten(1).argmin(1)
    choice = best // y.shape[2]
    warp = (best % y.shape[2]).view(-1, 1, 1)
    dual, errors = (part.take_along_dim(warp, 2) for part in fits.solution(choice))

    free, anywhere, diagonal = weights.take_along_dim(choice.view(-1, 1, 1), 1).split(1, 2)
    round_part, plain_part = (free * (dual.mT @ spheres) / sizes.square()).split(1, 2)
    along_axes = 2 * diagonal * reach.unsqueeze(1) * (dual.mT @ squares) + plain_part
    hessian = 2 * anywhere * (z * dual).mT @ z + axes * along_axes @ axes.mT
    hessian.diagonal(dim1=1, dim2=2).add_(round_part[:, 0])
    error = _mean_of_the_last(errors.square(), mask, dim).sqrt()
    return Quadratics((free * dual.mT @ z)[:, 0], hessian, error[:, 0, 0], choice)


def fit_gradients(z: Tensor, y: Tensor, noises: Tensor) -> Tensor:
    """(k, d): the slopes at 0 of y (n, k) at z (n, d), under the likeliest of the noises (m, n)."""
    count, dim = z.shape
    products = z @ z.mT
    squares = z.square()
    mask = torch.ones_like(z[None, :, 0])
    on_diagonal = _diagonal_variance(z[None], squares[None], mask)[0] * squares @ squares.mT
    kernel = (products + _FREE) * products + _FREE + on_diagonal
    fits = _Fits.factorise(
        kernel.repeat(1, len(noises), 1, 1), noises[None], mask, (y - y[-1])[None]
    )
    shares = mask * (mask.cumsum(1) > count - max(2 * dim, count // 2))
    choice = fits.deviances(shares / shares.sum()).mean(2).argmin(1)
    return _FREE * fits.solution(choice)[0][0].mT @ z


def _mean_of_the_last(values: Tensor, mask: Tensor, count: int) -> Tensor:
    """(r, n, k) -> (r, 1, k)."""
    shares = mask[:, None, -count:]
    return shares @ values[:, -count:] / shares.sum(2, keepdim=True)


def _diagonal_variance(z: Tensor, squares: Tensor, mask: Tensor) -> Tensor:
    """(r, 1, 1). At it, the diagonal's d terms change the values as much as all d² terms do."""
    shares = squares.square().sum(2) / (z.square().sum(2).square() + _TINY)
    return 1 / (_mean_of_the_last(shares.unsqueeze(2), mask, z.shape[1]) + _TINY)


class _Fits(NamedTuple):
    """Most candidates are only scored, so they keep L and spare its inverse."""

    lower: Tensor  # (r, m, n, n)
    whitened: Tensor  # (r, m, n, k)
    is_broken: Tensor  # (r, m)

    @classmethod
    def factorise(cls, kernels: Tensor, noises: Tensor, mask: Tensor, y: Tensor) -> "_Fits":
        """It overwrites the kernels (r, m, n, n)."""
        covariances = likelihood.add_noise_(kernels, noises, mask.unsqueeze(1), _JITTER)
        lower, is_sound = likelihood.cholesky(covariances)
        is_broken = ~is_sound | lower[..., -1, -1].isnan()
        return cls(lower, solve_triangular(lower, y.unsqueeze(1), upper=False), is_broken)

    def deviances(self, shares: Tensor) -> Tensor:
        """(r, m, k): that of one point, as a mean with those shares (r, n)."""
        shares = shares.unsqueeze(1)
        scale = likelihood.likeliest_scale(self.whitened, shares)
        deviances = likelihood.deviance(scale, self.lower.diagonal(dim1=2, dim2=3), shares)
        return deviances.masked_fill(self.is_broken.unsqueeze(2), torch.inf)

    def solution(self, choice: Tensor) -> tuple[Tensor, Tensor]:
        """The dual weights and the errors (r, n, k) of one candidate (r,) in each region."""
        regions = torch.arange(len(choice), device=choice.device, dtype=torch.int64)
        lower, whitened, is_broken = (tensor[regions, choice] for tensor in self)
        dual = solve_triangular(lower.mT, whitened, upper=True)
        errors = whitened * lower.diagonal(dim1=1, dim2=2).unsqueeze(2)
        is_broken = is_broken.view(-1, 1, 1)
        return dual.masked_fill(is_broken, 0), errors.masked_fill(is_broken, 1e100)
