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
from pymoo.core import variable
from pymoo.core.problem import ElementwiseProblem

import saea_torch as st
from saea_torch.problems.foreign import as_problem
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


def through_scipy(x0=(0, 0.5, -1), **arguments):
    options = {"maxfev": 30, "seed": 0} | arguments.pop("options", {})
    arguments = {"bounds": [(-2, 2)], "options": options} | arguments
    return scipy.optimize.minimize(bowl, x0, method=st.scipy_method, **arguments)


def test_scipys_options_and_status(capsys):
    def stop(intermediate_result):
        raise StopIteration

    result = through_scipy(options={"maxiter": 20, "disp": True})
    assert (result.x.shape, result.nfev, result.nit, result.status) == ((3,), 20, 20, 0)
    assert "budget of 20" in capsys.readouterr().out
    assert through_scipy(callback=stop).status == 99
    with pytest.raises(ValueError, match="2 pairs, but x0 has 3"):
        through_scipy(bounds=[(0, 1)] * 2)
    with pytest.raises(ValueError, match="finite bounds"):
        through_scipy(bounds=None)
    for unused in ({"tol": 1e-3}, {"jac": lambda x: x}):
        with pytest.warns(scipy.optimize.OptimizeWarning, match=next(iter(unused))):
            through_scipy(**unused)


def test_scipy_starts_from_the_nearest_allowed_point():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="not within the bounds"):
        assert through_scipy([9, 0]).history.x[0].tolist() == [2, 0]
    result = through_scipy([2, 2], constraints={"type": "ineq", "fun": lambda x: 1 - x.sum()})
    np.testing.assert_allclose([result.history.x[0], result.x], 0.5, atol=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("negate", [False, True])
def test_botorch_problems_with_two_objectives(negate):
    problem = test_functions.multi_objective.C2DTLZ2(dim=4, negate=negate)
    result = st.minimize(problem, max_evals=80, seed=0)
    assert problem.is_feasible(torch.tensor(result.x)).all()
    assert np.median(np.linalg.norm(result.fun, axis=1)) < 1.05


def test_botorchs_noise_direction_and_labels():
    assert st.minimize(test_functions.Branin(noise_std=1.0), max_evals=30).fun_error > 0
    assert st.minimize(test_functions.Cosine8(), max_evals=60, seed=0).fun > 0  # it is maximised

    class Labelled(test_functions.SyntheticTestFunction):
        dim, _bounds = 2, ((0.0, 1.0), (0.0, 2.0))
        continuous_inds, categorical_inds = [0], [1]

        def _evaluate_true(self, X):
            return X[..., 0] + (X[..., 1] != 1)

    assert as_problem(Labelled()).variables[1] == st.Choice([0, 1, 2])
    assert st.minimize(Labelled(), max_evals=25, seed=0).x.tolist() == pytest.approx(
        [0, 1], abs=1e-9
    )


@pytest.mark.filterwarnings("ignore")
def test_fantasies_equal_a_new_fit_and_serve_lookahead_acquisitions():
    torch.manual_seed(0)
    x, query = torch.rand(9, 2, dtype=torch.float64), torch.rand(4, 2, dtype=torch.float64)
    y, few = (4 * x).sin().sum(1), st.surrogates.Kriging(0.5).fit(x[:7], (4 * x[:7]).sin().sum(1))
    model, cube = st.integrations.KrigingModel(few), torch.tensor([[0.0, 0], [1, 1]]).double()
    conditioned = model.condition_on_observations(x[7:], y[7:, None])
    torch.testing.assert_close(conditioned.posterior(x).mean[:, 0], y, atol=1e-4, rtol=0)
    assert (conditioned.posterior(query).variance < model.posterior(query).variance).all()
    for promise in (
        acquisition.qKnowledgeGradient(model, num_fantasies=4),
        acquisition.qNegIntegratedPosteriorVariance(model, mc_points=query),
        acquisition.qLogNoisyExpectedImprovement(model, x[:7], cache_root=False),
        acquisition.qUpperConfidenceBound(model, beta=1),
    ):
        found, value = optimize_acqf(promise, cube, 1, 2, 8, options={"maxiter": 5})
        assert (found.shape, value.isfinite()) == ((1, 2), True)


@pytest.mark.parametrize(("kind", "top", "best"), [(int, 6, 4), (np.int32, 6, 4), (bool, 1, 1)])
def test_pymoo_gets_its_own_type(kind, top, best):
    class Lookup(ElementwiseProblem):
        def _evaluate(self, x, out):
            assert x.dtype == kind
            out["F"] = np.abs(x.astype(int) - best).sum()

    assert st.minimize(Lookup(n_var=2, xl=0, xu=top, vtype=kind), max_evals=49).fun == 0


def test_pymoos_mixed_variables_and_equalities():
    class Mixed(ElementwiseProblem):
        def _evaluate(self, x, out):
            assert (type(x["n"]), type(x["on"])) == (int, bool)
            out["F"] = (x["n"] - 3) ** 2 + (x["kind"] != "b") - x["on"] + x["size"]
            out["H"] = x["size"] - 0.25

    kinds = {"kind": variable.Choice(options=["a", "b"]), "on": variable.Binary()}
    kinds |= {"n": variable.Integer(bounds=(0, 9)), "size": variable.Real(bounds=(0, 1))}
    result = st.minimize(Mixed(vars=kinds, n_eq_constr=1), max_evals=80, seed=0)
    assert result.params == {"kind": "b", "on": True, "n": 3, "size": pytest.approx(0.25, abs=1e-4)}
