"""Reading what a function returns by name, and the objectives and constraints that follow."""

import difflib
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from saea_torch._arrays import brief, number_array
from saea_torch.formulation.outputs.alignment import labelled, labels_of
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.output import (
    FIT,
    MAXIMIZE,
    MINIMIZE,
    Measured,
    Output,
    constraints_of,
)

MAX_NUMBERS = 200_000  # of one evaluation
NOTHING = "#nothing"  # marks a failure, where a formula of the variables would hide it

_LONGEST_TEXT = 10_000  # characters that are kept of an output


class Measurement(NamedTuple):
    """What a function gave for one point."""

    measured: Measured
    texts: dict[str, str]  # the stated outputs that are no numbers
    left_out: list[str]  # unlisted arrays that there is no room for


def split_by_point(value: Any, count: int, goal: Goal, what: str, is_a_batch: bool) -> list[Any]:
    """One result for each point, from a list of dicts, a table, or a dict of columns."""
    if hasattr(value, "columns"):
        value = value.to_dict("records")
    elif isinstance(value, Mapping) and (is_a_batch or count > 1):
        columns: dict[str, Any] = {
            n: getattr(v, "iloc", v) for n, v in value.items() if has_rows(v, count)
        }
        shared = {n: v for n, v in value.items() if v is None or isinstance(v, str)}
        others = value.keys() - columns.keys() - shared.keys()
        if columns and others.isdisjoint(output.name for output in goal.simulated):
            return [shared | {name: own[k] for name, own in columns.items()} for k in range(count)]
    results = list(value) if isinstance(value, list | tuple) else [value]
    if len(results) != count:
        raise ValueError(f"{what} must be a dict for each of {count} points, got {brief(value)}.")
    return results


def has_rows(values: Any, count: int) -> bool:
    """Whether it has a row for each of that many points."""
    is_a_sequence = hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0
    return is_a_sequence and not isinstance(values, str | Mapping) and len(values) == count


def read_measured(value: Any, goal: Goal, what: str) -> Measurement:
    """Numbers under other names are kept too, in case they get a limit later."""
    stated = {output.name: output for output in goal.simulated}
    if value is None or value is np.ma.masked or (isinstance(value, float) and math.isnan(value)):
        names = [*stated, NOTHING] if goal.formulas.each else stated
        return Measurement(dict.fromkeys(names, np.array(np.nan)), {}, [])
    if not hasattr(value, "keys"):
        raise ValueError(
            f"{what} must be a dict with the outputs {brief([*stated])}, got {brief(value)}."
        )
    found = Measurement({}, {}, [])
    room = MAX_NUMBERS  # for outputs that are not stated
    skipped = {*goal.formulas.names, NOTHING}
    for name in value.keys():  # noqa: SIM118
        if not isinstance(name, str) or name in skipped:
            continue
        output = stated.get(name)
        try:
            numbers = number_array(value[name], name)
        except ValueError:
            if output:
                found.texts[name] = str(value[name])[:_LONGEST_TEXT]
            continue
        if not output and numbers.size > max(room, 1):
            found.left_out.append(name)
        elif output or numbers.size:
            room -= 0 if output else numbers.size
            may_be_indexed = output.is_an_input if output else goal.formulas.functions
            if numbers.size == 1 and not may_be_indexed:
                numbers = numbers.reshape(())
            found.measured[name] = labelled(numbers, labels_of(value[name]))
    return found


def with_formula_values(
    measured: Measured, values: Measured, inputs: dict[str, list[str]]
) -> Measured:
    """The value of a formula has the labels of its inputs, if it has their shape and they agree."""
    found = measured | values
    for name, value in values.items():
        alike = (found[n] for n in inputs[name] if n in found and found[n].shape == value.shape)
        if len(labels := set(map(labels_of, alike)) - {()}) == 1:
            found[name] = labelled(value, labels.pop())
    return found


def size_fault(measured: Measured, goal: Goal) -> str:
    """What to say if an evaluation has more outputs than the limit, or ""."""
    count = sum(measured[f.name].size for f in goal.simulated if f.name in measured and not f.data)
    excess = f"it has {count:,} outputs, but the limit is {MAX_NUMBERS:,}."
    return excess if count > MAX_NUMBERS else ""


def misspellings(measured: Measured, stated: Iterable[str]) -> dict[str, str]:
    """Each output that is absent, with an unlisted one that is spelt much like it."""
    stated = set(stated)
    unlisted = {name.lower(): name for name in measured if name not in stated}
    nearest = {
        name: difflib.get_close_matches(name.lower(), unlisted, 1, 0.8)
        for name in sorted(stated - measured.keys())
    }
    return {name: unlisted[found[0]] for name, found in nearest.items() if found}


def returned_numbers(measured: Measured, outputs: tuple[Output, ...]) -> np.ndarray:
    """As a function without names would return them: values or residuals, then constraints."""
    objectives: list[Any] = []
    of_limits = {}
    for output in outputs:
        values = np.asanyarray(measured.get(output.name, np.nan))
        if output.role == FIT:
            objectives.append(output.residuals(values))
        elif output.role in (MINIMIZE, MAXIMIZE):
            objectives.append([np.nan] if output.fault(values) else output.arrange(values).ravel())
        elif output.size in (None, values.size):
            of_limits[output.name] = values
    g = [each.worst(of_limits.get(each.name, np.nan))[1] for each in constraints_of(outputs)]
    if not objectives:  # with only limits, the value is 0 unless the simulation failed
        objectives = [[np.nan if np.isnan(g).all() else 0.0]]
    return np.concatenate([*objectives, g])
