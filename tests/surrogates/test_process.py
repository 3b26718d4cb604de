import math

import gpytorch
import pytest
import torch

from saea_torch.search.acquisition import LogEI
from saea_torch.surrogates import MaternProcess, SharedProcess
from saea_torch.surrogates.covariance import polynomials
from saea_torch.surrogates.kriging import log_expected_improvement
from saea_torch.surrogates.process import BatchedGP, Prior, with_gradient


@pytest.fixture
def data():
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(2, 30, 3, generator=generator, dtype=torch.float64) - 0.5
    y = torch.stack([(4 * x[..., 0]).sin() + x[..., 1] ** 2, x.prod(-1)], -1)
    logs = Prior.usual(3, x.new_ones(2)).mean + x.flatten(1)[:, :7]
    return logs, x, y, x.new_ones(2, 30)


def gpytorch_covariance(logs, x):
    matern = gpytorch.kernels.MaternKernel(2.5, ard_num_dims=3).double()
    curves = polynomials(x) * (logs[3:6, None] / 2 + logs[:3]).exp().flatten()
    return matern.forward(*[x * logs[:3].exp() * matern.lengthscale] * 2) + curves @ curves.T + 1


def test_the_likelihood_and_its_gradient_are_gpytorchs(data):
    logs, x, y, mask = data
    mask[1, 20:] = 0
    processes, slope = with_gradient(logs, polynomials(x), y, mask)
    own = logs[1].clone().requires_grad_()
    covariance = gpytorch_covariance(own, x[1, :20]) + own[-1].exp() * torch.eye(20)
    scaled = processes.scale[1, 0].view(2, 1, 1) * covariance
    normal = gpytorch.distributions.MultivariateNormal(x.new_zeros(2, 20), scaled)
    deviances = -2 * normal.log_prob(y[1, :20].T) - 20 * (1 + x.new_tensor(2 * torch.pi).log())
    torch.testing.assert_close(processes.deviance()[1], deviances.detach())
    torch.testing.assert_close(slope[1], torch.autograd.grad(deviances.mean(), own)[0])


def test_predictions_are_the_conditional_distribution(data):
    logs, x, y, mask = data
    processes = BatchedGP.fit(logs, x[:, :25], y[:, :25], mask[:, :25])
    mean, variance = processes.predict(x[:, 25:])
    joint = gpytorch_covariance(logs[0], x[0]).detach()
    gain = torch.linalg.solve(joint[:25, :25] + logs[0, -1].exp() * torch.eye(25), joint[:25, 25:])
    left = (joint[25:, 25:] - joint[25:, :25] @ gain).diagonal()
    torch.testing.assert_close(mean[0], gain.T @ y[0, :25])
    torch.testing.assert_close(variance[0], left[:, None] * processes.scale[0])


def test_an_extended_factor_equals_a_new_fit(data):
    logs, x, y, mask = data
    first = BatchedGP.fit(logs, x[:, :22], y[:, :22], mask[:, :22])
    extended, whole = first.extend(x[:, 22:], y[:, 22:]), BatchedGP.fit(*data)
    torch.testing.assert_close(extended.root, whole.root, atol=1e-6, rtol=1e-5)
    torch.testing.assert_close(extended.means.dual, whole.means.dual, atol=1e-6, rtol=1e-5)


def test_the_acquisition_is_botorchs_and_climbs_its_gradient(data):
    processes, x = BatchedGP.fit(*data), (data[1][:, :5] + 0.4).requires_grad_()
    best = data[2][:, :1, 0]
    mean, variance = (t[..., 0] for t in processes.predict(x))
    theirs = log_expected_improvement(mean, variance, best)
    score, slope = LogEI(processes, best)(x.detach())
    is_capped = (best - mean) / variance.sqrt() > 20
    shift = math.log(2 * math.pi) / 2
    torch.testing.assert_close((score - shift)[~is_capped], theirs.detach()[~is_capped])
    cosines = torch.cosine_similarity(slope, torch.autograd.grad(theirs.sum(), x)[0], -1)
    assert cosines.min() > 1 - 1e-6


def few_matter(x):
    return torch.sin(3 * x[..., 0]) + 4 * x[..., 1] ** 2


def samples(*shape):
    return torch.rand(
        *shape, dtype=torch.float64, generator=torch.Generator().manual_seed(shape[-2])
    )


def test_the_public_process_finds_the_variables_that_matter_and_knows_its_errors():
    x, query = samples(2, 3, 50, 20), samples(200, 20)
    model = MaternProcess().fit(x, few_matter(x))
    mean, deviation = model.predict(query)
    assert (model.length_scales.argsort()[..., :2].sort().values == torch.arange(2)).all()
    assert (mean - few_matter(query)).abs().mean() < 0.02
    assert ((mean - few_matter(query)).abs() < 3 * deviation).double().mean() > 0.9
    torch.testing.assert_close(model(query.expand(4, 2, 3, -1, -1))[3], mean)


def test_the_public_process_is_extended_refitted_and_saved():
    x, more = samples(2, 12, 4), samples(2, 30, 4)
    model = MaternProcess().fit(x, few_matter(x))
    before = (model(more) - few_matter(more)).abs().mean()
    model.extend(more, few_matter(more))
    assert (model(more) - few_matter(more)).abs().mean() < before / 3
    lengths = model.length_scales
    assert (model.refit(more, few_matter(more)).length_scales != lengths).all()
    copy = MaternProcess()
    copy.load_state_dict(model.state_dict())
    torch.testing.assert_close(copy.predict(x), model.predict(x))
    with pytest.raises(ValueError, match="each of"):
        model.extend(more[0], few_matter(more[0]))


def test_a_shared_process_of_many_outputs_is_gpytorchs_conditional(data):
    x, query = data[1][0, :25], data[1][0, 25:]
    y = (x @ torch.linspace(-3, 3, 1500).double().view(3, 500).sin()).cos()
    model = SharedProcess().fit(x, y)
    joint = gpytorch_covariance(model.logs, model._scale(data[1][0])).detach()
    noisy = joint[:25, :25] + model.logs[-1].exp() * torch.eye(25)
    gain, centred = torch.linalg.solve(noisy, joint[:25, 25:]), y - y.mean(0)
    scale = (centred * torch.linalg.solve(noisy, centred)).mean(0)
    left = (joint[25:, 25:] - joint[25:, :25] @ gain).diagonal()
    mean, deviation = model.predict(query)
    torch.testing.assert_close(mean, y.mean(0) + gain.T @ centred)
    torch.testing.assert_close(deviation, (left[:, None] * scale).sqrt(), rtol=1e-4, atol=1e-7)
