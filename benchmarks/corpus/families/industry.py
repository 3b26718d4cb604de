"""Problems that others have published: two of bocode's, and an actuator of MODAct's."""

import modact.problems
import numpy as np

from benchmarks.corpus.families import problem
from benchmarks.problems.applications import from_bocode

_ACTUATOR = modact.problems.get_problem("cs3")


def actuator(x: np.ndarray) -> np.ndarray:
    """Its cost alone, under the limits of the published problem (Picard and Schiffmann 2021)."""
    values, g = _ACTUATOR(x)
    return np.append(values[0], np.multiply(g, _ACTUATOR.c_weights))


PROBLEMS = [
    from_bocode("PortfolioPort2"),
    from_bocode("CEC2020_p33"),  # the layout of material in a plate
    problem("actuator", actuator, np.transpose(_ACTUATOR.bounds())),
]
