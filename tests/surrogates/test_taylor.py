import numpy as np
import pytest
import torch
from scipy import special

from saea_torch.algorithms.portfolio.models.gaussian import box_cox_warps
from saea_torch.surrogates.taylor import fit_quadratics
from support.tensors import rotated_hessian


def fitted(steps, y, padding=0):
    z, y, mask = (
        torch.tensor(np.concatenate([0 * array[:padding], array]))[None]
        for array in (steps, y[:, None], np.ones(len(y)))
    )
    one, noises = torch.ones_like(z[:, 0]), 0 * mask[:, None] + 1e-8
    bowls = fit_quadratics(z, one.diag_embed(), one, y, 0 * y, mask, one[:, None, :2], noises)
    return bowls.gradient[0].numpy(), bowls.hessian[0].numpy()


def test_warps_are_box_cox_transforms_and_report_their_slopes():
    rises = np.linspace(0, 30, 3001)
    values, log_slopes = box_cox_warps(rises, 2)
    np.testing.assert_allclose(values[:, 1], 2 * special.boxcox1p(rises / 2, 0.5))
    slopes = np.gradient(values, rises, axis=0)
    np.testing.assert_allclose(slopes[1:-1], np.exp(log_slopes[1:-1]), rtol=1e-4)


@pytest.mark.parametrize("padding", [0, 9])
def test_the_fit_recovers_a_quadratic(padding):
    rng, hessian = np.random.default_rng(0), rotated_hessian(5, 100)
    steps, gradient = rng.normal(size=(40, 5)) / 2, rng.normal(size=5)
    found = fitted(steps, 7 + steps @ gradient + (steps @ hessian * steps).sum(1) / 2, padding)
    np.testing.assert_allclose(found[0], gradient, atol=0.2)
    np.testing.assert_allclose(found[1], hessian, atol=1)  # 1% of the largest curvature


def test_a_sphere_takes_few_more_points_than_a_plane():
    steps = np.random.default_rng(0).normal(size=(40, 30)) / 5
    gradient, hessian = fitted(steps, ((steps - 0.3) ** 2).sum(1))
    np.testing.assert_allclose(np.linalg.solve(hessian, -gradient), 0.3, atol=0.01)
