import pickle
import sys

import numpy as np
import optuna
import pymoo.problems
import pytest
import scipy.optimize
import torch
from botorch import acquisition, fit_gpytorch_mll, models, test_functions
from botorch.optim import optimize_acqf
from botorch.test_functions.synthetic import ConstrainedGramacy
from gpytorch.mlls import ExactMarginalLogLikelihood

import saea_torch as st
from support.methods import BOX, bowl, gain


@pytest.fixture
def kriging():
    x = torch.from_numpy(np.random.default_rng(0).random((25, 2)))
    return st.surrogates.Kriging(0.3).fit(x, -(x - 0.3).square().sum(1))


def test_the_joint_posterior_extends_the_marginal_one(kriging):
    x = torch.tensor([[[1.5, 0.2], [1.5, 0.2001], [-3, 4]]], dtype=torch.float64)
    posterior = st.integrations.KrigingModel(kriging).posterior(x)
    torch.testing.assert_close(
        (posterior.mean[..., 0], posterior.variance[..., 0]), kriging.predict(x)
    )
    covariance = posterior.distribution.covariance_matrix[0]
    assert covariance[0, 1] / covariance[0, 0] == pytest.approx(1, abs=1e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("kind", "q"),
    [(acquisition.LogExpectedImprovement, 1), (acquisition.qLogExpectedImprovement, 2)],
)
def test_botorch_optimises_acquisitions_on_our_kriging(kriging, kind, q):
    torch.manual_seed(0)
    cube = torch.tensor([[0.0, 0], [1, 1]], dtype=torch.float64)
    promise = kind(st.integrations.KrigingModel(kriging), best_f=-0.01)
    x, _ = optimize_acqf(promise, cube, q, num_restarts=2, raw_samples=64)
    assert (x - 0.3).norm(dim=1).min() < 0.05


@pytest.mark.filterwarnings("ignore")
def test_botorch_prescreens_for_gsga():
    sizes = []

    def upper_bound(x, y):
        sizes.append(len(x))
        model = models.SingleTaskGP(x, y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return acquisition.UpperConfidenceBound(model, beta=0.1)

    method = st.algorithms.GSGA(
        population=20, evaluated=3, local_search=False, acquisition=upper_bound
    )
    result = st.minimize(bowl, BOX, method, max_evals=32, seed=0)
    assert len(sizes) >= 4
    assert gain(result) > 10


@pytest.mark.parametrize(
    ("problem", "best"),
    [
        (test_functions.Branin(), 0.397887),
        (test_functions.Branin(negate=True), -0.397887),
        (ConstrainedGramacy(), 0.5998),
        (pymoo.problems.get_problem("g6"), -6961.81),
        (pymoo.problems.get_problem("sphere", n_var=3), 0),
    ],
)
def test_foreign_problems(problem, best):
    assert st.minimize(problem, max_evals=120, seed=0).fun == pytest.approx(
        best, rel=1e-2, abs=1e-6
    )


def test_a_pymoo_problem_with_two_objectives_and_constraints():
    problem = pymoo.problems.get_problem("bnh")
    result = st.minimize(problem, method="nsga2", max_evals=150, seed=0)
    values, constraints = problem.evaluate(result.x)
    np.testing.assert_allclose(result.fun, values)
    assert (constraints <= 0).all()


def test_as_a_scipy_method():
    result = scipy.optimize.minimize(
        lambda x, centre: np.sum((x - centre) ** 2),
        [4, 4],
        args=(1.5,),
        method=st.scipy_method,
        bounds=scipy.optimize.Bounds(-5, 5),
        options={"max_evals": 40, "seed": 0},
    )
    assert (result.nfev, result.history.x[0].tolist()) == (40, [4, 4])
    np.testing.assert_allclose(result.x, 1.5, atol=1e-4)


@pytest.mark.parametrize("jobs", [1, 3])
def test_as_an_optuna_sampler(jobs):
    def objective(trial):
        x = trial.suggest_float("x", -5, 5)
        if trial.number % 7 == 3:
            raise RuntimeError("the solver broke")
        rate, count = (
            trial.suggest_float("rate", 1e-6, 1, log=True),
            trial.suggest_int("n", 0, 40, step=4),
        )
        trial.suggest_categorical("colour", ["red", "blue"])
        return -((x - 1) ** 2) - (np.log10(rate) + 4) ** 2 - (count / 4 - 3) ** 2

    study = optuna.create_study(
        direction="maximize", sampler=st.integrations.OptunaSampler(60, seed=0)
    )
    study.optimize(objective, n_trials=50, n_jobs=jobs, catch=RuntimeError)
    study.sampler = pickle.loads(pickle.dumps(study.sampler))
    study.optimize(objective, n_trials=40, n_jobs=jobs, catch=RuntimeError)
    assert study.best_value > -1e-3
    assert study.best_params["n"] == 12


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.delitem(sys.modules, "optuna")
    monkeypatch.setattr(sys, "path", [])
    with pytest.raises(ImportError, match="pip install optuna"):
        _ = st.integrations.OptunaSampler
