"""The local search's process, whose derivatives are written by hand, against finite differences."""

import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime

from saea_torch.algorithms.portfolio.models.outputs import WarpedModels
from saea_torch.surrogates.local_process import LocalProcess
from support.tensors import rotated_hessian

X = np.vstack([np.random.default_rng(0).normal(size=(29, 3)) / 2, np.zeros(3)])
Y = np.column_stack([np.sin(X).sum(1), np.exp(3 * X[:, 0] - X.prod(1))])
METRIC, LOGS = rotated_hessian(3, 5) / 3, np.array([0.5, 0, -1, -1, 1, -8, -7])


def batch(array, padding=0):
    return torch.tensor(np.concatenate([0 * array[:padding], array]))[None]


def process(logs=LOGS, metric=METRIC, padding=0):
    return LocalProcess(batch(X, padding), batch(np.ones(30), padding), batch(metric), batch(logs))


def test_the_deviance_has_the_gradient_that_it_claims():
    weight = process()._diagonal / np.exp(LOGS[3])

    def deviance(numbers):
        logs, scales = numbers[:7].copy(), np.exp(numbers[7:])
        metric = METRIC * np.outer(scales, scales)
        logs[3] += float((weight * np.exp(LOGS[3]) / process(LOGS, metric)._diagonal).log())
        root = process(logs, metric).root[0].numpy()  # with the diagonal term's weight held fixed
        return 30 * np.log(np.square(root @ Y[:, 0]).sum()) - 2 * np.log(root.diagonal()).sum()

    fit = process()
    ours = torch.cat(fit.deviance_gradient(fit.root @ batch(Y[:, :1]), torch.ones(1, 1, 1)), 1)[0]
    theirs = approx_fprime(np.append(LOGS, np.zeros(3)), deviance, 1e-6)
    np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("padding", [0, 7])
def test_the_models_slopes_and_curvature_are_those_of_their_values(padding):
    models = WarpedModels(process(padding=padding), batch(Y, padding), is_exact=True)
    unpadded = WarpedModels(process(), batch(Y), is_exact=True)
    step, weights = np.array([0.2, -0.1, 0.3]), np.array([0.7, -0.2])
    values = lambda s: unpadded.values(batch(s[None]))[0, 0].numpy()
    slopes = lambda s: weights @ models.expansion(batch(s)).slopes[0].T.numpy()
    expansion = models.expansion(batch(step))
    np.testing.assert_allclose(values(0 * step), Y[-1], atol=1e-12)
    np.testing.assert_allclose(expansion.slopes[0].T, approx_fprime(step, values, 1e-7), atol=1e-4)
    hessian = expansion.hessian(batch(weights))[0]
    np.testing.assert_allclose(hessian, approx_fprime(step, slopes, 1e-7), atol=1e-4)


def test_awaited_points_count_in_the_gradients_covariance_as_known_ones_do():
    known = LocalProcess(batch(X[4:]), batch(np.ones(26)), batch(METRIC), batch(LOGS))
    here = batch(np.array([[0.1, 0.2, 0]]))
    theirs = process().gradient_covariance(here, here)
    awaited = torch.cat([batch(X[:4]), here], 1)
    torch.testing.assert_close(known.gradient_covariance(here, awaited), theirs)
    assert (torch.linalg.eigvalsh(theirs) > 0).all()
