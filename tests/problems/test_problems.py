import numpy as np
import pymoo.problems
import pytest
import torch
from botorch.utils.multi_objective.hypervolume import Hypervolume
from optproblems import cec2005 as official
from scipy.optimize import minimize, rosen

import saea_torch as st
from saea_torch.problems.airfoil import lift_coefficient
from saea_torch.problems.cec2005 import NUMBERS
from saea_torch.problems.classic import FUNCTIONS


def sample(problem, count=5):
    return np.random.default_rng(0).uniform(*problem.bounds.T, (count, problem.dim))


@pytest.mark.parametrize("name", st.problems.names())
def test_points_batches_and_tensors_agree(name):
    problem = st.problems.get(name).penalised()
    x = sample(problem, 6)
    y = np.array([problem(point) for point in x])
    np.testing.assert_allclose(problem(x.reshape(2, 3, -1)).reshape(y.shape), y, rtol=1e-9)
    torch.testing.assert_close(problem(torch.from_numpy(x)), torch.from_numpy(y))


@pytest.mark.parametrize("dim", [10, 50])
@pytest.mark.parametrize("number", NUMBERS)
def test_cec_agrees_with_optproblems(number, dim):
    problem, oracle = st.problems.get(f"cec05-f{number}", dim), getattr(official, f"F{number}")(dim)
    x = np.vstack([sample(problem, 3), problem.solution + 0.01])
    np.testing.assert_allclose(problem(x), [oracle(list(point)) for point in x], rtol=1e-9)


@pytest.mark.parametrize("dim", [7, 120])
@pytest.mark.parametrize("number", NUMBERS)
def test_cec_keeps_its_optimum_at_any_size(number, dim):
    problem = st.problems.get(f"cec05-f{number}", dim)
    assert problem(problem.solution) == pytest.approx(problem.optimum)
    assert (problem(sample(problem)) > problem.optimum).all()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_shift_moves_the_minimum_off_centre(name):
    problem = st.problems.get(name, 50, shift=0)
    assert problem(problem.solution) == pytest.approx(problem.optimum, abs=1e-12)
    assert 0.3 < np.abs(problem.solution / problem.bounds[:, 1]).mean() < 0.5


@pytest.mark.parametrize("name", ["ackley", "griewank", "rastrigin"])
def test_classics_agree_with_pymoo(name):
    x = sample(problem := st.problems.get(name, 8))
    np.testing.assert_allclose(problem(x), pymoo.problems.get_problem(name, 8).evaluate(x)[:, 0])


def test_rosenbrock_and_ellipsoid():
    x = sample(problem := st.problems.get("rosenbrock", 8))
    np.testing.assert_allclose(problem(x), rosen(x.T))
    assert st.problems.get("ellipsoid", 3)([1, 1, 2]) == 1 + 2 + 3 * 4


@pytest.mark.parametrize(("ours", "theirs"), [(1, 1), (2, 2), (3, 3), (4, 6), (6, 4)])
def test_mf_agrees_with_pymoo(ours, theirs):
    x = sample(problem := st.problems.get(f"mf{ours}"))
    oracle = pymoo.problems.get_problem(f"zdt{theirs}", n_var=problem.dim)
    np.testing.assert_allclose(problem(x), oracle.evaluate(x))
    assert st.metrics.generational_distance(oracle.pareto_front(), problem.front) < 0.005


def test_mf5_has_the_unit_sphere_as_its_front():
    np.testing.assert_allclose(np.linalg.norm(st.problems.get("mf5").front, axis=1), 1)


@pytest.mark.parametrize("number", [1, 6, 7, 9, 10])
def test_cec_2006_agrees_with_pymoo(number):
    problem, oracle = st.problems.get(f"g{number:02}"), pymoo.problems.get_problem(f"g{number}")
    value, constraints = oracle.evaluate(x := sample(problem))
    np.testing.assert_array_equal(problem.bounds.T, oracle.bounds())
    np.testing.assert_allclose(problem(x)[0], value[:, 0])
    np.testing.assert_allclose(problem(x)[1], constraints)
    penalty = 1e15 * constraints.clip(min=0).sum(1)
    np.testing.assert_allclose(problem.penalised()(x), value[:, 0] + penalty)
    assert problem.optimum == pytest.approx(oracle.pareto_front().item())


def test_the_pressure_vessel_has_its_known_optimum():
    problem = st.problems.get("pressure-vessel")
    value, constraints = problem([13, 7, 42.0984455958549, 176.6365958424394])
    assert value == pytest.approx(problem.optimum)
    assert constraints.max() == pytest.approx(0, abs=1e-6)


def test_the_stepped_beam_has_the_optimum_that_slsqp_finds():
    problem = st.problems.get("stepped-beam")
    units = np.repeat([1e4, 10], 30)
    found = minimize(
        lambda x: problem(x)[0] / 1e3,
        np.repeat([4.0, 60.0], 30),
        method="SLSQP",
        bounds=problem.bounds,
        constraints={"type": "ineq", "fun": lambda x: -problem(x)[1] / units},
    )
    assert 1e3 * found.fun == pytest.approx(problem.optimum, rel=1e-4)


def test_lennard_jones_relaxes_to_the_known_energy():
    problem = st.problems.get("lennard-jones", 12)
    tetrahedron = [0, 0, 0, 1, 0, 0, 0.5, 0.9, 0, 0.5, 0.3, 0.8]
    assert minimize(problem, tetrahedron).fun == pytest.approx(problem.optimum)
    assert np.isfinite(problem(np.zeros(12)))


@pytest.mark.parametrize("centre", [-0.1, -0.1 + 0.05j, -0.05 + 0.1j])
def test_the_panel_solver_gives_the_exact_lift_of_a_joukowski_section(centre):
    radius, start, angle = abs(1 - centre), np.angle(1 - centre), np.radians(5)
    circle = centre + radius * np.exp(1j * (start + np.linspace(0, 2 * np.pi, 121)))
    outline = circle + 1 / circle
    exact = 8 * np.pi * radius * np.sin(angle - start) / np.ptp(outline.real)
    assert lift_coefficient(outline, angle) == pytest.approx(exact, rel=2e-3)


def test_the_airfoil_has_a_plausible_lift_all_over_its_box():
    lift = -(problem := st.problems.get("airfoil"))(sample(problem, 40))
    assert 0.2 < lift.min() < lift.max() < 1.4


def test_front_metrics():
    true_front = np.column_stack([np.linspace(0, 1, 11), np.linspace(1, 0, 11)])
    front = true_front[:6] + 0.01
    assert st.metrics.generational_distance(front, true_front) == pytest.approx(0.01 * 2**0.5)
    assert st.metrics.maximum_spread(front, true_front) == pytest.approx(
        np.hypot(0.5, 0.49) / 2**0.5
    )
    volume = Hypervolume(-torch.tensor([1.1, 1.1], dtype=torch.float64)).compute
    expected = volume(-torch.from_numpy(front)) / volume(-torch.from_numpy(true_front))
    assert st.metrics.hypervolume_ratio(front, true_front) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("akley", 5), {}, "Did you mean 'ackley'"),
        (("g07", 5), {}, "10 variables"),
        (("lennard-jones", 10), {}, "3 variables"),
        (("cec05-f10", 10), {"shift": 1}, "no shift"),
    ],
)
def test_bad_requests_are_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        st.problems.get(*arguments, **options)
