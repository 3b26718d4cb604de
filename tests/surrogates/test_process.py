import gpytorch
import pytest
import torch

from saea_torch.surrogates.process import Embedded, Prior, Processes, with_gradient


@pytest.fixture
def data():
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(2, 30, 3, generator=generator, dtype=torch.float64) - 0.5
    y = torch.stack([(4 * x[..., 0]).sin() + x[..., 1] ** 2, x.prod(-1)], -1)
    logs = Prior.usual(3, x.new_ones(2)).mean + x.flatten(1)[:, :7]
    return logs, x, y, x.new_ones(2, 30)


def gpytorch_covariance(logs, x):
    matern = gpytorch.kernels.MaternKernel(2.5, ard_num_dims=3).double()
    curves = Embedded.of(logs[None], x[None]).curves[0]
    return matern.forward(*[x * logs[:3].exp() * matern.lengthscale] * 2) + curves @ curves.T + 1


def test_the_likelihood_and_its_gradient_are_gpytorchs(data):
    logs, x, y, mask = data
    mask[1, 20:] = 0
    processes, slope = with_gradient(*data)
    own = logs[1].clone().requires_grad_()
    covariance = gpytorch_covariance(own, x[1, :20]) + own[-1].exp() * torch.eye(20)
    scaled = processes.scale[1, 0].view(2, 1, 1) * covariance
    normal = gpytorch.distributions.MultivariateNormal(x.new_zeros(2, 20), scaled)
    deviances = -2 * normal.log_prob(y[1, :20].T) - 20 * (1 + x.new_tensor(2 * torch.pi).log())
    torch.testing.assert_close(processes.deviance()[1], deviances.detach())
    torch.testing.assert_close(slope[1], torch.autograd.grad(deviances.mean(), own)[0])


def test_predictions_are_the_conditional_distribution(data):
    logs, x, y, mask = data
    processes = Processes.fit(logs, x[:, :25], y[:, :25], mask[:, :25])
    mean, variance = processes.predict(x[:, 25:])
    joint = gpytorch_covariance(logs[0], x[0]).detach()
    gain = torch.linalg.solve(joint[:25, :25] + logs[0, -1].exp() * torch.eye(25), joint[:25, 25:])
    left = (joint[25:, 25:] - joint[25:, :25] @ gain).diagonal()
    torch.testing.assert_close(mean[0], gain.T @ y[0, :25])
    torch.testing.assert_close(variance[0], left[:, None] * processes.scale[0])


def test_an_extended_factor_equals_a_new_fit(data):
    logs, x, y, mask = data
    first = Processes.fit(logs, x[:, :22], y[:, :22], mask[:, :22])
    extended, whole = first.extended(x[:, 22:], y[:, 22:]), Processes.fit(*data)
    torch.testing.assert_close(extended.root, whole.root, atol=1e-6, rtol=1e-5)
    torch.testing.assert_close(extended.dual, whole.dual, atol=1e-6, rtol=1e-5)
