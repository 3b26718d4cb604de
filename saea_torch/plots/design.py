"""What a run says about its best design."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from saea_torch import _checks
from saea_torch.formulation.figures import sides
from saea_torch.formulation.outputs import Goal
from saea_torch.formulation.space import Space
from saea_torch.formulation.variables import value_of
from saea_torch.plots import canvas
from saea_torch.results.importance import Importance
from saea_torch.results.model import RunModel
from saea_torch.results.progress import goal_of
from saea_torch.results.result import Result

_BARS, _PANELS, _COLUMNS = 20, 6, 3
_LEAST_SKILL = 0.2
_DECADES = 100  # a band whose ends differ by this factor gets a log scale
_SPREAD_OUT = 10  # first points; later ones crowd on the constraints, and hide their size
_ACTIVE = 1e-3  # of a constraint's typical size in the run


def importance(result: Result | Importance, ax: Any = None) -> Any:
    """The twenty variables that matter most, over the whole run and near the best design."""
    found, ax = result.importance() if isinstance(result, Result) else result, canvas.axes(ax)
    names = found._ranking[:_BARS]
    places = np.arange(len(names))
    for shift, label, shares in (
        (-0.2, "whole run", found.overall),
        (0.2, "near the best", found.near_best),
    ):
        values = [shares[name] for name in names]
        ax.barh(
            places + shift,
            np.nan_to_num(values),
            0.4,
            label=label + ": cannot tell" * bool(np.isnan(values).all()),
        )
    ax.set_yticks(places, map(canvas.literal, names))
    ax.set(xlabel="share of the variation", xlim=(0, None), ylim=(len(names) - 0.5, -0.5))
    ax.legend()
    return ax


def slices(result: Result, variables: Sequence[str] | None = None, figure: Any = None) -> Any:
    """The modelled objective along each variable through the best design, which is marked.

    The band is the model's 95% interval. Shading is where a constraint is predicted to fail. A
    model that predicts nothing is not drawn, and raises ValueError. Returns the list of axes.

    Args:
        variables: Their names; by default the six that matter most.
        figure: One to clear and draw on.
    """
    if result.x.ndim > 1 or np.isnan(result.fun):
        raise ValueError("slices needs a run of one objective that has an answer.")
    space, model = result.history._space(), result.surrogate()
    if not (skill := np.atleast_1d(model.skill)[0]) >= _LEAST_SKILL:
        raise ValueError(f"The model of this run predicts too little to be drawn (R² {skill:.2f}).")
    if variables is None:
        present = space.entries(result.x)
        variables = [name for name in result.importance()._ranking if name in present][:_PANELS]
    names = [variables] if isinstance(variables, str) else list(variables)
    for name in set(names) - set(space.names):
        raise ValueError(_checks.unknown("variable", name, space.names))
    rows, columns = -(-len(names) // _COLUMNS), min(len(names), _COLUMNS)
    figure = canvas.figure(max(3 * columns, 5), 2.5 * rows + 0.4) if figure is None else figure
    figure.clear()
    for k, name in enumerate(names):
        ax = figure.add_subplot(rows, columns, k + 1)
        _slice(ax, result, model, space.names.index(name))
        ax.set(xlabel=canvas.literal(name), ylabel=_objective(result) if k % columns == 0 else "")
    pairs = (zip(*ax.get_legend_handles_labels(), strict=True) for ax in figure.axes)
    handles = {label: handle for pair in pairs for handle, label in pair}
    place = "outside upper center" if figure.get_constrained_layout() else "upper center"
    figure.legend(handles.values(), handles, loc=place, ncols=4, frameon=False, fontsize="small")
    return figure.axes


def _slice(ax: Any, result: Result, model: RunModel, j: int) -> None:
    space, goal = result.history._space(), goal_of(result.history, result.fun)
    own = Space([replace(space.variables[j], when=None)])
    along = own.from_unit(np.linspace(0, 1, 201)[:, None].repeat(own.dim, 1))[:, 0]
    x = np.tile(
        space.filled(result.x),
        (len(values := np.unique(np.append(along, space.filled(result.x)[j]))), 1),
    )
    x[:, j] = values
    with torch.no_grad():
        y, low, high = (t.numpy().reshape(len(x), -1) for t in (model(x), *model.interval(x)))
    if space.categorical[j]:
        ax.plot(values, y[:, 0], "o", label="model")
        ax.vlines(values, low[:, 0], high[:, 0], alpha=0.4, label="95% interval")
        labels = [canvas.literal(value_of(space.variables[j], value)) for value in values]
        is_crowded = sum(map(len, labels)) > 20
        ax.set_xticks(values, labels, rotation=90 * is_crowded)
    else:
        ax.plot(values, y[:, 0], ".-" if space.discrete[j] else "-", label="model")
        ax.fill_between(values, low[:, 0], high[:, 0], alpha=0.2, lw=0, label="95% interval")
        if (fails := _surely_fails(goal, model.outputs, low, high)).any():
            style = {"color": "0.9", "zorder": 0, "transform": ax.get_xaxis_transform()}
            ax.fill_between(values, 0, 1, fails, label="violates a constraint", **style)
        canvas.readable_ticks(ax, space.logarithmic[j])
    ax.plot(result.x[j], result.fun, "*", color="C3", markersize=11, label="best design")
    if low[:, 0].min() > 0 and high[:, 0].max() > _DECADES * low[:, 0].min():
        ax.set_yscale("log")


def _objective(result: Result) -> str:
    return (
        canvas.literal(next(iter(result.history._outputs())))
        if result.history.outputs
        else "objective"
    )


def _surely_fails(goal: Goal, names: list[str], low: np.ndarray, high: np.ndarray) -> Any:
    """(n,), from the ends (n, k) of each output's interval."""
    if not goal.figures:
        return goal.violations(np.clip(0, low, high)[:, 1:]).any(1)
    g = np.zeros((len(low), goal.constraints))
    for k, side in enumerate(sides(goal.figures)):
        if side.name not in names:  # an array
            g[:, k] = np.clip(
                0, *(end[:, names.index(f"excess over {side}")] for end in (low, high))
            )
            continue
        nearest = np.clip(side.bound, *(end[:, names.index(side.name)] for end in (low, high)))
        g[:, k] = side.sign * (nearest - side.bound)
    return goal.violations(g).any(1)


