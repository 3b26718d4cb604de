"""Reading x0 and y0."""

import os
from collections.abc import Iterable, Mapping
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from saea_torch import _notices
from saea_torch._arrays import brief
from saea_torch.engine.intake.reports import Report
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.outcome import UNITS, UNKNOWN, Standing
from saea_torch.formulation.outputs.scoring import outcomes_of
from saea_torch.formulation.problem import Formulation
from saea_torch.formulation.variables.bounds import numbered
from saea_torch.formulation.variables.kinds import Choice, index_of
from saea_torch.formulation.variables.points import (
    GAP,
    is_a_batch,
    read_points,
    require_allowed,
    warn_if_out_of_range,
)
from saea_torch.formulation.variables.space import Space
from saea_torch.formulation.variation import Variation
from saea_torch.results.history import History
from saea_torch.results.loading import load
from saea_torch.storage import pickles, run_file
from saea_torch.storage.sheets.results import SheetLayout
from saea_torch.storage.text.numbers import convert_unit


class WarmStart(NamedTuple):
    designs: list[np.ndarray]  # which are yet to be paid for
    results: list[Report]


def read_start(x0: Any, y0: Any, formulation: Formulation, has_coarse: bool = False) -> WarmStart:
    """x0 may also be an earlier result, its history, or the path of a run file or a sheet."""
    (designs, results), coarse = _read(x0, y0, formulation)
    if has_coarse and isinstance(coarse, History):
        found = _from_history(coarse, None, formulation).results
        results += [report._replace(is_coarse=True) for report in found]
    if not has_coarse and any(report.is_coarse for report in results):
        _notices.warn("x0 has rows of a coarse model, which are left out.")
    return WarmStart(designs, [report for report in results if has_coarse or not report.is_coarse])


def _read(x0: Any, y0: Any, formulation: Formulation) -> tuple[WarmStart, History | None]:
    """With the history of an earlier run's coarse model, if it had one."""
    if x0 is None:
        if y0 is not None:
            raise ValueError("y0 needs the points that it belongs to, in x0.")
        return WarmStart([], []), None
    if isinstance(x0, str | os.PathLike):
        if y0 is not None:
            raise ValueError("A file as x0 brings its own values, so leave out y0.")
        if not (run_file.is_one(x0) or pickles.is_one(Path(x0).expanduser())):
            return _from_sheet(x0, formulation), None
        x0 = load(x0)
    history = x0 if isinstance(x0, History) else getattr(x0, "history", None)
    if isinstance(history, History):
        coarse = getattr(x0, "coarse_history", None) if y0 is None else None
        return _from_history(history._widened(), y0, formulation), coarse
    if y0 is None and isinstance(space := formulation.space, Variation):
        x = read_points(x0, space.design, "x0")
        return WarmStart(_designs(space.nominal(x), formulation), []), None
    x = read_points(x0, formulation.space, "x0")
    if y0 is None:
        return WarmStart(_designs(x, formulation), []), None
    refuse_a_variable_as_values(x, y0, formulation.space, "y0")
    warn_if_out_of_range(x, formulation.space, "x0")
    reports = _given(x, y0, formulation, is_a_batch(x0))
    if "standing" in getattr(x0, "columns", ()):  # a run's own table
        return _with_standings(reports, map(Standing.named, x0["standing"]), formulation), None
    return WarmStart([], reports), None


def _designs(x: np.ndarray, formulation: Formulation) -> list[np.ndarray]:
    require_allowed(x, formulation.space, "x0")
    for point in x:
        if formulation.region is not None and not formulation.region.contains_as_rounded(point):
            raise ValueError(f"A point of x0 violates the constraints: {brief(point.tolist())}.")
    return list(x)


def refuse_a_variable_as_values(x: np.ndarray, y: Any, space: Space, what: str) -> None:
    """A table calls its values "y_" if a variable is called "y"."""
    name = getattr(y, "name", None)
    if name in space.names and np.array_equal(y, x[:, space.names.index(name)]):
        raise ValueError(
            f"{what} is the column of the variable {name!r}. In this run's table, the values are "
            f"in the column '{name}_'. If the variable is the value, pass it as an array."
        )


def _with_standings(
    reports: Iterable[Report], standings: Iterable[Standing], formulation: Formulation
) -> WarmStart:
    """What could not be the answer of an earlier run cannot be this one's either."""
    start = WarmStart([], [])
    for report, standing in zip(reports, standings, strict=True):
        if standing == Standing.OUTAGE:
            if formulation.allows(report.x):
                start.designs.append(report.x)
        else:
            outcome = report.outcome._replace(standing=standing)
            start.results.append(report._replace(outcome=outcome))
    return start


def _given(x: np.ndarray, y: Any, formulation: Formulation, in_rows: bool = True) -> list[Report]:
    outcomes = outcomes_of(y, len(x), formulation.goal, "y0", x=x, is_a_batch=in_rows)
    return [Report(point, outcome) for point, outcome in zip(x, outcomes, strict=True)]


def _from_sheet(path: Any, formulation: Formulation) -> WarmStart:
    space, goal = formulation.space, formulation.goal
    layout = SheetLayout(space, goal).with_unlisted(path).as_in(path)
    rows = layout.earlier_rows(path)
    x = read_points(np.array([row.x for row in rows]), space, "x0")
    is_known = np.array([row.is_begun for row in rows], bool)
    is_fine = np.array([not row.is_coarse for row in rows], bool)
    warn_if_out_of_range(x[is_known], space, "x0")
    reports, standings = [], []
    for point, row in compress(zip(x, rows, strict=True), is_known):
        reports.append(Report(point, layout.outcome(row), is_coarse=row.is_coarse))
        # A table without standings does not say whether the point or its value was at fault.
        is_in_doubt = not row.was_allowed and formulation.allows(point)
        standings.append(Standing.DOUBTFUL if is_in_doubt else row.standing)
    retried, results = _with_standings(reports, standings, formulation)
    return WarmStart(_designs(x[~is_known & is_fine], formulation) + retried, results)


