"""A local quadratic that changes a given Hessian as little as the data allow.

This is Powell's least-change model, written as a Gaussian process so that it can also smooth.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular

from saea_torch.surrogates.warps import warped

# Prior variances, against 1 for a change of the Hessian.
_TREND = 1e6  # the constant, the gradient, a sphere, and the multiple of the old Hessian
_FREE = 1e3  # the constant and the gradient, in `fit_taylors`
_CUBIC = 0.03  # third-order terms, which would otherwise bend the fit at the centre
_TINY = 1e-200


class Taylor(NamedTuple):
    """f(centre + step) ≈ f(centre) + gradient · step + stepᵀ hessian step / 2."""

    gradient: Tensor  # (d,)
    hessian: Tensor  # (d, d)
    error: Tensor  # (): of predicting each of the nearest points from the further ones
    choice: Tensor  # (1,): the candidate fit that was kept

    def change(self, steps: Tensor) -> Tensor:
        return ((steps @ self.hessian / 2 + self.gradient) * steps).sum(-1)


class Taylors(NamedTuple):
    """k quadratics on the host, with their Hessians left as sums over the n points."""

    constant: np.ndarray  # (k,)
    gradient: np.ndarray  # (k, d)
    diagonal: np.ndarray  # (k, d)
    points: np.ndarray  # (n, d)
    dual: np.ndarray  # (k, n)
    errors: np.ndarray  # (k,)

    def take(self, outputs: np.ndarray) -> "Taylors":
        return self._replace(**{k: v[outputs] for k, v in self._asdict().items() if k != "points"})

    def values(self, z: np.ndarray) -> np.ndarray:
        """(..., d) -> (..., k)."""
        bend = z**2 @ self.diagonal.T + (z @ self.points.T) ** 2 @ self.dual.T
        return self.constant + z @ self.gradient.T + bend

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        if not z.any():
            return self.gradient
        return self.gradient + 2 * (self.diagonal * z + self.dual * (self.points @ z) @ self.points)

    def hessian(self, weights: np.ndarray) -> np.ndarray:
        """Of the sum of the quadratics, with these weights (k,)."""
        dense = self.points.T * (weights @ self.dual) @ self.points
        return 2 * (dense + np.diag(weights @ self.diagonal))


def far_to_near(lengths: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The shortest `count` of the lengths and their rows, in the order that the fits need."""
    lengths, rows = lengths.topk(min(count, len(lengths)), largest=False)
    return lengths.flip(0), rows.flip(0)


def fit_taylor(
    steps: Tensor, y: Tensor, prior: Tensor, metric: Tensor, variances: Tensor, noises: Tensor
) -> Taylor:
    """Fit steps (n, d), ordered from far to near, and a warp of their values y (n,).

    The Hessian is a multiple of `prior` and of the identity, plus a change that is small as seen
    through `metric` (d, d), which maps a typical step to length 1. Each of m candidate fits has
    `variances` (m, 2) for any change and for a change on the diagonal, and `noises` (m, n).
    The fit and the warp that best predict the nearest points are kept.
    """
    z, reach, dim = steps @ metric, metric.square().sum(1), len(prior)
    squares = steps.square() * reach
    products, cheaper = z @ z.mT, _diagonal_variance(z, squares)
    bowls = torch.stack([steps @ prior * steps, steps.square()], 2).sum(1) / 2  # (n, 2)
    sizes = bowls[-2 * dim :].abs().mean(0) + _TINY
    trend = torch.column_stack([z, torch.ones_like(y), bowls / sizes])
    terms = [trend @ trend.mT, (_CUBIC * products + 1) * products * products, squares @ squares.mT]
    free = _TREND * variances.amax(1, keepdim=True).clamp_min(1)
    weights = torch.cat([free, variances[:, :1], cheaper * variances[:, 1:]], 1)
    kernels = torch.tensordot(weights, torch.stack(terms), 1)

    rises, scored = y - y.min(), len(y) // 3 + 1
    targets, log_slopes = warped(rises, rises[-2 * dim :].median())
    fits = _Fits.of(kernels, noises, targets - bowls[:, :1])
    deviances = fits.deviances(scored) - 2 * log_slopes[-scored:].mean(0)
    best = deviances.nan_to_num(torch.inf).flatten().argmin(0, keepdim=True)
    choice, warp = best // targets.shape[1], best % targets.shape[1]
    dual, errors = fits.solution(choice, dim)

    dual, back = dual[:, warp][:, 0], z @ metric.mT
    free, anywhere, diagonal = weights[choice][0]
    more_prior, sphere = free * (dual @ bowls) / sizes / sizes
    hessian = prior * (1 + more_prior) + 2 * anywhere * (back.mT * dual) @ back
    hessian += (2 * diagonal * reach * (dual @ squares) + sphere).diag()
    return Taylor(free * dual @ back, hessian, errors[warp][0], choice)


