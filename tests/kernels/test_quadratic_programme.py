import numpy as np
import pytest
import torch
from scipy import optimize

from saea_kernels import cpu, quadratic_programme
from saea_kernels.types import Programmes
from support.tensors import rotated_hessian


@pytest.mark.parametrize("solve", [quadratic_programme.reference, cpu.solve_programmes])
@pytest.mark.parametrize("room", [1, 0, -1], ids=["loose", "tight", "impossible"])
def test_the_interior_point_solver_agrees_with_scipy(solve, room):
    rng = np.random.default_rng(0)
    c, a, hessian = rng.normal(size=6), rng.normal(size=(9, 6)), rotated_hessian(6, 10) / 10
    b, low, high = rng.normal(size=9) / 9 - 3 * room, -rng.random(6), rng.random(6)
    metric = rotated_hessian(6, 30)[::-1, ::-1] / 10

    def cost(s, excess):
        return c @ s + s @ hessian @ s / 2 + 10 * excess.sum()

    def slacks(u):
        return np.append(u[6:] - a @ u[:6] - b, 1 - u[:6] @ metric @ u[:6])

    theirs = optimize.minimize(
        lambda u: cost(u[:6], u[6:]) / 10,
        np.append(np.zeros(6), b.clip(0)),
        bounds=[*zip(low, high, strict=True), *[(0, None)] * 9],
        constraints={"type": "ineq", "fun": slacks},
        tol=1e-12,
    )
    arrays = c, hessian, a, b, np.full(9, 10.0), low, high, metric
    step = solve(Programmes(*(torch.tensor(array)[None] for array in arrays)))[0][0].numpy()
    assert cost(step, (a @ step + b).clip(0)) == pytest.approx(10 * theirs.fun, abs=1e-6)
