"""The CPU's fused fits against torch's, and shared factors against fresh ones."""

import gpytorch
import pytest
import torch

from saea_kernels import cpu, reference
from saea_kernels.cpu import workspaces
from saea_kernels.types import Covariance, GradientDescent, Kind
from saea_torch.search import descend
from saea_torch.search.kernel_forms import smooth_models
from saea_torch.search.local import nearest
from saea_torch.surrogates import (
    RBF,
    Ensemble,
    GaussianProcess,
    Kriging,
    Quadratic,
    gaussian_process,
)
from saea_torch.surrogates.solve import coefficients, solve

KERNELS = ["cubic", "linear", "thin-plate", "gaussian", "inverse-multiquadric"]


def data(*shape):
    x = torch.rand(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return x, (3 * x).sin().sum(-1) + x[..., 0] * x[..., -1]


def fit_all(x, y, kernel="cubic"):
    return RBF(kernel).fit_rows(x, y, torch.arange(len(x)))


def afresh(fit, *arguments):
    workspaces._idle.clear()
    return fit(*arguments)


@pytest.mark.parametrize("sizes", [(3, 1, 2), (3, 21, 5), (2, 300, 19)])
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_fused_rbf_is_the_torch_one(kernel, sizes):
    (x, y), mask = data(*sizes), (torch.arange(sizes[1]) % 7 < 6).expand(sizes[:2])
    fused, plain = RBF(kernel).fit(x, y, mask), RBF(kernel).fit(x, y.unsqueeze(-1), mask)
    torch.testing.assert_close(fused(1 - x), plain(1 - x)[..., 0], rtol=1e-6, atol=1e-6)
    torch.testing.assert_close((fused.shape, fused.detail), (plain.shape, plain.detail))


@pytest.mark.parametrize("degree", [0, 1])
def test_the_fused_solve_is_the_torch_one(degree):
    (x, y), ones = data(3, 45, 9), torch.ones(3, dtype=torch.float64)
    arguments = (
        x,
        y.unsqueeze(-1),
        torch.ones_like(y),
        Covariance(Kind.GAUSSIAN, ones, 1e-8 * ones),
        degree,
    )
    weights, tail, deviance = coefficients(*arguments)
    plain = solve(*arguments)
    torch.testing.assert_close((weights, tail), plain[:2])
    log_det = (plain.factor.lower @ plain.factor.lower.mT).logdet()
    torch.testing.assert_close(deviance, 45 * plain.variance[:, 0].log() + log_det)


@pytest.mark.parametrize("kernel", ["cubic", "inverse-multiquadric"])
def test_a_model_that_grows_or_changes_has_the_bits_of_a_rebuilt_one(kernel):
    x, y = data(270, 6)
    moved, repeated = x.clone(), x.clone()
    moved[100, 3] += 1e-9
    repeated[150] = x[20]
    steps = [(x[:n], y[:n]) for n in (3, 17, 200, 201, 208, 209, 199, 257, 270)]
    steps += [(moved, y), (moved, -y), (repeated, y), (x, y)]
    shared = [fit_all(*step, kernel).state_dict() for step in steps]
    fresh = [afresh(fit_all, *step, kernel).state_dict() for step in steps]
    torch.testing.assert_close(shared, fresh, rtol=0, atol=0)


def test_a_model_that_grows_leaves_its_first_panels_alone():
    x, y = data(200, 6)
    before = afresh(fit_all, x[:199], y[:199])
    (work,) = workspaces._idle.values()
    work.basis[:100] *= 0.5  # the damage shows only if they are used again
    assert (fit_all(x, y)(x[:199]) - before(x[:199])).abs().max() > 1e-3
    workspaces._idle.clear()


def test_a_model_that_grows_fills_the_ball_as_the_ridge_assumes():
    assert fit_all(*data(40, 30)).squares.max() == pytest.approx(1)


def test_overlapping_neighbourhoods_equal_separate_fits_on_any_threads(monkeypatch):
    x, y = data(150, 4)
    rows = nearest(torch.cat([0.5 + 0.05 * x[:9], x[:3]]), x, 90)
    together = RBF().fit_rows(x, y, rows)
    torch.testing.assert_close(together(1 - x), RBF().fit(x[rows], y[rows])(1 - x))
    monkeypatch.setattr(cpu.dispatch, "kernel_threads", lambda: 3)
    assert torch.equal(afresh(RBF().fit_rows, x, y, rows).weights, together.weights)


def test_equal_neighbourhoods_are_fitted_once_and_get_the_same_model(monkeypatch):
    def counted(kernel, count, *args, **options):
        fits.append(count)
        cpu.dispatch.for_each_model(kernel, count, *args, **options)

    x, y = data(150, 4)
    rows, owners, fits = nearest(x[:3], x, 60), torch.tensor([2, 0, 2, 1, 0, 2]), []
    monkeypatch.setattr(cpu, "for_each_model", counted)
    repeated = RBF("gaussian", epsilon=3).fit_rows(x, y, rows[owners])
    assert fits == [3]
    separate = RBF("gaussian", epsilon=3).fit(x[rows], y[rows])
    torch.testing.assert_close(repeated(1 - x), separate(1 - x)[owners])


def test_the_kept_factors_are_bounded(monkeypatch):
    monkeypatch.setattr(workspaces, "_MOST_KEPT", 3)
    monkeypatch.setattr(workspaces, "_MOST_BYTES", 10**6)
    for sizes in [(20, dim) for dim in range(1, 7)] + [(600, 3)]:
        RBF().fit(*data(*sizes))
    assert [work.points.shape for work in workspaces._idle.values()] == [
        (256, d) for d in (4, 5, 6)
    ]


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize(
    "make",
    [RBF, Kriging, Quadratic, lambda: Ensemble([GaussianProcess(), RBF("linear"), Quadratic(1.0)])],
)
def test_the_fused_descent_follows_the_models_own_gradients(make, batch):
    model, low, seeds = make().fit(*data(*batch, 40, 3)), data(3, 3)[0] / 2, torch.arange(3)
    assert smooth_models(model, low.shape) is not None
    found = descend(model, low, low + 0.5, start=low + 0.2, starts=1, iterations=3, seed=seeds)
    x, value = reference.descend(
        model.value_and_gradient, low, low + 0.5, seeds, low + 0.2, GradientDescent(1, 3)
    )
    torch.testing.assert_close(tuple(found), (x[:, 0], value[:, 0]), rtol=1e-5, atol=1e-5)


def test_the_gaussian_process_climbs_gpytorchs_likelihood():
    x, y = data(1, 20, 3)
    raw = x.new_tensor([[0.3, -0.2, 0.9, 0.5, -3]]).requires_grad_()
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=3)).double()
    kernel.base_kernel.raw_lengthscale.data, kernel.raw_outputscale.data = (
        raw.data[:, :3],
        raw.data[0, 3],
    )
    covariance = kernel(x[0]).to_dense() + (raw[0, 4].exp() + 1e-6) * torch.eye(20, dtype=x.dtype)
    logs = kernel.base_kernel.lengthscale.log()
    density = torch.distributions.MultivariateNormal(0 * y[0], covariance).log_prob(y[0])
    (4 * (logs - logs.mean()).square().sum() - 2 * density).backward()
    expected = torch.hstack(
        [kernel.base_kernel.raw_lengthscale.grad[0], kernel.raw_outputscale.grad, raw.grad[0, 4]]
    )
    ours = gaussian_process._posterior_gradient(raw.detach(), x, y, torch.ones_like(y))
    torch.testing.assert_close(ours[0], expected)
