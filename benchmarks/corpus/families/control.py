"""Feedback gains, dampers and steering, for linear and nonlinear plants."""

import numpy as np
from numba import njit
from scipy import linalg

from benchmarks.corpus.families import problem
from saea_torch.problems import Problem


def _springs(stiffness: np.ndarray) -> np.ndarray:
    """The matrix of a chain that is fixed at one end."""
    stretch = np.eye(len(stiffness)) - np.eye(len(stiffness), k=-1)
    return stretch.T * stiffness @ stretch


def feedback(masses: int, motors: int) -> Problem:
    """The quadratic cost over 12 s of a chain under state feedback, which may be unstable."""
    eye, driven = np.eye(masses), np.eye(2 * masses)[:, masses :: masses // motors][:, :motors]
    plant = np.block([[0 * eye, eye], [-_springs(np.linspace(2, 1, masses)), -0.02 * eye]])

    def function(x: np.ndarray) -> float:
        gains = x.reshape(motors, -1)
        step = linalg.expm(0.1875 * (plant - driven @ gains))
        cost = np.eye(2 * masses) + gains.T @ gains
        for _ in range(6):  # each doubles the horizon
            cost, step = cost + step.T @ cost @ step, step @ step
        return np.trace(cost) / 100

    return problem(f"feedback-{2 * masses * motors}", function, [(-1, 2)] * (2 * masses * motors))


def dampers(storeys: int) -> Problem:
    """The cheapest braces and dampers that limit each storey's drift in an earthquake."""
    rates = np.geomspace(0.05, 1.5, 30)[:, None, None]

    def drifts(x: np.ndarray) -> np.ndarray:
        dynamic = _springs(x[:storeys]) + 1j * rates * _springs(x[storeys:])
        sway = np.linalg.solve(dynamic - rates**2 * np.eye(storeys), np.ones(storeys))
        return np.sqrt(np.mean(np.abs(np.diff(sway, prepend=0)) ** 2, 0))

    limit = drifts(np.full(2 * storeys, 3.0)).max()
    return problem(
        f"dampers-{2 * storeys}",
        lambda x: np.append(x[:storeys].sum() + 0.6 * x[storeys:].sum(), drifts(x) / limit - 1),
        [(0.5, 5)] * (2 * storeys),
    )


@njit(cache=True)
def _swing_up(forces: np.ndarray) -> float:
    """A pole on a cart should end upright and at rest."""
    place, speed, angle, spin, step = 0.0, 0.0, 0.0, 0.0, 3 / 1500
    for k in range(1500):
        sin, cos = np.sin(angle), np.cos(angle)
        push = forces[k * len(forces) // 1500] + 0.3 * sin * (0.6 * spin**2 + 9.81 * cos)
        push /= 1 + 0.3 * sin**2
        speed, spin = speed + step * push, spin - step * (push * cos + 9.81 * sin) / 0.6
        place, angle = place + step * speed, angle + step * spin
    motion = 0.1 * place**2 + 0.05 * speed**2 + 0.02 * spin**2
    return 1 + np.cos(angle) + motion + 0.005 * np.mean(forces**2)


PROBLEMS = [feedback(9, 3), dampers(12), problem("swing-up-25", _swing_up, [(-10, 12)] * 25)]