def active_constraints(result: Result, ax: Any = None) -> Any:
    """The room that the twenty tightest constraints have at the answer, or on the front."""
    history, goal = result.history, goal_of(result.history, result.fun)
    at_answer = [row for x in np.atleast_2d(result.x) for row in history._rows_at(x)]
    if not goal.constraints or not at_answer:
        raise ValueError("active_constraints needs a run with n_constraints that has an answer.")
    sizes = np.ma.median(np.ma.masked_invalid(np.abs(history.g[:_SPREAD_OUT])), 0).filled(1)
    g = history.g[at_answer].mean(0) if goal.noisy else history.g[at_answer].max(0)
    excess = np.where(np.arange(len(g)) < len(g) - goal.equalities, g, goal.violations(g))
    room = (-excess / np.where(sizes > 0, sizes, 1)).clip(-2, 2)
    order, ax = room.argsort(kind="stable")[:_BARS], canvas.axes(ax)
    kinds = np.digitize(room[order], [0, _ACTIVE])
    for kind, (label, colour) in enumerate((("violated", "C3"), ("active", "C1"), ("slack", "C0"))):
        if len(places := np.flatnonzero(kinds == kind)):
            ax.hlines(places, 0, room[order][places], colour)
            ax.plot(room[order][places], places, "o", color=colour, label=label)
    ax.axvline(0, color="0.7", zorder=0)
    ax.set_yticks(
        range(len(order)), [canvas.literal(goal.names[goal.objectives + k]) for k in order]
    )
    ax.set(xlabel="room left, over the constraint's typical size", ylim=(len(order) - 0.5, -0.5))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax
