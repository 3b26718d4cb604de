"""How a run improved, as numbers and as a small picture that needs no plotting library."""

import numpy as np

from saea_torch._imports import import_dependency
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.variation import Variation
from saea_torch.metrics import hypervolume
from saea_torch.results.designs import Designs
from saea_torch.results.history import History

_VOLUMES = 60  # that are computed along a run
_WIDTH, _HEIGHT, _LEFT, _BOTTOM = 420, 170, 70, 34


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


def as_svg(curve: np.ndarray, label: str) -> str:
    """A step plot, on a log scale if its values are positive and span a decade."""
    known = np.flatnonzero(np.isfinite(curve))
    if len(known) < 2:
        return ""
    low, high = curve[known].min(), curve[known].max()
    logarithmic = bool(low > 0 and high > 10 * low)
    heights = np.log(curve[known]) if logarithmic else curve[known]
    right, floor = _WIDTH - 10, _HEIGHT - _BOTTOM
    x = _LEFT + (right - _LEFT) * (known + 1) / len(curve)
    y = floor - 4 - (floor - 14) * (heights - heights.min()) / (np.ptp(heights) or 1)
    steps = np.flatnonzero(np.diff(y.round(), prepend=np.inf))
    path = (
        f"M{x[0]:.0f} {y[0]:.0f}" + "".join(f"H{x[k]:.0f}V{y[k]:.0f}" for k in steps) + f"H{right}"
    )
    texts = [
        (_LEFT - 5, 14, "end", f"{high:.4g}"),
        (_LEFT - 5, floor, "end", f"{low:.4g}"),
        (right, floor + 14, "end", len(curve)),
        (_LEFT, floor + 14, "start", 0),
        (
            (_LEFT + right) // 2,
            floor + 28,
            "middle",
            label + " (log scale)" * logarithmic + " by evaluations",
        ),
    ]
    return (
        f'<svg width="{_WIDTH}" height="{_HEIGHT}" font-family="sans-serif" font-size="11">'
        f'<path d="M{_LEFT} 5V{floor}H{right}" fill="none" stroke="gray"/>'
        f'<path d="{path}" fill="none" stroke="#1f77b4" stroke-width="2"/>'
        + "".join(
            f'<text x="{a}" y="{b}" text-anchor="{end}" fill="gray">{text}</text>'
            for a, b, end, text in texts
        )
        + "</svg>"
    )
