"""Small simulations, a field to a file. Each gives its value and then its constraints."""

from collections.abc import Callable
from typing import Any

import numpy as np

from saea_torch.problems import Problem


def problem(name: str, function: Callable[[np.ndarray], Any], bounds: Any) -> Problem:
    bounds = np.array(bounds, float)
    return Problem(name, function, bounds, n_constraints=np.size(function(bounds.mean(1))) - 1)


def worst_of_groups(g: np.ndarray, groups: int) -> np.ndarray:
    """As a solver reports the peak in each part of a model."""
    return np.array([part.max() for part in np.array_split(g, groups)])
