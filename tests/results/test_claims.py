import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import LinearConstraint

import saea_torch as st
from support.beams import BEAM, beam


def standard_errors(slopes, sigma):
    return sigma * np.sqrt(np.linalg.inv(slopes.T @ slopes).diagonal())


def test_standard_errors_hold_for_a_simulator_that_prints_four_digits():
    load = np.linspace(50, 800, 16)
    exact = lambda p: p[0] * (1 - np.exp(-p[1] * load))
    measured = exact([260, 5e-4]) + np.random.default_rng(1).normal(0, 0.1, 16)
    printed = lambda p: {"uptake": [float(f"{v:.4g}") for v in exact(p)]}
    ratios = []
    for seed in range(3):
        result = st.minimize(
            printed,
            [(130, 420), (2e-4, 9e-4)],
            outputs={"uptake": st.Fit(measured, sigma=0.1)},
            max_evals=80,
            seed=seed,
        )
        a, k = result.x
        slopes = np.c_[1 - np.exp(-k * load), a * load * np.exp(-k * load)]
        ratios += list(np.array(list(result.stderr.values())) / standard_errors(slopes, 0.1))
    assert ratios == pytest.approx([1] * 6, rel=0.3)


@pytest.mark.filterwarnings("ignore")
def test_shares_that_add_up_to_one_have_finite_standard_errors():
    t = np.linspace(0, 1, 15)
    spectra = np.exp(-(((t[:, None] - [0.2, 0.5, 0.8]) / 0.15) ** 2))
    measured = spectra @ [0.2, 0.3, 0.5] + np.random.default_rng(0).normal(0, 0.01, 15)
    result = st.minimize(
        lambda x: {"signal": spectra @ x},
        [(0, 1)] * 3,
        outputs={"signal": st.Fit(measured, sigma=0.01)},
        constraints=[LinearConstraint([1, 1, 1], 1, 1)],
        max_evals=40,
        seed=0,
    )
    free = np.array([[1, 0], [0, 1], [-1, -1]])
    right = 0.01 * np.sqrt(
        (free @ np.linalg.inv((spectra @ free).T @ spectra @ free) @ free.T).diagonal()
    )
    assert list(result.stderr.values()) == pytest.approx(right.tolist(), rel=0.2)


def test_a_misfit_that_still_falls_steeply_has_not_levelled_off():
    optimizer = st.Optimizer([(0, 1)] * 2, n_residuals=3, max_evals=40, seed=0)
    points = np.random.default_rng(0).random((40, 2))
    for point, size in zip(points, np.geomspace(1e5, 3, 40), strict=True):
        optimizer.tell(point[None], [size * np.ones(3)])  # the last quarter gains a factor of 200
    assert "Levelled off" not in str(optimizer.result())


def test_three_evaluations_in_twelve_variables_have_not_levelled_off():
    old = st.minimize(beam(1.0), max_evals=40, **BEAM)
    new = st.minimize(
        beam(1.0),
        [(0.2, 5)] * 12,
        outputs=BEAM["outputs"] | {"stress": st.Limit(max=0.05)},
        x0=old,
        max_evals=3,
        seed=0,
    )
    assert "unlikely to help" not in str(new.outlook)


@pytest.mark.parametrize("form", ["number", "array", "twice", "unnamed"])
def test_standard_errors_follow_simulated_equalities(form):
    t = np.linspace(0, 1, 20)
    terms = np.c_[t**0, t, t**2]
    measured = terms @ [0.3, 0.5, 0.2] + np.random.default_rng(0).normal(0, 0.05, 20)
    held = np.array(
        {"array": [[1, 1, 1], [1, 0, 0]], "twice": [[1, 1, 1]] * 2}.get(form, [[1, 1, 1]])
    )
    target = held @ [0.3, 0.5, 0.2]
    options = {"bounds": [(-2, 2)] * 3, "max_evals": 40, "seed": 0}
    if form == "unnamed":
        fun = lambda x: (terms @ x - measured, held @ x - target)
        result = st.minimize(fun, n_residuals=20, n_constraints=1, n_equalities=1, **options)
        sigma = np.sqrt(result.fun / (20 - 2))
    else:
        outputs = {"line": st.Fit(measured, sigma=(sigma := 0.05)), "held": st.Limit(equals=target)}
        result = st.minimize(
            lambda x: {"line": terms @ x, "held": held @ x}, outputs=outputs, **options
        )
    free = null_space(held)
    right = sigma**2 * free @ np.linalg.inv(free.T @ terms.T @ terms @ free) @ free.T
    np.testing.assert_allclose(result.covariance, right, atol=0.02 * right.max())


def test_a_complex_matrix_has_standard_errors_and_a_curve():
    pytest.importorskip("matplotlib").use("Agg")
    terms = np.exp(1j * np.random.default_rng(0).uniform(0, 6, (3, 4, 2)))
    measured = terms @ [0.3, 0.6]
    measured[1, 2] = np.nan
    outputs = {"z": st.Fit(measured, sigma=0.1)}
    result = st.minimize(
        lambda x: {"z": terms @ x}, [(0, 1)] * 2, outputs=outputs, max_evals=25, seed=0
    )
    kept = terms[~np.isnan(measured)]
    right = standard_errors(np.vstack([kept.real, kept.imag]), 0.1)
    assert list(result.stderr.values()) == pytest.approx(right, rel=0.02)
    np.testing.assert_allclose(st.plots.curve(result).lines[-1].get_ydata(), abs(measured).ravel())


def test_outputs_of_too_few_digits_give_no_standard_errors_rather_than_wrong_ones():
    t, x = np.linspace(0, 1, 8), np.random.default_rng(0).random((60, 2))
    outputs = {"line": st.Fit(100.5 + 0.1 * t, sigma=0.1)}
    y0 = [{"line": (100 + a + 0.2 * b * t).round()} for a, b in x]
    result = st.Optimizer([(0, 1)] * 2, outputs=outputs, x0=x, y0=y0).result()
    with pytest.warns(UserWarning, match="too few digits"):
        assert np.isnan(result.covariance).all()
