"""Every process gives a distribution, and ours and BoTorch's stand in for each other."""

import gpytorch
import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.models import SingleTaskGP

import saea_torch as st
from saea_torch.algorithms import DESO, ESPSO, GSGA, BiSSAHA
from saea_torch.integrations import BoTorchModel
from saea_torch.surrogates import (
    RBF,
    FromBoTorch,
    GaussianProcess,
    Kriging,
    MaternProcess,
    SharedProcess,
)

X = torch.tensor(np.random.default_rng(0).uniform(-2, 3, (2, 30, 3)))
Y = 40 * X.sin().sum(2)
PROCESSES = [Kriging, MaternProcess, GaussianProcess, lambda: FromBoTorch(SingleTaskGP)]


@pytest.mark.parametrize("kind", PROCESSES)
def test_predictive_is_a_normal_that_covers_the_truth_and_agrees_with_botorchs_view(kind):
    model, query = kind().fit(X[:, :24], Y[:, :24]), X[:, 24:]
    normal = model.predictive(query)
    torch.testing.assert_close(normal.mean, model(query))
    assert 0.2 < ((normal.mean - Y[:, 24:]) / normal.stddev).abs().median() < 3
    posterior = BoTorchModel(model).posterior(query.expand(4, -1, -1, -1))
    torch.testing.assert_close(posterior.variance[3, ..., 0], normal.variance, rtol=1e-4, atol=1e-6)


def test_the_gaussian_processs_deviation_is_gpytorchs_with_padding():
    mask = torch.arange(30).expand(2, -1) < 24
    model, kernel = GaussianProcess().fit(X, Y, mask), gpytorch.kernels.RBFKernel().double()
    joint = kernel.forward(*[X[0] / model.length_scales[0] * kernel.lengthscale] * 2).detach()
    gain = torch.linalg.solve(joint[:24, :24] + model.noise[0] * torch.eye(24), joint[:24, 24:])
    shares = model.predictive(X[:, 24:]).variance[0] / (1 - (joint[24:, :24] @ gain).diagonal())
    torch.testing.assert_close(shares, shares[:1].expand(6))


@pytest.mark.parametrize("kind", [*PROCESSES, RBF])
def test_any_of_ours_serves_botorchs_acquisitions(kind):
    model, x = BoTorchModel(kind().fit(X[0], Y[0])), X[1, :5, None].clone().requires_grad_()
    exact = LogExpectedImprovement(model, Y[0].min())(x)
    torch.testing.assert_close(
        qLogExpectedImprovement(model, Y[0].min())(x), exact, rtol=0.05, atol=0.05
    )
    assert torch.autograd.grad(exact.sum(), x)[0].abs().sum() > 0


def test_a_shared_process_is_a_model_of_many_outputs():
    shared = SharedProcess().fit(X[0], X[0].sin())
    posterior = BoTorchModel(shared).posterior(X[1].view(5, 6, 3), output_indices=[0, 2])
    expected = shared.predictive(X[1]).variance.view(5, 6, 3)[..., [0, 2]]
    torch.testing.assert_close(posterior.variance, expected, rtol=1e-4, atol=1e-8)


class Counted(st.surrogates.Quadratic):
    fits = 0

    def fit(self, x, y):
        Counted.fits += 1
        return super().fit(x, y)


METHODS = [
    lambda **swap: GSGA(population=10, swarm_iterations=5, **swap),
    lambda **swap: ESPSO(population=8, swarm_iterations=5, global_iterations=5, **swap),
    lambda **swap: DESO(design=16, population=200, **swap),
    lambda **swap: BiSSAHA(design=16, iterations=5, **swap),
]


@pytest.mark.parametrize("place", ["local_surrogate", "global_surrogate"])
@pytest.mark.parametrize("method", METHODS)
def test_each_papers_surrogates_can_be_swapped_in_a_batch(method, place):
    Counted.fits, problem = 0, st.problems.get("ellipsoid", 2, shift=1)
    results = st.minimize_many(
        problem, None, method(**{place: Counted()}), runs=2, max_evals=60, seed=0
    )
    assert Counted.fits and max(result.fun for result in results) < 0.05


@pytest.mark.parametrize("method", METHODS)
def test_a_botorch_model_works_within_each_and_draws_nothing_global(method):
    gp, before = FromBoTorch(SingleTaskGP, steps=3), torch.get_rng_state()
    method = method(local_surrogate=gp, global_surrogate=gp)
    result = st.minimize(
        st.problems.get("ellipsoid", 2, shift=1), None, method, max_evals=24, seed=0
    )
    assert result.fun < result.history.y[:8].min() and torch.equal(before, torch.get_rng_state())


def test_a_surrogate_that_would_be_ignored_is_refused():
    with pytest.raises(ValueError, match="turn off"):
        DESO(strategy="local", global_surrogate="gp")


class Blind(torch.nn.Module):
    def fit(self, x, y):
        return self

    def forward(self, x):
        return x.sum(-1) * torch.nan


@pytest.mark.parametrize("place", ["local_surrogate", "global_surrogate"])
@pytest.mark.parametrize("method", METHODS)
def test_a_surrogate_that_predicts_only_nan_stops_the_run_and_loses_nothing(method, place):
    with pytest.raises(ValueError, match="Blind predicts no finite number") as caught:
        st.minimize(
            lambda x: x @ x, [(-1, 2)] * 2, method(**{place: Blind()}), max_evals=80, seed=0
        )
    assert caught.value.result.nfev >= 8