def _from_history(history: History, y0: Any, formulation: Formulation) -> WarmStart:
    space, goal = formulation.space, formulation.goal
    points, difference = _points_of(history, space)
    x = read_points(points, space, "x0", allow_gaps=True)
    unknown = np.isnan(x)
    x = space.canonical(np.where(unknown, _middle_of(space), x))
    unknown &= ~space.absent(x)
    units: list[dict[str, str]] = [{}] * len(x)
    if y0 is None:
        y0, other_outputs = _numbers_of(history, goal)
        if goal.by_name and history._units:
            units = [_convert(*pair, goal) for pair in zip(y0, history._units, strict=True)]
        difference = difference or other_outputs
    warn_if_out_of_range(np.where(space.categorical, x, space.low), space, "x0")
    if difference:
        _notices.warn(
            f"The results in x0 are of another problem: {difference}. They inform the models where "
            "they can, but cannot be the answer."
        )
    reports, standings = [], []
    given = zip(_given(x, y0, formulation), history._standing, unknown, units, strict=True)
    for report, standing, gaps, own_units in given:
        outcome = report.outcome.noting(UNKNOWN, list(compress(space.names, gaps)))
        reports.append(report._replace(outcome=outcome.noting(UNITS, own_units)))
        is_in_doubt = not standing and (difference or gaps.any())
        standings.append(Standing.DOUBTFUL if is_in_doubt else Standing(standing))
    return _with_standings(reports, standings, formulation)


def _middle_of(space: Space) -> np.ndarray:
    """With cases, in the first."""
    if isinstance(space, Variation):
        return space.middle
    return space.from_unit(np.full((1, space.dim), 0.5))


def _convert(values: Any, units: Mapping[str, str], goal: Goal) -> dict[str, str]:
    """Bring one row's values to the units that are now stated. Gives the units that it then has."""
    now = dict(units)
    for output in (f for f in goal.simulated if f.name in units):
        if (
            value := convert_unit(values[output.name], units[output.name], output.unit)
        ) is not None:
            values[output.name], now[output.name] = value, output.unit
    return now


def _points_of(history: History, space: Space) -> tuple[Any, str]:
    """By name if both problems have names, and with each label at its new index.

    Also says what could not be matched.
    """
    by_name = space.named and history.names != numbered(len(history.names))
    if not by_name and len(history.names) != len(space.names):
        return history.x, ""
    names = history.names if by_name else space.names
    columns: dict[str, Any] = dict(zip(names, history._labelled().values(), strict=True))
    for name, variable in zip(space.names, space.variables, strict=True):
        if isinstance(variable, Choice) and name in columns and columns[name].dtype != object:
            codes = columns[name]  # it was a number then: a label now, or else an index
            if min((index_of(variable, code) for code in codes), default=0) < 0:
                labels = dict(enumerate(variable.labels))
                columns[name] = np.fromiter((labels.get(code, code) for code in codes), object)
    dropped = [name for name in names if name not in space.names]
    added = [name for name in space.names if name not in names]
    if len(added) < len(space.names):  # or else reading them says what they lack
        columns |= {name: np.full(len(history), np.nan) for name in added}
    for name, variable in zip(space.names, space.variables, strict=True):
        if isinstance(variable, Choice) and name in columns:
            gaps = np.isnan(history.x[:, names.index(name)]) if name in names else True
            columns[name] = np.where(gaps, GAP, columns[name])
    faults = {f"they have the variables {dropped}": dropped, f"they lack {added}": added}
    return columns, " and ".join(text for text, found in faults.items() if found)


def _numbers_of(history: History, goal: Goal) -> tuple[Any, str]:
    """What the function returned, including the numbers that did not fit the earlier call.

    Outputs that are numbered otherwise cannot be matched. They are left out, and the text says so.
    """
    if goal.by_name:
        return _measured_of(history, goal)
    values = history.residuals if goal.n_residuals and history.residuals is not None else history.y
    numbers = np.column_stack([values, history.g])
    theirs = numbers.shape[1] - history.g.shape[1], history.g.shape[1]
    ours = goal.n_returned - goal.n_constraints, goal.n_constraints
    if history.misfits and np.isnan(numbers).all():
        numbers = np.full((len(history), goal.n_returned), np.nan)
    elif theirs != ours:
        kept = np.full((len(history), goal.n_returned), np.nan)
        if theirs[0] == ours[0]:
            kept[:, : ours[0]] = numbers[:, : ours[0]]
        return kept, f"they have {theirs} values and constraints, and this call {ours}"
    for row, unread in history.misfits.items():
        if len(unread) == numbers.shape[1]:
            numbers[row] = unread
    return numbers, ""


def _measured_of(history: History, goal: Goal) -> tuple[list[Any], str]:
    columns = history.outputs or {}
    lacking = [f.name for f in goal.simulated if f.is_needed and f.name not in columns]
    blank = {output.name: None for output in goal.simulated}
    has_failed = np.isnan(np.column_stack([history.y, history.g])).all(1) & (not blank)
    rows: list[Any] = [
        blank | {name: own[k] for name, own in columns.items()} for k in range(len(history))
    ]
    for row, measured in zip(rows, history._measured or (), strict=False):
        row.update(measured or {})
    rows = [None if failed else row for row, failed in zip(rows, has_failed, strict=True)]
    return rows, f"they lack the outputs {lacking}" if lacking else ""
