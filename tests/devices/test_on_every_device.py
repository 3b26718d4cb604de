"""One set of tests for the CPU, the simulated device, and CUDA where there is one."""

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint

import saea_torch as st
from support.methods import BOX, SMALL, bowl, every_method, gain, objectives_of, run

S = st.surrogates
TIMES = np.linspace(0, 2, 12)
LAW = {"size": (1, 4), "rate": (0.2, 2)}
SURROGATES = {
    "cubic": S.RBF,
    "gaussian": lambda: S.RBF("gaussian", epsilon=1.5),
    "quadratic": S.Quadratic,
    "kriging": S.Kriging,
    "gaussian process": lambda: S.GaussianProcess(steps=5),
    "matern": lambda: S.MaternProcess(steps=3),
    "shared": lambda: S.SharedProcess(steps=3),
    "ensemble": lambda: S.Ensemble([S.RBF(), S.Quadratic()]),
}


def decay(p, run=None):
    size, rate = (np.asarray(p[name])[..., None] for name in LAW)
    return {"curve": size * np.exp(-rate * TIMES)}


MEASURED = decay({"size": 2.5, "rate": 0.7})["curve"]


def sometimes_failing(x):
    return np.nan if x[0] < -3 else bowl(x)


def skip_without_moocore(method):
    if objectives_of(method) > 1:
        pytest.importorskip("moocore")


def assert_modelled_on(device, result):
    """It ran there, and got as far as points that the method itself chose."""
    assert (result.device, result.success) == (str(device), True)
    assert set(result.history.source) - {"design", "fallback"}


@every_method
def test_each_method_runs_and_resumes(method, device):
    skip_without_moocore(method)
    budget = {"deso": 15, "bis-saha": 16}.get(method, 26)
    options = {"device": device, "checkpoint": "run.db"}
    first = run(method, sometimes_failing, max_evals=13, **options)
    result = run(method, sometimes_failing, max_evals=budget, **options)
    assert_modelled_on(device, result)
    assert result.nfev == budget
    np.testing.assert_array_equal(result.history.x[:13], first.history.x)


@pytest.mark.parametrize("device", ["cuda"], indirect=True)  # test_convergence.py has the CPU
@every_method
def test_each_method_converges(method, device, tf32):
    skip_without_moocore(method)
    assert gain(run(method, max_evals=150, device=device)) > 2


@pytest.mark.parametrize("method", ["triad", "gsga"])
def test_a_resumed_run_equals_an_unbroken_one(method, device):
    def stop(intermediate_result):
        return intermediate_result.nfev == 13

    options = {"device": device, "max_evals": 18}
    run(method, **options, checkpoint="run.db", callback=stop)
    resumed = run(method, **options, checkpoint="run.db")
    np.testing.assert_array_equal(resumed.history.x, run(method, **options).history.x)


@pytest.mark.parametrize("method", ["triad", "gsga", "nsga2"])
def test_constraints_and_whole_numbers(method, device):
    skip_without_moocore(method)
    result = run(
        method,
        lambda x: (bowl(x), [x[0] - 0.5]),
        n_constraints=1,
        constraints=LinearConstraint([1, 1, 0], ub=1.5),
        integrality=[0, 0, 1],
        max_evals=20,
        device=device,
    )
    assert_modelled_on(device, result)
    x = result.history.x
    assert (x[:, :2].sum(1) <= 1.5 + 1e-9).all() and (x[:, 2] % 1 == 0).all()
    assert (np.atleast_2d(result.x)[:, 0] <= 0.5).all()


def test_a_formula(device):
    result = st.minimize(
        lambda p: {"miss": decay(p)["curve"] - MEASURED},
        LAW,
        named=True,
        formulas={"worst": "max(abs(miss))"},
        outputs={"worst": "minimize"},
        max_evals=12,
        seed=0,
        device=device,
    )
    assert_modelled_on(device, result)
    np.testing.assert_allclose(result.x, [2.5, 0.7], atol=0.1)


def test_a_fit(device):
    outputs = {"curve": st.Fit(MEASURED)}
    result = st.minimize(
        decay, LAW, named=True, outputs=outputs, max_evals=12, seed=0, device=device
    )
    assert_modelled_on(device, result)
    np.testing.assert_allclose(result.x, [2.5, 0.7], atol=0.1)


