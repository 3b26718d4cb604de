"""A low-thrust transfer, in which an early error grows through every later turn."""

import numpy as np

from benchmarks.corpus.families import problem

_LEGS, _STEPS, _TIME = 16, 3, 9.0


def _rates(state: np.ndarray, thrust: np.ndarray) -> np.ndarray:
    r, radial, along = state
    return np.array([radial, along**2 / r - r**-2 + thrust[0], -radial * along / r + thrust[1]])


def transfer(x: np.ndarray) -> np.ndarray:
    """The effort of reaching a round orbit half as wide again, within narrow windows."""
    state, h = np.array([1.0, 0, 1]), _TIME / _LEGS / _STEPS
    for thrust in x.reshape(_LEGS, 2).repeat(_STEPS, 0):
        first = _rates(state, thrust)
        second = _rates(state + h / 2 * first, thrust)
        state = state + h / 6 * (
            first + 4 * second + _rates(state + h * (2 * second - first), thrust)
        )
    misses = (state - [1.5, 0, 1.5**-0.5]) / 0.005
    effort = np.sqrt(np.square(x.reshape(_LEGS, 2)).sum(1) + 1e-4).mean() * _TIME
    return np.array([effort, *(misses - 1), *(-misses - 1)])


PROBLEMS = [problem("transfer", transfer, [(-0.06, 0.1)] * 2 * _LEGS)]
