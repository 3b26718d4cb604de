"""A local quadratic that changes a given Hessian as little as the data allow.

This is Powell's least-change model, written as a Gaussian process so that it can also smooth.
"""

from typing import NamedTuple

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


def fit_taylor(steps: Tensor, y: Tensor, prior: Tensor, metric: Tensor, noises: Tensor) -> Taylor:
    """Fit steps (n, d), ordered from far to near, and their values y (n,).

    The Hessian is a multiple of `prior`, plus a change that is small as seen through `metric`
    (d, d), which maps a typical step to length 1. Changes on the diagonal come cheaper. Each row
    of `noises` (m, n) gives one fit, and the one that best predicts the nearest points is kept.
    """
    dim, z, reach = steps.shape[1], steps @ metric, metric.square().sum(1)
    products, squares = z @ z.mT, steps.square() * reach
    cheaper = 1 / (squares.square().sum(1) / (products.diagonal().square() + _TINY)).mean().add(
        _TINY
    )
    bowl = (steps @ prior * steps).sum(1) / 2
    bowl_size = bowl[-2 * dim :].abs().mean() + _TINY
    kernel = (products + _FREE) * products + _FREE
    kernel.addmm_(cheaper * squares, squares.mT)
    kernel.addr_(bowl / bowl_size, bowl / bowl_size, alpha=_RESCALING)

    dual, error = _best_fit(kernel, noises, y - y[-1] - bowl, dim)
    back = z @ metric.mT
    hessian = prior * (1 + _RESCALING * (dual @ bowl) / bowl_size / bowl_size)
    hessian += 2 * (back.mT * dual) @ back + (2 * cheaper * reach * (dual @ squares)).diag()
    return Taylor(_FREE * dual @ back, hessian, error)


def _best_fit(kernel: Tensor, noises: Tensor, y: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    lower, info = torch.linalg.cholesky_ex(
        kernel + (noises + 1e-13 * kernel.diagonal()).diag_embed()
    )
    whitened = solve_triangular(lower, y.unsqueeze(1), upper=False)
    # Row i of L⁻¹ y is the error of predicting point i from those before it, over L's diagonal.
    scores, deviations = whitened[:, -2 * dim :, 0], lower.diagonal(dim1=1, dim2=2)[:, -2 * dim :]
    deviance = scores.square().mean(1).add(1e-300).log() + 2 * deviations.log().mean(1)
    best = deviance.where(info == 0, torch.inf).argmin(0, keepdim=True)
    dual = solve_triangular(lower[best].mT, whitened[best], upper=True)[0, :, 0]
    error = (scores * deviations)[best, -dim:].square().mean().sqrt()
    return dual.where(info[best] == 0, 0.0), error.where(info[best][0] == 0, torch.inf)
