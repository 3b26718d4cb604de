"""A local quadratic that changes a given Hessian as little as the data allow.

This is Powell's least-change model, written as a Gaussian process so that it can also smooth.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular

# Prior variances, against 1 for a change of the Hessian.
_FREE = 1e3  # the constant and the gradient
_RESCALING = 10.0  # the multiple of the old Hessian
_TINY = 1e-200


class Taylor(NamedTuple):
    """f(centre + step) ≈ f(centre) + gradient · step + stepᵀ hessian step / 2."""

    gradient: Tensor  # (d,)
    hessian: Tensor  # (d, d)
    error: Tensor  # (): of predicting each of the nearest points from the further ones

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
        bend = self.diagonal @ z**2 + self.dual @ (self.points @ z) ** 2
        return self.constant + self.gradient @ z + bend

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        return self.gradient + 2 * (self.diagonal * z + self.dual * (self.points @ z) @ self.points)


def fit_taylor(steps: Tensor, y: Tensor, prior: Tensor, metric: Tensor, noises: Tensor) -> Taylor:
    """Fit steps (n, d), ordered from far to near, and their values y (n,).

    The Hessian is a multiple of `prior`, plus a change that is small as seen through `metric`
    (d, d), which maps a typical step to length 1. Changes on the diagonal come cheaper. Each row
    of `noises` (m, n) gives one fit, and the one that best predicts the nearest points is kept.
    """
    z, reach = steps @ metric, metric.square().sum(1)
    squares = steps.square() * reach
    kernel, cheaper = _quadratic_kernel(z, squares)
    bowl = (steps @ prior * steps).sum(1) / 2
    bowl_size = bowl[-2 * len(prior) :].abs().mean() + _TINY
    kernel.addr_(bowl / bowl_size, bowl / bowl_size, alpha=_RESCALING)
    dual, error = _best_fit(kernel, noises, (y - y[-1] - bowl).unsqueeze(1), len(prior))
    dual, back = dual[:, 0], z @ metric.mT
    hessian = prior * (1 + _RESCALING * (dual @ bowl) / bowl_size / bowl_size)
    hessian += 2 * (back.mT * dual) @ back + (2 * cheaper * reach * (dual @ squares)).diag()
    return Taylor(_FREE * dual @ back, hessian, error[0])


def fit_taylors(z: Tensor, y: Tensor, noises: Tensor) -> Taylors:
    """The same for y (n, k), with no prior, from one factorisation. z ends in the centre."""
    kernel, cheaper = _quadratic_kernel(z, z.square())
    dual, errors = _best_fit(kernel, noises, y - y[-1], z.shape[1])
    tensors = (y[-1], _FREE * dual.mT @ z, cheaper * dual.mT @ z.square(), z, dual.mT, errors)
    return Taylors(*(tensor.cpu().numpy() for tensor in tensors))


def _quadratic_kernel(z: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    products = z @ z.mT
    diagonal_share = squares.square().sum(1) / (products.diagonal().square() + _TINY)
    cheaper = 1 / (diagonal_share.mean() + _TINY)
    return ((products + _FREE) * products + _FREE).addmm_(cheaper * squares, squares.mT), cheaper


def _best_fit(kernel: Tensor, noises: Tensor, y: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The dual weights (n, k) and the errors (k,), for y (n, k)."""
    lower, info = torch.linalg.cholesky_ex(
        kernel + (noises + 1e-13 * kernel.diagonal()).diag_embed()
    )
    whitened = solve_triangular(lower, y, upper=False)
    # Row i of L⁻¹ y is the error of predicting point i from those before it, over L's diagonal.
    scores, deviations = whitened[:, -2 * dim :], lower.diagonal(dim1=1, dim2=2)[:, -2 * dim :]
    deviance = scores.square().mean(1).add(1e-300).log().mean(1) + 2 * deviations.log().mean(1)
    best = deviance.where(info == 0, torch.inf).argmin(0, keepdim=True)
    dual = solve_triangular(lower[best].mT, whitened[best], upper=True)[0]
    errors = (scores * deviations.unsqueeze(2))[best, -dim:].square().mean((0, 1)).sqrt()
    return dual.where(info[best] == 0, 0.0), errors.where(info[best] == 0, 1e100)