def fit_taylors(z: Tensor, y: Tensor, noises: Tensor) -> tuple[Taylors, Callable[[Tensor], Tensor]]:
    """The same for y (n, k) from one factorisation, with no prior or warp.

    Also gives the function from any steps (p, d) to the standard deviations (p, k) there.
    """
    dim, cheaper = z.shape[1], _diagonal_variance(z, z.square())

    def kernel(a: Tensor, b: Tensor) -> Tensor:
        products = a @ b.mT
        return ((products + _FREE) * products + _FREE).addmm_(cheaper * a.square(), b.square().mT)

    fits = _Fits.of(kernel(z, z), noises, y - y[-1])
    choice = fits.deviances(max(2 * dim, len(z) // 2)).mean(1).argmin(0, keepdim=True)
    dual, errors = fits.solution(choice, dim)

    def doubt(steps: Tensor) -> Tensor:
        lower, scales = fits.lower[choice][0], fits.whitened[choice][0].square().mean(0)
        known = solve_triangular(lower, kernel(z, steps), upper=False).square().sum(0)
        return (kernel(steps, steps).diagonal() - known).clamp_min(0).outer(scales).sqrt()

    constant, gradient = y[-1] + _FREE * dual.sum(0), _FREE * dual.mT @ z
    tensors = (constant, gradient, cheaper * dual.mT @ z.square(), z, dual.mT, errors)
    return Taylors(*(tensor.cpu().numpy() for tensor in tensors)), doubt


def _diagonal_variance(z: Tensor, squares: Tensor) -> Tensor:
    """At this variance, the diagonal's d terms change the values as much as all d² terms do."""
    shares = squares.square().sum(1) / (z.square().sum(1).square() + _TINY)
    return 1 / (shares.mean() + _TINY)


class _Fits(NamedTuple):
    """m Gaussian processes on the same n points, each with k outputs."""

    lower: Tensor  # (m, n, n): L, the Cholesky factor
    whitened: Tensor  # (m, n, k): row i is point i's error given those before it, over L[i, i]
    broken: Tensor  # (m,)

    @classmethod
    def of(cls, kernels: Tensor, noises: Tensor, y: Tensor) -> "_Fits":
        jitter = 1e-13 * kernels.diagonal(dim1=-2, dim2=-1)
        # The matrices are symmetric, and transposed they are already in LAPACK's order.
        lower, info = torch.linalg.cholesky_ex((noises + jitter).diag_embed().add_(kernels).mT)
        return cls(
            lower, solve_triangular(lower, y, upper=False), (info != 0) | lower[..., -1, -1].isnan()
        )

    def deviances(self, last: int) -> Tensor:
        """-2 log likelihood (m, k) of each of the last points, at the best overall scale."""
        scales = self.whitened[:, -last:].square().mean(1).add(1e-300).log()
        deviations = self.lower.diagonal(dim1=1, dim2=2)[:, -last:].log().mean(1, keepdim=True)
        return (scales + 2 * deviations).masked_fill(self.broken.unsqueeze(1), torch.inf)

    def solution(self, choice: Tensor, last: int) -> tuple[Tensor, Tensor]:
        """One fit's dual weights (n, k), and its errors (k,) at the last points."""
        lower, whitened, broken = (tensor[choice][0] for tensor in self)
        dual = solve_triangular(lower.mT, whitened, upper=True)
        errors = (whitened * lower.diagonal().unsqueeze(1))[-last:].square().mean(0).sqrt()
        return dual.masked_fill(broken, 0), errors.masked_fill(broken, 1e100)
