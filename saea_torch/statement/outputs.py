"""What the objective returns."""

from typing import NamedTuple

import numpy as np


class Goal(NamedTuple):
    """What the objective returns: its objectives, and then its constraints."""

    objectives: int = 1
    constraints: int = 0
    maximised: tuple[int, ...] = ()  # which objectives

    @property
    def outputs(self) -> int:
        return self.objectives + self.constraints

    @property
    def signs(self) -> np.ndarray:
        """(outputs,): the factors that make lower better."""
        return np.array([-1.0 if k in self.maximised else 1.0 for k in range(self.outputs)])
