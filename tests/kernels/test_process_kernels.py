"""The fused Matérn kernels against torch, which test_process.py holds against GPyTorch."""

import numpy as np
import pytest
import torch

from saea_kernels import cpu
from saea_torch.surrogates import gaussian_process
from saea_torch.surrogates.covariance import polynomials
from saea_torch.surrogates.process import Prior, with_gradient


def kernels_of(backend):
    if backend == "numba":
        return cpu, "cpu"
    return pytest.importorskip(
        "saea_kernels.cuda.processes"
    ), "cuda" * torch.cuda.is_available() or "cpu"


def case(models, count, dim, outputs):
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(models, count + 37, dim, generator=generator, dtype=torch.float64) - 0.5
    y = (x.sum(2, keepdim=True) * torch.arange(1, outputs + 1)).sin()[:, :count]
    logs = Prior.usual(dim, x.new_ones(models)).mean + x.flatten(1)[:, : dim + 4]
    mask = torch.ones_like(y[..., 0])
    mask[0, 1::3] = 0
    return (logs, polynomials(x[:, :count]), y, mask), x[:, count:]


@pytest.mark.parametrize("backend", ["numba", "triton"])
@pytest.mark.parametrize("sizes", [(2, 3, 1, 1), (3, 16, 5, 2), (2, 41, 9, 1), (37, 100, 20, 3)])
def test_the_likelihood_its_gradient_and_the_prediction_follow_torch(backend, sizes):
    (kernels, device), limit = kernels_of(backend), (2, 64, 3, 3)
    data, x = case(*(sizes if backend == "numba" else map(min, sizes, limit)))
    processes, slope = with_gradient(*data)
    mean, variance = processes.predict(x)
    found = kernels.deviance(*(t.to(device) for t in data))
    found += kernels.posterior(*(t.to(device) for t in (*processes[:5], polynomials(x))))
    expected = processes.deviance().mean(1), slope, mean, (variance / processes.scale)[..., 0]
    torch.testing.assert_close([t.cpu() for t in found], list(expected), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("sizes", [(2, 3, 1, 1), (37, 41, 9, 3)])
def test_the_means_alone_follow_torch(sizes):
    data, x = case(*sizes)
    gp, _ = with_gradient(*data)
    torch.testing.assert_close(cpu.posterior_mean(*gp.means, polynomials(x)), gp.predict(x)[0])


def test_a_model_that_breaks_down_harms_no_other():
    data, _ = case(40, 20, 2, 1)
    expected = cpu.deviance(*data)[1]
    data[0][0] = torch.nan
    found = cpu.deviance(*data)[1]
    assert not found[0].any() and torch.equal(found[1:], expected[1:])


@pytest.mark.parametrize(("count", "dim"), [(2, 1), (17, 3), (64, 10), (70, 37)])
def test_the_gaussian_kernel_has_the_slopes_of_torch(count, dim):
    rng = np.random.default_rng(count)
    z, y = map(torch.from_numpy, (rng.normal(size=(40, count, dim)), rng.normal(size=(40, count))))
    mask = torch.from_numpy(1.0 * (rng.uniform(size=(40, count)) < 0.8))
    mask[:, 0], y[3], z[5] = 1, 0, 100 * z[5]
    data = z / dim**0.5, y * mask, mask, torch.from_numpy(rng.uniform(0.01, 2, (40, 2)))
    torch.testing.assert_close(cpu.gaussian_slopes(*data), gaussian_process.slopes(*data))
