"""Whether a function has ripples that sampling can average out, from a few points on a line.

What a cubic misses along the line is taken for them, as noise is by Moré and Wild (2011).
"""

from dataclasses import dataclass

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.task import Task


@dataclass(frozen=True)
class Roughness:
    points: int = 7  # more give a surer verdict
    reach: float = 0.15  # per variable, at most; a longer line takes wider waves for ripples
    rough: float = 0.07  # the cubic's error, over the values' spread, above which there are ripples

    def line(self, middle: np.ndarray, rng: Random) -> np.ndarray:
        direction = rng.numpy.uniform(-self.reach, self.reach, len(middle))
        places = np.linspace(-1, 1, self.points)[:, None]
        return middle.clip(self.reach, 1 - self.reach) + places * direction

    def ripples(self, rows: np.ndarray, task: Task) -> float:
        """Their height along the rows of `line`, or 0. Steps are ripples, and failures hide any."""
        usable, along = task.archive.usable, task.values[rows]
        if not usable[rows].all():
            return 0.0
        places, others = np.linspace(-1, 1, len(rows)), task.values[usable]
        misses = along - np.polynomial.Polynomial.fit(places, along, 3)(places)
        spread = np.median(abs(others - np.median(others))) + along.std()
        height = float(np.sqrt(2 * np.mean(misses**2)))
        has_steps = len(set(along)) < len(rows)
        return height + 1e-300 if has_steps or height > self.rough * spread else 0.0
