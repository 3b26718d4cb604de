import numpy as np
import pytest
import torch
from scipy import optimize, stats

from saea_torch.search import interior_point
from saea_torch.search.quadratic import Metric, into_cube, trust_steps
from saea_torch.surrogates.taylor import Taylor
from support.tensors import rotated_hessian


@pytest.mark.parametrize("radius", [0.01, 0.1, 0.4])
def test_a_trust_step_gains_as_much_as_scipys(radius):
    hessian, gradient = rotated_hessian(4, 50) - 2 * np.eye(4), np.array([1, -2, 0.5, 1])
    model = Taylor(torch.tensor(gradient), torch.tensor(hessian), None, None)
    identity, centre = torch.eye(4, dtype=torch.float64), model.gradient * 0 + 0.5
    step = trust_steps(model, centre, Metric(identity, identity), centre.new_tensor([radius]))[0]
    best = optimize.minimize(
        lambda s: s @ gradient + s @ hessian @ s / 2,
        np.zeros(4),
        constraints={"type": "ineq", "fun": lambda s: 1 - s @ s / radius**2},
    )
    assert step.norm() <= radius * (1 + 1e-12)
    assert float(model.change(step)) == pytest.approx(best.fun, rel=0.02)


def test_a_point_enters_the_cube_along_its_valley():
    valley = torch.tensor([[1, 0.9], [0.9, 1]], dtype=torch.float64)
    moved = into_cube(valley.new_tensor([[1.2, 0.7], [0.3, 0.4]]), valley)
    np.testing.assert_allclose(moved, [[1, 0.7 - 0.9 * 0.2], [0.3, 0.4]])


def test_a_metric_is_the_same_for_any_choice_among_equal_axes():
    rotation = torch.tensor(stats.ortho_group.rvs(3, random_state=0))
    metric = Metric.along(rotation, rotation.new_full((3,), 2))
    np.testing.assert_allclose(metric.matrix, 2 * np.eye(3), atol=1e-12)
    np.testing.assert_allclose(metric.inverse, np.eye(3) / 2, atol=1e-12)


@pytest.mark.parametrize("room", [1, 0, -1], ids=["loose", "tight", "impossible"])
def test_the_interior_point_solver_agrees_with_scipy(room):
    rng = np.random.default_rng(0)
    c, a, hessian = rng.normal(size=6), rng.normal(size=(9, 6)), rotated_hessian(6, 10) / 10
    b, low, high = rng.normal(size=9) / 9 - 3 * room, -rng.random(6), rng.random(6)

    def cost(s, excess):
        return c @ s + s @ hessian @ s / 2 + 10 * excess.sum()

    def slacks(u):
        return np.append(u[6:] - a @ u[:6] - b, 1 - u[:6] @ u[:6])

    theirs = optimize.minimize(
        lambda u: cost(u[:6], u[6:]) / 10,
        np.append(np.zeros(6), b.clip(0)),
        bounds=[*zip(low, high, strict=True), *[(0, None)] * 9],
        constraints={"type": "ineq", "fun": slacks},
        tol=1e-12,
    )
    step, _ = interior_point.solve(c, hessian, a, b, low, high, 10.0)
    assert cost(step, (a @ step + b).clip(0)) == pytest.approx(10 * theirs.fun, abs=1e-6)
