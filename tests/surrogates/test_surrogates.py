import gpytorch
import numpy as np
import pytest
import torch
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist
from scipy.stats import norm

from saea_torch.surrogates import RBF, Ensemble, GaussianProcess, Kriging, Quadratic

MODELS = {
    "rbf": RBF,
    "gaussian": lambda: RBF("gaussian", degree=0),
    "kriging": Kriging,
    "quadratic": Quadratic,
    "gp": GaussianProcess,
    "ensemble": lambda: Ensemble([RBF("linear"), Quadratic()]),
}
every_model = pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)


def data(*shape, seed=0):
    x = np.random.default_rng(seed).uniform(-1, 2, shape)
    return torch.from_numpy(x), torch.from_numpy(np.sin(2 * x).sum(-1) + (x**2).sum(-1))


@pytest.mark.parametrize("dim", [1, 4, 50])
@pytest.mark.parametrize(
    "kernel", ["cubic", "linear", "thin_plate_spline", "gaussian", "inverse_multiquadric"]
)
def test_rbf_agrees_with_scipy(kernel, dim):
    (x, y), (q, _) = data(2, 5 * dim + 1, dim), data(2, 7, dim, seed=1)
    epsilon = 2 / dim**0.5
    ours = RBF(kernel, epsilon=epsilon).fit(x, y)(q)
    for i in range(2):
        theirs = RBFInterpolator(x[i], y[i], kernel=kernel, epsilon=epsilon, degree=1)(q[i])
        np.testing.assert_allclose(ours[i], theirs, rtol=1e-9, atol=1e-9)


def test_several_outputs_equal_separate_fits():
    (x, y), (q, _) = data(3, 30, 4), data(3, 5, 4, seed=1)
    separate = torch.stack([RBF().fit(x, y)(q), RBF().fit(x, 1e6 * y.cos())(q)], -1)
    torch.testing.assert_close(RBF().fit(x, torch.stack([y, 1e6 * y.cos()], -1))(q), separate)


def dense_kriging(x, y, q, theta):
    x, q = ((a - x.mean(0)) / x.std(0, ddof=1) for a in (x, q))
    correlation = np.exp(-theta * cdist(x, x) ** 2) + 1e-10 * np.eye(len(x))
    inverse, r = np.linalg.inv(correlation), np.exp(-theta * cdist(x, q) ** 2)
    trend, query_trend = (np.column_stack([np.ones(len(a)), a]) for a in (x, q))
    normal = trend.T @ inverse @ trend
    beta = np.linalg.solve(normal, trend.T @ inverse @ y)
    residual, u = y - trend @ beta, trend.T @ inverse @ r - query_trend.T
    sigma2 = residual @ inverse @ residual / len(x)
    share = 1 - (r * (inverse @ r)).sum(0) + (u * np.linalg.solve(normal, u)).sum(0)
    deviance = len(x) * np.log(sigma2) + np.linalg.slogdet(correlation)[1]
    return query_trend @ beta + r.T @ inverse @ residual, sigma2 * share, deviance


def test_kriging_agrees_with_a_dense_computation():
    (x, y), (q, _) = data(40, 4), data(9, 4, seed=1)
    model = Kriging(0.4).fit(x, y)
    mean, variance, _ = dense_kriging(x.numpy(), y.numpy(), q.numpy(), 0.4)
    np.testing.assert_allclose(model.predict(q), (mean, variance), rtol=1e-9)
    z = (6 - mean) / np.sqrt(variance)
    improvement = np.sqrt(variance) * (z * norm.cdf(z) + norm.pdf(z))
    np.testing.assert_allclose(model.log_expected_improvement(q, 6.0).exp(), improvement, rtol=1e-6)
    assert model.log_expected_improvement(q, -1e6).isfinite().all()


def test_kriging_finds_the_likeliest_theta():
    x, y = (a.numpy() for a in data(60, 3))
    thetas = np.geomspace(0.01, 20, 200)
    best = thetas[np.argmin([dense_kriging(x, y, x, theta)[2] for theta in thetas])]
    assert Kriging().fit(x, y).theta.item() == pytest.approx(best, rel=0.1)