def test_noise(device):
    rng = np.random.default_rng(0)

    def noisy(x):
        return bowl(x) + rng.normal(0, 0.1)

    result = st.minimize(noisy, BOX[:2], noisy=True, max_evals=30, seed=0, device=device)
    assert_modelled_on(device, result)
    assert bowl(result.x) < 1 and result.fun_error > 0


def test_a_coarse_model(device):
    coarse = {"coarse": lambda x: 0.9 * bowl(x) + 1, "coarse_cost": 0.2}
    result = st.minimize(bowl, BOX[:2], **coarse, max_evals=12, seed=0, device=device)
    assert_modelled_on(device, result)
    assert len(result.coarse_history) and result.fun == bowl(result.x) < 1


def test_an_objective_of_tensors_gets_them_there(device):
    def fun(x):
        assert (x.device, x.dtype) == (device, torch.float64)
        return (x - 1.3).square().sum(1)

    options = {"tensors": True, "vectorized": True, "max_evals": 22, "seed": 0}
    result = st.minimize(fun, BOX, SMALL["gsga"], **options, device=device)
    assert_modelled_on(device, result)
    assert result.fun == pytest.approx(bowl(result.x))


def test_many_runs_as_one_batch(device):
    def fun(x, run):
        assert x.device == run.device == device
        return (x - run.unsqueeze(1)).square().sum(1)

    options = {"runs": 3, "tensors": True, "max_evals": 22, "seed": 0}
    results = st.minimize_many(fun, BOX, SMALL["gsga"], **options, device=device)
    for number, result in enumerate(results):
        assert_modelled_on(device, result)
        assert result.fun == pytest.approx(np.sum((result.x - number) ** 2))


def test_many_fits(device):
    per_run = [{"outputs": {"curve": st.Fit(share * MEASURED)}} for share in (1, 0.8)]
    options = {"named": True, "per_run": per_run, "max_evals": 16, "seed": 0}
    results = st.minimize_many(decay, LAW, "auto", runs=2, **options, device=device)
    assert [result.device for result in results] == 2 * [str(device)]
    np.testing.assert_allclose([r.x for r in results], [[2.5, 0.7], [2, 0.7]], atol=0.1)


def sample(device):
    """Two training sets, and queries among their points."""
    x = torch.as_tensor(np.random.default_rng(0).random((2, 30, 2)), device=device)
    return x[:, :25], (3 * x[:, :25]).sin().sum(2), 0.25 + x[:, 25:] / 2


def predictions(surrogate, device):
    x, y, queries = sample(device)
    mask = torch.ones_like(y, dtype=torch.bool).tril(22)  # of 23 points and of 24
    found = surrogate().fit(x, y, mask)(queries)
    assert found.device == device
    return found.cpu()


@pytest.mark.parametrize("name", SURROGATES)
def test_each_surrogate_predicts_the_truth_and_what_it_does_on_the_cpu(name, device):
    cpu, found = torch.device("cpu"), predictions(SURROGATES[name], device)
    torch.testing.assert_close(found, (3 * sample(cpu)[2]).sin().sum(2), atol=0.3, rtol=0)
    torch.testing.assert_close(found, predictions(SURROGATES[name], cpu), atol=1e-4, rtol=0)


@pytest.mark.parametrize("search", ["swarm", "differential_evolution", "descend"])
def test_each_search_finds_the_minimum_of_a_model(search, device):
    x, _, _ = sample(device)
    model, low = S.RBF().fit(x, (x - 0.4).square().sum(2)), torch.zeros_like(x[:, 0])
    found = getattr(st.search, search)(model, low, low + 1, iterations=20, seed=0)
    assert found.x.device == device
    assert (found.x - 0.4).abs().max() < 0.05


def test_a_model_of_botorch_as_a_surrogate(device):
    from botorch.models import SingleTaskGP

    x, y, queries = sample(device)
    found = S.FromBoTorch(SingleTaskGP, steps=2).fit(x, y)(queries)
    assert found.device == device
    assert (found - (3 * queries).sin().sum(2)).abs().max() < 0.3


def test_an_acquisition_of_botorch_on_our_surrogate(device):
    from botorch.acquisition import LogExpectedImprovement

    x, y, queries = (tensor[0] for tensor in sample(device))
    ours = S.Kriging().fit(x, -y)
    acquisition = LogExpectedImprovement(st.integrations.BoTorchModel(ours), y.new_full((), -3))
    # The best value is so poor that the expected improvement on it is all but certain.
    expected = (3 - (3 * queries).sin().sum(1)).log()
    assert (acquisition(queries.unsqueeze(1)) - expected).abs().max() < 0.1
