"""What a function returned by name, and the numbers that judge it."""

import difflib
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from saea_torch._arrays import brief, number_array, real_array
from saea_torch.statement.figures import FIT, MAXIMIZE, MINIMIZE, Figure, Measured, sides
from saea_torch.statement.outputs import Goal

MAX_FIGURES = 200_000  # of one evaluation
NOTHING = "#nothing"  # marks a failure, where a formula of the variables would hide it

_MOST_UNNAMED = 10_000  # entries of an array that is kept though no formula names it yet


def by_point(value: Any, count: int, what: str) -> list[Any]:
    """One result for each point, from a list of dicts, a table, or a dict of columns."""
    if hasattr(value, "columns"):
        value = value.to_dict("records")
    elif hasattr(value, "keys") and count > 1:
        columns = {name: value[name] for name in value.keys()}  # noqa: SIM118
        if all(np.shape(column)[:1] == (count,) for column in columns.values()):
            return [{name: column[k] for name, column in columns.items()} for k in range(count)]
    rows = list(value) if isinstance(value, list | tuple) else [value]
    if len(rows) != count:
        raise ValueError(f"{what} must be a dict for each of {count} points, got {brief(value)}.")
    return rows


def read_measured(value: Any, goal: Goal, what: str) -> Measured:
    """Of one point. Numbers under other names are kept too, in case they get a limit later."""
    stated, formulas = {figure.name: figure for figure in goal.simulated}, goal.formulas
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return dict.fromkeys([*stated, *[NOTHING] * bool(formulas.each)], np.array(np.nan))
    if not hasattr(value, "keys"):
        raise ValueError(
            f"{what} must be a dict with the outputs {brief([*stated])}, got {brief(value)}."
        )
    most = MAX_FIGURES if formulas.functions else _MOST_UNNAMED if formulas.each else 1
    measured, skipped = Measured(), {*formulas.names, NOTHING}
    for name in value.keys():  # noqa: SIM118
        figure = stated.get(name)
        read = number_array if formulas.each else real_array
        try:
            numbers = read(value[name], f"{name} in {what.lower()}")
        except ValueError:
            if figure:
                raise
            continue
        if not isinstance(name, str) or name in skipped or not (figure or 0 < numbers.size <= most):
            continue
        keeps_its_shape = figure.is_an_input if figure else bool(formulas.functions)
        if numbers.size == 1 and not keeps_its_shape:
            numbers = numbers.reshape(())
        measured[name] = numbers.ravel() if figure and figure.data and numbers.ndim else numbers
    return measured


def excess_of(measured: Measured, goal: Goal) -> str:
    """What to say if an evaluation has more figures than the limit, or ""."""
    count = sum(measured[f.name].size for f in goal.simulated if f.name in measured and not f.data)
    return f"it has {count:,} figures, but the limit is {MAX_FIGURES:,}." * (count > MAX_FIGURES)


def misspelt(measured: Measured, stated: Iterable[str]) -> dict[str, str]:
    """Each output that is absent, with a stranger that is spelt much like it."""
    stated = set(stated)
    strangers = {name.lower(): name for name in measured if name not in stated}
    nearest = {
        name: difflib.get_close_matches(name.lower(), strangers, 1, 0.8)
        for name in sorted(stated - measured.keys())
    }
    return {name: strangers[found[0]] for name, found in nearest.items() if found}


def returned_numbers(measured: Measured, figures: tuple[Figure, ...]) -> np.ndarray:
    """As a function without names would return them: values or residuals, then constraints."""

    def values(name: str, size: int = 1) -> np.ndarray:
        found = np.ravel(measured.get(name, np.nan))
        return found if len(found) == size and not np.iscomplexobj(found) else np.full(size, np.nan)

    first = [
        f.residuals(values(f.name, len(f.data))) if f.role == FIT else values(f.name)
        for f in figures
        if f.role in (MINIMIZE, MAXIMIZE, FIT)
    ]
    sizes = {figure.name: figure.size for figure in figures}
    found = [(side, measured.get(side.name, np.nan)) for side in sides(figures)]
    g = [
        side.worst(v)[1] if sizes[side.name] in (None, np.size(v)) else np.nan for side, v in found
    ]
    nothing = np.array([np.nan if np.isnan(g).all() else 0.0])  # the value, with only limits
    return np.concatenate([*(first or [nothing]), g])
