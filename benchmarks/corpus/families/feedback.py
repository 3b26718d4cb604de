"""Smooth and narrow problems with limits: a shaking frame, a digital filter and a chain."""

import numpy as np
from scipy import linalg

from benchmarks.corpus.families import problem

_FLOORS = 6
_SPRINGS = (
    2 * np.eye(_FLOORS) - np.eye(_FLOORS, k=1) - np.eye(_FLOORS, k=-1) - np.diag([0] * 5 + [1])
)
_FRAME = np.block([[0 * _SPRINGS, np.eye(_FLOORS)], [-4 * _SPRINGS, -0.6 * np.eye(_FLOORS)]])
_JACKS = np.eye(2 * _FLOORS)[:, [6, 8, 11]]
_TONES = np.exp(-1j * np.linspace(0, np.pi, 80))[:, None]


def frame(x: np.ndarray) -> np.ndarray:
    """The sway under random loads, with a limit on each jack's force. It fails where unstable."""
    gains = x.reshape(3, -1)
    closed = _FRAME - _JACKS @ gains
    if np.linalg.eigvals(closed).real.max() >= 0:
        return np.full(4, np.nan)
    spread = linalg.solve_continuous_lyapunov(closed, -np.diag([0] * _FLOORS + [1] * _FLOORS))
    return np.append(
        np.trace(spread[:_FLOORS, :_FLOORS]), (gains @ spread @ gains.T).diagonal() - 1
    )


def lowpass(x: np.ndarray) -> np.ndarray:
    """Five sections: the misfit of the gain and the delay, with poles inside the circle."""
    a1, a2, b1, b2 = x[1:].reshape(4, 1, 5)
    sections = (1 + b1 * _TONES + b2 * _TONES**2) / (1 + a1 * _TONES + a2 * _TONES**2)
    response = np.exp(x[0]) * sections.prod(1)
    misses = np.append(response[:24] - _TONES[:24, 0] ** 7, 3 * response[32:])
    return np.append(np.linalg.norm(misses), np.abs(a1) - a2 - 0.97)


def chain(x: np.ndarray) -> np.ndarray:
    """A chain of springs between two walls, above a bumpy floor: stiff along, and soft across."""
    points = np.vstack([[0, 1], x.reshape(-1, 2), [3, 1.3]])
    lengths = np.hypot(*np.diff(points, axis=0).T)
    floor = 0.35 + 0.15 * np.sin(3 * points[1:-1, 0])
    energy = 200 * np.square(lengths - 0.25).sum() + points[:, 1].sum()
    return np.append(energy, floor - points[1:-1, 1])


_LINKS = [end for k in range(1, 16) for end in ((0.1875 * k - 0.4, 0.1875 * k + 0.4), (0, 1.5))]
_SECTIONS = [(-1.8, 0.5)] * 5 + [(-0.2, 0.9)] * 5 + [(-3, 2)] * 5 + [(-1, 2.5)] * 5
PROBLEMS = [
    problem("frame", frame, [(-0.6, 1)] * 6 * _FLOORS),
    problem("lowpass", lowpass, [(-7, 0), *_SECTIONS]),
    problem("chain", chain, _LINKS),
]
