"""One search serves a value, a sum of squares and any formula, however that is stated."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize, rosen, rosen_der

import saea_torch as st
from support.simulated_device import DEVICE, simulated_device
from support.tensors import rotated_hessian

GRID = np.linspace(0, 1, 30)


def worst_miss(count, formula="max(abs(y))", **options):
    rng = np.random.default_rng(0)
    mixing, best = rng.normal(size=(count, 8)), rng.uniform(0.2, 0.8, 8)
    fun = lambda x: {"y": np.tanh(mixing @ (x - best))}
    stated = {"formulas": {"f": formula}, "outputs": {"f": "minimize"}, "seed": 0}
    return st.minimize(fun, [(0, 1)] * 8, **stated | options)


@pytest.mark.parametrize(
    "formula",
    [
        *("max(abs(y))", "mean(abs(y))", "sqrt(mean(y**2))", "2 * max(y) - min(y)"),
        "mean(minimum(y**2, 1e30))",
        lambda v: v["y"].abs().max(),
        lambda v: abs(v["y"]).mean(),
        lambda v: torch.maximum(v["y"], -v["y"]).amax(),
        lambda v: (v["y"].clamp(min=0) - v["y"].clamp(max=0)).mean(),
    ],
)
def test_each_structure_converges_in_a_few_evaluations(formula):
    assert worst_miss(60, formula, max_evals=50).fun < 1e-3


def test_a_plain_sum_is_an_objective():
    result = st.minimize(
        lambda p: {"loss": (p["a"] - GRID) ** 2 + p["b"]},
        {"a": (0, 2), "b": (0, 1)},
        named=True,
        formulas={"total": "sum(loss)"},
        outputs={"total": "minimize"},
        max_evals=30,
        seed=0,
    )
    assert result.x == pytest.approx([0.5, 0], abs=1e-3)


@pytest.mark.parametrize("text", ["sum(y**2)", "sum(square(y))", "sum(y * y)"])
def test_a_fit_and_its_sum_as_a_formula_give_the_same_run(text):
    fit = worst_miss(60, formulas=None, outputs={"y": st.Fit(np.zeros(60))}, max_evals=60)
    formula = worst_miss(60, text, max_evals=60)
    np.testing.assert_allclose(fit.history.x, formula.history.x, atol=1e-6)


def test_a_polynomial_fit_whose_terms_differ_by_nine_decades():
    terms = np.vander(np.linspace(0, 1000, 12), 4)
    measured = terms @ [2e-9, -1e-6, 3e-3, 2] + np.random.default_rng(0).normal(0, 0.05, 12)
    least = np.linalg.lstsq(terms, measured)[1][0] / 0.05**2
    outputs = {"torque": st.Fit(measured, sigma=0.05)}
    fun, box = lambda c: {"torque": terms @ c}, [(-10, 10)] * 4
    found = [st.minimize(fun, box, outputs=outputs, max_evals=80, seed=s).fun for s in range(3)]
    assert max(found) < least + 1  # within one standard error


def test_the_last_digits_of_an_ill_conditioned_bowl():
    hessian, minimum = rotated_hessian(20, 1e4), np.linspace(-3, 2, 20)
    bowl = lambda x: (x - minimum) @ hessian @ (x - minimum)
    assert st.minimize(bowl, [(-5, 5)] * 20, target=1e-8, seed=0).fun <= 1e-8


def test_a_curved_valley_is_followed_to_one_of_its_two_minima():
    second = minimize(rosen, [-1, *[1] * 9], jac=rosen_der, tol=1e-12).fun  # 3.9866, near x1 = -1
    valley = st.problems.get("rosenbrock", 10, shift=1)
    values = [st.minimize(valley, target=1e-8, seed=seed).fun for seed in range(4)]
    assert all(found <= 1e-8 or found == pytest.approx(second, abs=1e-6) for found in values)
    assert any(found <= 1e-8 for found in values)


def test_a_function_may_hold_tensors_on_the_host():
    weights = torch.linspace(1, 2, 60, dtype=torch.float64)
    with simulated_device():
        formula = lambda v: (weights * v["y"].abs()).mean()
        history = worst_miss(60, formula, max_evals=12, device=DEVICE).history
    assert history.source[history.y.argmin()] == "trust region"


def test_the_operations_on_a_device_do_not_grow_with_the_outputs(monkeypatch):
    """Up to the first step, and with a fixed count of the solver's iterations."""
    monkeypatch.setattr("saea_kernels.quadratic_programme.ITERATIONS", 2)
    operations = []
    for count in (100, 3000):
        with simulated_device() as counts:
            history = worst_miss(count, max_evals=10, device=DEVICE).history
        assert history.source[-1] == "trust region"
        operations.append(counts.operations)
    assert 0 < operations[1] <= operations[0]


def test_a_long_fit_under_a_constraint_finds_the_least_squares_solution():
    terms = np.cos(np.outer(np.linspace(0, 3, 6000), np.arange(3)))
    measured = terms @ [0.7, 0.2, 0.4] + np.random.default_rng(0).normal(0, 0.1, len(terms))
    rest = np.linalg.lstsq(terms[:, 1:], measured - 0.5 * terms[:, 0])[0]
    outputs = {"curve": st.Fit(measured), "first": st.Limit(max=0.5)}
    fun = lambda c: {"curve": terms @ c, "first": c[0]}
    result = st.minimize(fun, [(0, 1)] * 3, outputs=outputs, max_evals=30, seed=0)
    assert result.x == pytest.approx([0.5, *rest], abs=1e-3)


def test_a_start_near_a_minimum_is_polished_from_a_stencil():
    minimum, weights = np.linspace(0.3, 0.7, 12), np.geomspace(1, 1e4, 12)
    x0 = minimum + 0.02 * np.random.default_rng(0).normal(size=12)
    fun = lambda x: weights @ (x - minimum) ** 2
    result = st.minimize(fun, [(0, 1)] * 12, x0=x0, max_evals=200, seed=0)
    along_one_axis = (abs(result.history.x - x0) > 1e-12).sum(1) == 1
    assert along_one_axis.sum() >= 24 and result.fun < 1e-6 * fun(x0)
