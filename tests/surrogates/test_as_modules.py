import copy

import pytest
import torch

import saea_torch as st
from support.tensors import F64, S


def rand(*shape, seed=0):
    return torch.rand(*shape, dtype=F64, generator=torch.Generator().manual_seed(seed))


def bowl(x):
    return (x - 0.3).square().sum(-1)


def run_model(name="ellipsoid"):
    result = st.minimize(st.problems.get(name, 3, shift=1), method="de", max_evals=30, seed=0)
    return result.surrogate(), torch.tensor(result.history.x)


def test_matern_pairs_each_query_with_its_own_model():
    x, query = rand(3, 1, 20, 2), rand(3, 2, 5, 2, seed=1)
    y = bowl(x) + 10 * torch.arange(3.0).view(3, 1, 1) * x[..., 0]
    alone = [S.MaternProcess().fit(x[i, 0], y[i, 0])(query[i]) for i in range(3)]
    gap = (S.MaternProcess().fit(x, y)(query) - torch.stack(alone)).abs().max()
    assert gap < 1e-2  # as for RBF, Kriging, GaussianProcess, Quadratic and Ensemble


def test_the_state_dict_of_a_runs_model_holds_the_model():
    (saved, x), (other, _) = run_model(), run_model("ackley")
    other.load_state_dict(saved.state_dict())
    assert torch.allclose(other(x), saved(x)), f"state_dict is {saved.state_dict()}"


def test_float_keeps_a_model_accurate():
    problem = st.problems.get("ellipsoid", 10, shift=1)
    history = st.minimize(problem, method="gsga", max_evals=200, seed=0).history
    x, y = torch.tensor(history.x), torch.tensor(history.y)
    model = S.RBF("gaussian").fit(x, y)
    gap = (copy.deepcopy(model).float()(x.float()) - model(x)).abs().max()
    assert gap < 0.01 * y.std()


def test_a_torch_trained_surrogate_can_be_fitted_inside_a_method():
    trained = []

    class Line(S.Surrogate):
        def fit(self, x, y, mask=None):
            self.w = torch.nn.Parameter(x.new_zeros(*x.shape[:-2], x.shape[-1], 1))
            (self(x) - y).square().mean().backward()
            torch.optim.SGD([self.w], 1e-3).step()
            trained.append(bool(self.w.any()))
            return self

        def forward(self, x):
            return (x @ self.w)[..., 0]

    method = st.algorithms.GSSOMA(population=6, warm_up=1, surrogates=[Line()])
    result = st.minimize(st.problems.get("ellipsoid", 3), None, method, max_evals=40, seed=0)
    assert result.nfev == 40 and set(trained) == {True}


def test_a_runs_model_works_under_torch_func():
    model, x = run_model()
    torch.testing.assert_close(torch.func.vmap(model)(x), model(x))
    point, steps = x.mean(0), 1e-3 * torch.eye(3, dtype=F64)
    differences = (model(point + steps) - model(point - steps)) / 2e-3
    torch.testing.assert_close(torch.func.grad(model)(point), differences, atol=1e-3, rtol=1e-3)


def test_a_state_of_another_kernel_is_refused():
    x = rand(9, 2)
    with pytest.raises(RuntimeError, match="gaussian kernel"):
        S.RBF("cubic").load_state_dict(S.RBF("gaussian").fit(x, bowl(x)).state_dict())
