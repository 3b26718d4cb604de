"""Whether a function has ripples that sampling can average out, from a few points on a line.

What a cubic misses along the line is taken for them, as noise is by Moré and Wild (2011).
"""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.task import Task


@dataclass(frozen=True)
class Roughness:
    points: int = 7  # more give a surer verdict
    reach: float = 0.15  # per variable, at most; a longer line takes wider waves for ripples
    smooth: float = 0.03  # the cubic's error, over the values' spread, below which there are none
    rough: float = 0.15  # and above which they matter fully

    def line(self, middle: Tensor, rng: Random) -> Tensor:
        places = rng.tensor(np.linspace(-1, 1, self.points)[:, None])
        direction = self.reach * (2 * rng.uniform(1, len(middle)) - 1)
        return middle.clamp(self.reach, 1 - self.reach) + places * direction

    def of(self, rows: np.ndarray, task: Task) -> float:
        """From 0 to 1, by the rows of `line`. Failures and plateaus count as rough."""
        usable = task.archive.usable
        if not usable[rows].all() or len(set(task.values[rows])) < len(rows):
            return 1.0
        places, along, others = (
            np.linspace(-1, 1, len(rows)),
            task.values[rows],
            task.values[usable],
        )
        misses = along - np.polynomial.Polynomial.fit(places, along, 3)(places)
        spread = np.median(abs(others - np.median(others))) + along.std() + 1e-300
        error = np.sqrt(2 * np.mean(misses**2)) / spread
        return float(np.interp(np.log(error + 1e-300), np.log([self.smooth, self.rough]), [0, 1]))