def test_gaussian_process_agrees_with_gpytorch_and_finds_the_relevant_variable():
    (x, _), (q, _) = data(50, 3), data(6, 3, seed=1)
    y = (3 * x[:, 0]).sin()
    model = GaussianProcess(steps=30).fit(x, y)
    assert model.length_scales.argmin() == 0
    kernel = gpytorch.kernels.RBFKernel(ard_num_dims=3).double()
    kernel.lengthscale = model.length_scales
    with torch.no_grad():
        inverse = (kernel(x).to_dense() + model.noise * torch.eye(50)).inverse()
        mean = (inverse @ y).sum() / inverse.sum()
        expected = mean + kernel(q, x).to_dense() @ inverse @ (y - mean)
    torch.testing.assert_close(model(q), expected, rtol=1e-6, atol=1e-6)


def test_quadratic_recovers_a_quadratic_and_the_ensemble_trusts_it():
    def f(x):
        return 3 * x[:, 0] * x[:, 1] - x[:, 2] ** 2 + x[:, 0] + 5

    (x, _), (q, _) = data(60, 3), data(6, 3, seed=1)
    for model in (Quadratic(), Ensemble([RBF("linear"), Quadratic()])):
        torch.testing.assert_close(model.fit(x, f(x))(q), f(q), rtol=1e-5, atol=1e-5)


@every_model
def test_a_padded_batch_equals_separate_fits(make):
    (x, y), (q, _) = data(2, 2, 40, 3), data(2, 2, 5, 3, seed=1)
    mask = torch.arange(40) < torch.tensor([[40, 36], [38, 35]]).unsqueeze(-1)
    batch = make().fit(x.masked_fill(~mask.unsqueeze(-1), torch.nan), y, mask)(q)
    alone = make().fit(x[1, 1, :35], y[1, 1, :35])(q[1, 1])
    torch.testing.assert_close(batch[1, 1], alone, rtol=1e-5, atol=1e-5)


@every_model
def test_gradients_saving_and_casting(make):
    (x, y), (q, _) = data(2, 25, 3), data(2, 2, 3, seed=1)
    model = make().fit(x, y)
    assert torch.autograd.gradcheck(model, q.requires_grad_(), eps=1e-4, atol=1e-4)
    (gradient,) = torch.autograd.grad(model(q).sum(), q)
    torch.testing.assert_close(model.value_and_gradient(q)[1], gradient, rtol=1e-5, atol=1e-5)
    restored = make()
    restored.load_state_dict(model.state_dict())
    assert torch.equal(restored(q), model(q))
    assert restored.to(torch.float32)(q.float()).dtype == torch.float32


@every_model
def test_degenerate_models_stay_finite_and_spoil_no_others(make):
    (x, y), (q, _) = data(6, 30, 4), data(6, 5, 4, seed=1)
    x[1, 1:10] = x[1, :1] + 1e-13 * x[1, 1:10]  # nearly coincident, with different values
    x[2] = x[2, :, :1]  # on a line
    x[3] = x[3, 0].clone()  # one point
    y[4] = 7.0
    x[5, :, 2] = 0.3
    predictions = make().fit(x, y)(q)
    assert predictions.isfinite().all()
    torch.testing.assert_close(predictions[4], torch.full_like(predictions[4], 7.0))
    torch.testing.assert_close(predictions[0], make().fit(x[0], y[0])(q[0]), rtol=1e-5, atol=1e-5)


def test_misuse_is_named():
    x, y = data(10, 3)
    with pytest.raises(RuntimeError, match="fit"):
        RBF()(x)
    with pytest.raises(ValueError, match=r"\(9,\)"):
        RBF().fit(x, y[:9])
    with pytest.raises(ValueError, match=r"\(10, 2\)"):
        RBF().fit(x, y)(x[:, :2])
    with pytest.raises(ValueError, match="finite"):
        RBF().fit(x, y / 0)
    with pytest.raises(ValueError, match="Did you mean 'cubic'"):
        RBF("cubik")
