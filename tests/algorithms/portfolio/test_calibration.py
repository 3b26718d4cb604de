from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import numpy as np
import pytest
from scipy import optimize

import saea_torch as st
from support.methods import SMALL, objectives_of

TIMES = np.linspace(0, 4, 40)
BOX = [(0.1, 5), (0.1, 3), (-2, 2), (1, 6)]
START = [1, 1, 0, 2.5]


def misfits(x, data=2 * np.exp(-0.7 * TIMES) * np.cos(3 * TIMES) + 0.4):  # noqa: B008
    return x[0] * np.exp(-x[1] * TIMES) * np.cos(x[3] * TIMES) + x[2] - data


def fit(fun=misfits, bounds=BOX, **options):
    options = {"n_residuals": 40, "x0": START, "max_evals": 50, "seed": 0} | options
    return st.minimize(fun, bounds, **options)


def test_an_exact_fit_takes_few_evaluations_and_keeps_its_vectors(tmp_path):
    fit(max_evals=12, checkpoint=tmp_path / "run.db")
    fit(checkpoint=tmp_path / "run.db")
    result = st.load(tmp_path / "run.db")
    assert result.fun < 1e-14
    np.testing.assert_array_equal(result.residuals, misfits(result.x))
    np.testing.assert_array_equal(result.history.residuals, list(map(misfits, result.history.x)))
    np.testing.assert_allclose(result.history.y, np.square(result.history.residuals).sum(1))
    assert fit(x0=result, max_evals=1).fun <= result.fun


def test_large_residuals_end_where_scipy_does():
    data = np.cos(3 * TIMES) + np.random.default_rng(0).normal(size=40)
    theirs = optimize.least_squares(misfits, START, bounds=np.transpose(BOX), args=(data,))
    assert fit(lambda x: misfits(x, data), max_evals=80).fun <= 2 * theirs.cost * (1 + 1e-4)


def test_with_a_simulated_constraint():
    def limit(x):
        return x[0] * x[1] - 1

    theirs = optimize.minimize(
        lambda x: misfits(x) @ misfits(x),
        START,
        bounds=BOX,
        constraints={"type": "ineq", "fun": lambda x: -limit(x)},
    )
    result = fit(lambda x: (misfits(x), [limit(x)]), n_constraints=1, max_evals=80)
    assert (result.maxcv, result.fun) == (0, pytest.approx(theirs.fun, rel=1e-3))


def test_with_every_kind_of_variable_failures_and_workers():
    bounds = [
        st.Choice([5, 2, 1]),
        st.Real(0.1, 3, log=True),
        st.Real(-2, 2, step=0.1),
        st.Integer(1, 6),
    ]

    def fun(p):
        residuals = misfits(list(p.values()))
        return np.where(TIMES > 3, np.nan, residuals) if p["x1"] > 2 else residuals

    with ThreadPoolExecutor(4) as pool:
        result = fit(
            fun, bounds, x0=None, named=True, max_evals=160, executor=pool, synchronous=True
        )
    assert result.fun < 1e-6


def test_ten_thousand_residuals_as_a_field():
    rng = np.random.default_rng(0)
    inputs, truth = rng.normal(size=(100, 100, 8)) / 3, rng.uniform(-1, 1, 8)
    options = {"n_residuals": 10_000, "x0": np.zeros(8), "max_evals": 45}
    assert (
        fit(lambda x: np.tanh(inputs @ x) - np.tanh(inputs @ truth), [(-2, 3)] * 8, **options).fun
        < 1e-8
    )


def test_other_basins_are_tried():
    def two_fits(x):
        return np.append(np.sin(3 * x), 0.1 * (x - 2 * np.pi / 3))

    options = dict(n_residuals=4, x0=[-2, -2], max_evals=300, target=1e-10)
    found = (fit(two_fits, [(-3, 3)] * 2, seed=seed, **options).fun for seed in range(12))
    solved = (value for value in found if value < 1e-10)  # about half are
    assert len(list(islice(solved, 3))) == 3


@pytest.mark.parametrize("method", [name for name in SMALL if objectives_of(name) == 1][1:4])
def test_other_methods_see_the_sum_of_squares(method):
    plain = fit(lambda x: np.square(misfits(x)).sum(), method=SMALL[method], n_residuals=None)
    np.testing.assert_array_equal(fit(method=SMALL[method]).history.x, plain.history.x)


def test_a_linear_fit_is_solved_though_its_terms_differ_in_size():
    speed = np.linspace(0, 2000, 12)
    terms = np.c_[speed**0, speed, speed**2]
    measured = terms @ [2, 3e-3, 1e-6] + np.random.default_rng(0).normal(0, 0.05, 12)
    least = np.linalg.lstsq(terms, measured)[1][0] / 0.05**2
    result = st.minimize(
        lambda c: {"torque": terms @ c},
        [(-10, 10)] * 3,
        outputs={"torque": st.Fit(measured, sigma=0.05)},
        max_evals=60,
        seed=2,
    )
    assert result.fun < least + 1  # within one standard error
