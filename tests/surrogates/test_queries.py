"""A large query is cut into chunks, and gets what each point gets alone."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from saea_torch.surrogates import queries
from support.tensors import F64, S

MODELS = {
    "rbf": S.RBF,
    "kriging": S.Kriging,
    "gp": S.GaussianProcess,
    "quadratic": S.Quadratic,
    "ensemble": lambda: S.Ensemble([S.RBF(), S.Quadratic()]),
    "matern": lambda: S.MaternProcess(steps=1),
    "shared": lambda: S.SharedProcess(steps=1),
}


def rand(*shape):
    return torch.rand(*shape, dtype=F64, generator=torch.Generator().manual_seed(sum(shape)))


def fitted(name, batch, count=20):
    x = rand(*batch, count, 3)
    y = (3 * x).sin().sum(-1, keepdim=True)
    return MODELS[name]().fit(x, (y * rand(20)).cos() if name == "shared" else y[..., 0])


def predictions(model, x):
    found = [model(x)]
    if hasattr(model, "predictive"):
        found += [(normal := model.predictive(x)).mean, normal.stddev]
    if found[0].ndim < x.ndim:
        found += model.value_and_gradient(x)
    return found


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("models", "query"), [((), (11,)), ((), (11, 1)), ((2,), (11,)), ((2, 1), (4, 2, 3, 2))]
)
def test_chunks_change_no_prediction(name, models, query, monkeypatch):
    model, x = fitted(name, models), rand(*query, 3)
    expected = predictions(model, x)
    monkeypatch.setattr(queries, "_CPU_ENTRIES", 0)
    monkeypatch.setattr(queries, "_FEWEST_POINTS", 3)
    torch.testing.assert_close(predictions(model, x), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["rbf", "matern"])
def test_models_that_share_a_query_each_give_their_own_gradient(name):
    model, x, step = fitted(name, (2,)), rand(5, 3), 1e-5 * torch.eye(3, dtype=F64)
    differences = torch.stack([model(x + h) - model(x - h) for h in step], -1) / 2e-5
    torch.testing.assert_close(model.value_and_gradient(x)[1], differences, rtol=0, atol=1e-4)


class Largest(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), options=None):
        found = function(*args, **options or {})
        sizes = [t.numel() for t in tree_leaves(found) if getattr(t, "dtype", None) == F64]
        self.entries = max([self.entries, *sizes])
        return found


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("query", [(4000,), (4000, 1)])
def test_no_tensor_pairs_every_query_with_every_training_point(name, query):
    model, x = fitted(name, (), count=100), rand(*query, 3)
    with Largest() as largest:
        getattr(model, "predictive", model)(x)
        model(x)
    assert largest.entries < 4000 * 100 / 2


@pytest.mark.parametrize("name", ["rbf", "gp", "matern"])
def test_chunks_work_under_torch_func(name, monkeypatch):
    model, x = fitted(name, ()), rand(2, 7, 3)
    expected = model.value_and_gradient(x)[1]
    monkeypatch.setattr(queries, "_CPU_ENTRIES", 0)
    monkeypatch.setattr(queries, "_FEWEST_POINTS", 3)
    found = torch.func.vmap(torch.func.grad(lambda x: model(x).sum()))(x)
    torch.testing.assert_close(found, expected)
