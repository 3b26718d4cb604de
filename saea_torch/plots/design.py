"""What a run says about its best design."""

from typing import Any

import numpy as np

from saea_torch.plots import canvas
from saea_torch.results.importance import Importance
from saea_torch.results.result import Result

_BARS = 20
_SPREAD_OUT = 10  # first points; later ones crowd on the constraints, and hide their size
_ACTIVE = 1e-3  # of a constraint's typical size in the run


def importance(result: Result | Importance, ax: Any = None) -> Any:
    """The twenty variables that matter most, over the whole box and near the best design."""
    found = result.importance() if isinstance(result, Result) else result
    ax, names = canvas.axes(ax), found._ranking[:_BARS]
    places = np.arange(len(names))
    for shift, label, shares in (
        (-0.2, "whole box", found.overall),
        (0.2, "near the best", found.near_best),
    ):
        values = [shares[name] for name in names]
        if np.isnan(values).all():
            label += ": cannot tell"
        ax.barh(places + shift, np.nan_to_num(values), 0.4, label=label)
    ax.set_yticks(places, map(canvas.literal, names))
    ax.set(xlabel="share of the variation", xlim=(0, None), ylim=(len(names) - 0.5, -0.5))
    ax.legend()
    return ax


def active_constraints(result: Result, ax: Any = None) -> Any:
    """The room that the twenty tightest constraints have at the answer, or on the front.

    Where there are cases, each is in its worst one.
    """
    history, goal = result.history, result.history._goal
    at_answer = list(history._answer) or [
        row for x in np.atleast_2d(result.x) for row in history._rows_at(x)
    ]
    if not goal.n_constraints or not at_answer:
        raise ValueError("active_constraints needs a run with constraints that has an answer.")
    g = history.g[at_answer].mean(0, keepdims=True) if goal.noisy else history.g[at_answer]
    is_inequality = np.arange(goal.n_constraints) < goal.n_constraints - goal.n_equalities
    excess = np.where(is_inequality, g, goal.violations(g)).max(0)
    room = (-excess / typical_sizes(history.g)).clip(-2, 2)
    order, ax = room.argsort(kind="stable")[:_BARS], canvas.axes(ax)
    kinds = np.digitize(room[order], [0, _ACTIVE])
    for kind, (label, colour) in enumerate((("violated", "C3"), ("active", "C1"), ("slack", "C0"))):
        if len(places := np.flatnonzero(kinds == kind)):
            ax.hlines(places, 0, room[order][places], colour)
            ax.plot(room[order][places], places, "o", color=colour, label=label)
    ax.axvline(0, color="0.7", zorder=0)
    names = [canvas.literal(goal.names[goal.n_objectives + k]) for k in order]
    ax.set_yticks(range(len(order)), names)
    ax.set(xlabel="room left, over the constraint's typical size", ylim=(len(order) - 0.5, -0.5))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def typical_sizes(g: np.ndarray) -> np.ndarray:
    """(m,), above 0, of a run's constraints (n, m)."""
    sizes = np.ma.median(np.ma.masked_invalid(np.abs(g[:_SPREAD_OUT])), 0).filled(1)
    return np.where(sizes > 0, sizes, 1)
