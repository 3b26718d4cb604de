import numpy as np
import torch
from scipy import special

from saea_torch.surrogates.taylor import fit_taylor
from saea_torch.surrogates.warps import warped
from support.tensors import rotated_hessian


def fitted(steps, y):
    steps, y = torch.tensor(steps), torch.tensor(y)
    identity = torch.eye(steps.shape[1], dtype=torch.float64)
    return fit_taylor(steps, y, 0 * identity, identity, y.new_ones(1, 2), 0 * y[None] + 1e-8)


def test_warps_are_box_cox_transforms_and_report_their_slopes():
    rises = torch.linspace(0, 30, 50, dtype=torch.float64).requires_grad_()
    values, log_slopes = warped(rises, rises.new_tensor(2))
    expected = 2 * special.boxcox1p(rises.detach().numpy() / 2, 0.5)
    np.testing.assert_allclose(values[:, 1].detach(), expected)
    for column, log_slope in zip(values.mT, log_slopes.mT, strict=True):
        (slope,) = torch.autograd.grad(column.sum(), rises, retain_graph=True)
        # Some warps are scaled by the last rise.
        torch.testing.assert_close(slope[:-1], log_slope[:-1].exp())


def test_the_fit_recovers_a_quadratic():
    rng, hessian = np.random.default_rng(0), rotated_hessian(5, 100)
    steps, gradient = rng.normal(size=(40, 5)) / 2, rng.normal(size=5)
    model = fitted(steps, 7 + steps @ gradient + (steps @ hessian * steps).sum(1) / 2)
    np.testing.assert_allclose(model.gradient, gradient, atol=0.2)
    np.testing.assert_allclose(model.hessian, hessian, atol=1)  # 1% of the largest curvature


def test_a_sphere_takes_few_more_points_than_a_plane():
    steps = np.random.default_rng(0).normal(size=(40, 30)) / 5
    model = fitted(steps, ((steps - 0.3) ** 2).sum(1))
    np.testing.assert_allclose(torch.linalg.solve(model.hessian, -model.gradient), 0.3, atol=0.01)
