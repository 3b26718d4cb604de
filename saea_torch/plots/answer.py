"""A run's answer: what matters to it, its constraints, its arrays, or its front."""

from typing import Any

import numpy as np

from saea_torch import _checks
from saea_torch._arrays import real_array
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.plots.canvas import axes, literal, with_unit
from saea_torch.results.importance import Importance
from saea_torch.results.limits import median_size
from saea_torch.results.result import Result
from saea_torch.results.surrogate.outputs import units_of

BARS = 20  # the most of a plot
ACTIVE = 1e-3  # of a constraint's typical size: one with less room is active

_FIRST_POINTS = 10  # later ones crowd on the constraints, and hide their size


def importance(result: Result | Importance, ax: Any = None) -> Any:
    """The twenty variables that matter most, over the whole box and near the best design."""
    found = result.importance() if isinstance(result, Result) else result
    ax = axes(ax)
    names = found._ranking[:BARS]
    places = np.arange(len(names))
    bars = (-0.2, "whole box", found.overall), (0.2, "near the best", found.near_best)
    for shift, label, shares in bars:
        values = [shares[name] for name in names]
        if np.isnan(values).all():
            label += ": cannot tell"
        ax.barh(places + shift, np.nan_to_num(values), 0.4, label=label)
    ax.set_yticks(places, map(literal, names))
    ax.set(xlabel="share of the variation", xlim=(0, None), ylim=(len(names) - 0.5, -0.5))
    ax.legend()
    return ax


def active_constraints(result: Result, ax: Any = None) -> Any:
    """The room that the twenty tightest constraints have at the answer, or on the front.

    Where there are cases, each is in its worst one.
    """
    history, goal = result.history, result.history._goal
    at_answer = list(history._answer)
    at_answer = at_answer or [row for x in np.atleast_2d(result.x) for row in history._rows_at(x)]
    if not goal.n_constraints or not at_answer:
        raise ValueError("active_constraints needs a run with constraints that has an answer.")
    g = history.g[at_answer].mean(0, keepdims=True) if goal.noisy else history.g[at_answer]
    excess = np.where(goal.is_equality, goal.violations(g), g).max(0)
    room = (-excess / typical_sizes(history.g)).clip(-2, 2)
    order = room.argsort(kind="stable")[:BARS]
    ax = axes(ax)
    kinds = np.digitize(room[order], [0, ACTIVE])
    for kind, (label, colour) in enumerate((("violated", "C3"), ("active", "C1"), ("slack", "C0"))):
        if len(places := np.flatnonzero(kinds == kind)):
            ax.hlines(places, 0, room[order][places], colour)
            ax.plot(room[order][places], places, "o", color=colour, label=label)
    ax.axvline(0, color="0.7", zorder=0)
    names = [literal(goal.names[goal.n_objectives + k]) for k in order]
    ax.set_yticks(range(len(order)), names)
    ax.set(xlabel="room left, over the constraint's typical size", ylim=(len(order) - 0.5, -0.5))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def typical_sizes(g: np.ndarray) -> np.ndarray:
    """(m,), above 0, of a run's constraints (n, m)."""
    sizes = median_size(g[:_FIRST_POINTS])
    return np.where(sizes > 0, sizes, 1)


def curve(result: Result, name: str | None = None, ax: Any = None, along: Any = None) -> Any:
    """An array output at the answer and at the first design, with its limits or its data.

    Args:
        name: Which one; by default the first. A complex one is drawn by its size. With cases,
            the answer's is in the worst of them.
        along: The place of each entry, such as its frequency. By default it is its index.
    """
    if not (names := array_names(result)):
        raise ValueError("This needs one answer, and an output that is an array.")
    name = names[0] if name is None else name
    if name not in names:
        raise ValueError(_checks.unknown("array", name, names))
    ax, history = axes(ax), result.history
    first = (history.outputs or {})[name][(history.error == "").argmax()]
    best = result.outputs[name]
    places = np.arange(np.size(best)) if along is None else np.ravel(along)
    if np.size(first) == len(places):
        ax.plot(places, _heights(first), color="0.7", label="first design")
    ax.plot(places, _heights(best), color="C0", label="answer")
    for k, bound in enumerate(_bounds_of(name, history._goal)):
        ends = np.resize(np.where(np.isfinite(bound), bound, np.nan), len(places))
        ax.plot(places, ends, "C3--", label=None if k else "limit")
    for output in history._goal.listed:
        if output.name == name and output.data:
            ax.plot(places, _heights(output.measured), "k.", label="measured")
    unit = units_of(history).get(name, "")
    ax.set(xlabel="entry" if along is None else "", ylabel=with_unit(name, unit))
    ax.legend(frameon=False)
    return ax


def _heights(values: np.ndarray) -> np.ndarray:
    return np.ravel(np.abs(values) if np.iscomplexobj(values) else values)


def array_names(result: Result) -> list[str]:
    """The names of the answer's arrays. Those with a limit come first."""
    goal = result.history._goal
    if not goal.listed or result.x.ndim > 1:
        return []
    names = [name for name, values in result.outputs.items() if np.size(values) > 1]
    return sorted(names, key=lambda name: not _bounds_of(name, goal))


def _bounds_of(name: str, goal: Goal) -> list[np.ndarray]:
    """Its own limits, and those on a formula that is its extreme."""
    texts = {f.name: "".join((f.text or "").split()).replace("`", "") for f in goal.formulas.each}
    found = []
    for output in goal.listed:
        text = texts.get(output.name)
        if output.name == name or text in (f"max({name})", f"min({name})"):
            found += [output.min, output.max, output.equals]
        elif text == f"max(abs({name}))" and output.max is not None:
            found += [output.max, np.negative(output.max)]
    return [np.ravel(end) for end in found if end is not None]


def pareto_front(result: Result, true_front: Any = None, ax: Any = None) -> Any:
    """A run's front, and the true one if known. Beyond three objectives, a design is a line."""
    if np.ndim(result.fun) < 2:
        raise ValueError("pareto_front needs a run of several objectives.")
    count = result.fun.shape[1]
    names = [f"objective {k + 1}" for k in range(count)]
    if result.history.outputs:
        names = list(map(literal, result.history._outputs()))[:count]
    if count > 3:
        return _parallel_coordinates(result.fun, names, true_front, axes(ax))
    ax = axes(ax, projection="3d" if count == 3 else None)
    if true_front is not None:
        ax.scatter(*real_array(true_front, "true_front").T, s=1, color="0.7", label="true front")
    ax.scatter(*result.fun.T, s=12, label=result.method)
    ax.set(**{f"{axis}label": name for axis, name in zip("xyz", names, strict=False)})
    ax.legend()
    return ax


def _parallel_coordinates(front: np.ndarray, names: list[str], true_front: Any, ax: Any) -> Any:
    true = front[:0] if true_front is None else real_array(true_front, "true_front")
    if len(both := np.vstack([front, true])) == 0:
        raise ValueError("The front is empty.")
    low, high = both.min(0), both.max(0)
    for points, colour in ((true, "0.8"), (front, "C0")):
        heights = (points - low) / np.where(high > low, high - low, 1)
        ax.plot(heights.T, color=colour, alpha=0.4, linewidth=0.8)
    labels = [f"{name}\n{a:.3g} to\n{b:.3g}" for name, a, b in zip(names, low, high, strict=True)]
    ax.set_xticks(range(len(low)), labels, fontsize="small")
    ax.set_yticks([0, 1], ["lowest", "highest"])
    ax.grid(axis="x")
    return ax
