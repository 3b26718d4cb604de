"""How a run improved, evaluation by evaluation."""

import numpy as np

from saea_torch._imports import import_dependency
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.variation import Variation
from saea_torch.metrics import hypervolume
from saea_torch.results.history import History
from saea_torch.results.robust.designs import Designs

_VOLUMES = 60  # that are computed along a run


def eligible_values(history: History, goal: Goal) -> np.ndarray:
    """(n, k), with lower better, and NaN where a point could not be the answer."""
    if history.variation is not None:
        return _of_designs(history, history.variation, goal)
    y = history.y.reshape(len(history), goal.n_objectives) * goal.signs[: goal.n_objectives]
    counts = (goal.violations(history.g) == 0).all(1) & ~np.isnan(y).any(1)
    return np.where((counts & history.allowed)[:, None], y, np.nan)


def _of_designs(history: History, variation: Variation, goal: Goal) -> np.ndarray:
    """Each design's worst value, at the last of its cases."""
    y, found = history.y * goal.signs[0], np.full((len(history), 1), np.nan)
    passes = (history.g <= 0).all(1) & ~np.isnan(y)
    table = Designs.of(
        variation, variation.canonical(history._widened().x), history.allowed
    ).complete(passes)
    found[table.max(1), 0] = y[table].max(1)
    if variation.min_yield is not None and history._answer:  # a better one lacks the yield
        found[found < y[history._answer[0]]] = np.nan
    return found


def best_so_far(history: History, goal: Goal) -> np.ndarray:
    return goal.signs[0] * np.fmin.accumulate(eligible_values(history, goal)[:, 0])


def least_violation(history: History, goal: Goal) -> np.ndarray:
    """So far, summed over the constraints."""
    violations = goal.violations(history.g).sum(1)
    return np.fmin.accumulate(np.where(history.error == "", violations, np.nan))


def final_front(history: History, goal: Goal) -> np.ndarray:
    y = eligible_values(history, goal)
    y = y[~np.isnan(y[:, 0])]
    return y[import_dependency("moocore").is_nondominated(y)] if len(y) else y


def hypervolume_so_far(history: History, goal: Goal, reference: np.ndarray) -> np.ndarray:
    y = eligible_values(history, goal)
    marks = np.unique(np.linspace(1, len(history), _VOLUMES).astype(int))
    volumes = np.array([hypervolume(y[:mark], reference) for mark in marks])
    volumes = np.maximum.accumulate(volumes)  # sampled ones can dip
    return volumes[marks.searchsorted(np.arange(1, len(history) + 1), "right") - 1]
