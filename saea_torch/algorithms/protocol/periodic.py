"""In which turn a method sees each periodic variable."""

import numpy as np

from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.variables.space import Space

_REACH = 0.35  # from the middle of the cube; the best point is taken back a turn beyond this


def unwrap_near_the_best(space: Space, unit: np.ndarray, y: np.ndarray, goal: Goal) -> np.ndarray:
    """The points (n, d), within half a turn of the best, which is followed across the seam.

    So the data near it have no gap, and its place does not jump. y has the outputs, lower better.
    """
    if len(unit) == 0:
        return unit
    violations = goal.violations(y[:, goal.n_objectives : goal.n_columns]).sum(1)
    ranks = np.lexsort([y[:, 0], violations]).argsort()
    centre = unit[0]
    for row in np.flatnonzero(ranks == np.minimum.accumulate(ranks)):
        centre = space.unwrap(unit[row], centre)
        centre = np.where(np.abs(centre - 0.5) > _REACH, unit[row], centre)
    turned = space.unwrap(unit, centre)
    return np.where((turned < 0) | (turned > 1), unit, turned)
