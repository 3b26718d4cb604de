"""An array of the answer, as a curve against its limit."""

from typing import Any

import numpy as np

from saea_torch import _checks
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.output import Output
from saea_torch.plots import canvas
from saea_torch.results.result import Result
from saea_torch.results.surrogate.outputs import units_of


def curve(result: Result, name: str | None = None, ax: Any = None, along: Any = None) -> Any:
    """An array output at the answer and at the first design, with its limits or its data.

    Args:
        name: Which one; by default the first. A complex one is drawn by its size. With cases,
            the answer's is in the worst of them.
        along: The place of each entry, such as its frequency. By default it is its index.
    """
    if not (names := curves_of(result)):
        raise ValueError("This needs one answer, and an output that is an array.")
    name = names[0] if name is None else name
    if name not in names:
        raise ValueError(_checks.unknown("array", name, names))
    history, ax = result.history, canvas.axes(ax)
    assert history.outputs is not None
    first, best = history.outputs[name][(history.error == "").argmax()], result.outputs[name]
    places = np.arange(np.size(best)) if along is None else np.ravel(along)
    for values, label, colour in ((first, "first design", "0.7"), (best, "answer", "C0")):
        if np.size(values) == len(places) or label == "answer":
            ax.plot(places, _heights(values), color=colour, label=label)
    for k, bound in enumerate(_bounds_of(name, history._goal)):
        ends = np.resize(np.where(np.isfinite(bound), bound, np.nan), len(places))
        ax.plot(places, ends, "C3--", label=None if k else "limit")
    output = next((each for each in history._goal.listed if each.name == name), Output(name, ""))
    unit = units_of(history).get(name, "")
    if output.data:
        ax.plot(places, _heights(output.measured), "k.", label="measured")
    ax.set(xlabel="entry" if along is None else "", ylabel=canvas.with_unit(name, unit))
    ax.legend(frameon=False)
    return ax


def _heights(values: np.ndarray) -> np.ndarray:
    return np.ravel(np.abs(values) if np.iscomplexobj(values) else values)


def curves_of(result: Result) -> list[str]:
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
