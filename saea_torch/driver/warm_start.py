"""Reading x0 and y0."""

import os
from collections import Counter
from typing import Any

import numpy as np

from saea_torch import _notices
from saea_torch._arrays import brief
from saea_torch.results.history import History
from saea_torch.results.ledger import Ledger
from saea_torch.results.summary import load
from saea_torch.runtime import run_file
from saea_torch.runtime.records import GIVEN, Entry, Standing, outcomes_of
from saea_torch.sheets.results import earlier_data
from saea_torch.statement.figures import TRACK
from saea_torch.statement.outputs import Goal
from saea_torch.statement.points import read_points, require_allowed, warn_of_strays
from saea_torch.statement.problem import Statement
from saea_torch.statement.space import Space, numbered
from saea_torch.statement.variables import Choice, index_of


def read_start(x0: Any, y0: Any, statement: Statement) -> list[Entry]:
    """The entries that x0 and y0 stand for. x0 may also be an earlier result or its history."""
    space, _, region = statement
    if x0 is None:
        if y0 is not None:
            raise ValueError("y0 needs the points that it belongs to, in x0.")
        return []
    if isinstance(x0, str | os.PathLike):
        if y0 is not None:
            raise ValueError("A file as x0 brings its own values, so leave out y0.")
        if not run_file.is_one(x0):
            return _from_sheet(x0, statement)
        x0 = load(x0)
    history = x0 if isinstance(x0, History) else getattr(x0, "history", None)
    if isinstance(history, History):
        return _from_history(history, y0, statement)
    x = read_points(x0, space, "x0")
    if y0 is None:  # these are yet to be paid for
        require_allowed(x, space, "x0")
        for point in x:
            if region is not None and not region.admits(point):
                raise ValueError(
                    f"A point of x0 violates the constraints: {brief(point.tolist())}."
                )
        return [Entry(point, "x0") for point in x]
    refuse_a_variable_as_values(x, y0, space, "y0")
    warn_of_strays(x, space, "x0")
    return _given(x, y0, statement)


def refuse_a_variable_as_values(x: np.ndarray, y: Any, space: Space, what: str) -> None:
    """A table calls its values "y_" if a variable is called "y"."""
    if (name := getattr(y, "name", None)) in space.names and np.array_equal(
        y, x[:, space.names.index(name)]
    ):
        raise ValueError(
            f"{what} is the column of the variable {name!r}. In this run's table, the values are "
            f"in the column '{name}_'. If the variable is the value, pass it as an array."
        )


def _given(x: np.ndarray, y: Any, statement: Statement) -> list[Entry]:
    return [
        Entry(point, GIVEN, outcome, allowed=statement.allows(point))
        for point, outcome in zip(x, outcomes_of(y, len(x), statement.goal, "y0"), strict=True)
    ]


def _from_sheet(path: Any, statement: Statement) -> list[Entry]:
    rows = earlier_data(path, *statement[:2])
    known, unknown = [row for row in rows if row[1] is not None], [x for x, y in rows if y is None]
    entries = read_start(np.array(unknown), None, statement) if unknown else []
    if known:
        x, y = zip(*known, strict=True)
        entries += read_start(
            np.array(x), list(y) if statement.goal.figures else np.array(y), statement
        )
    return entries


def _from_history(history: History, y0: Any, statement: Statement) -> list[Entry]:
    space, goal, _ = statement
    points, difference = _points_of(history, space)
    x = read_points(points, space, "x0")
    if y0 is None:
        y0, other_outputs = _numbers_of(history, goal)
        difference = difference or other_outputs
    warn_of_strays(np.where(space.categorical, x, space.low), space, "x0")
    if difference:
        _notices.warn(
            f"The results in x0 are of another problem: {difference}. They inform the models where "
            "they can, but cannot be the answer.",
            stacklevel=5,
        )
    standings = [""] * len(x) if history._standing is None else history._standing
    entries = []
    for entry, standing in zip(_given(x, y0, statement), map(Standing, standings), strict=True):
        assert entry.outcome is not None
        if standing == Standing.OUTAGE:
            entries += [Entry(entry.x, "x0")] * entry.allowed
            continue
        if difference and not standing:
            standing = Standing.DOUBTFUL
        entries.append(entry._replace(outcome=entry.outcome._replace(standing=standing)))
    return entries


def add_start(ledger: Ledger, entries: list[Entry]) -> None:
    """Add those that the ledger lacks. A resumed run is given the same ones again."""
    held = Counter(_key(entry) for entry in ledger.entries if entry.outcome is not None)
    for entry in entries:
        if entry.outcome is None:
            if ledger.find(entry.x) is None:
                ledger.add(entry)
        elif held[_key(entry)] > 0:
            held[_key(entry)] -= 1
        else:
            ledger.finish(ledger.add(entry._replace(outcome=None)), entry.outcome)


def best_if_ruled_out(ledger: Ledger) -> int | None:
    """The row of the best given point, if the problem no longer allows it."""
    goal = ledger.goal
    rows = np.flatnonzero(
        [e.source == GIVEN and not (e.outcome and e.outcome.error) for e in ledger.entries]
    )
    if len(rows) == 0:
        return None
    y = ledger.y[rows] * goal.signs
    best = rows[np.lexsort([y[:, 0], goal.violations(y[:, goal.objectives :]).sum(1)])[0]]
    return None if ledger.allowed[best] else int(best)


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
        middle = space.params(space.from_unit(np.full((1, space.dim), 0.5))[0])
        columns |= {name: [middle.get(name)] * len(history) for name in added}
    faults = {f"they have the variables {dropped}": dropped, f"they lack {added}": added}
    return columns, " and ".join(text for text, found in faults.items() if found)


def _numbers_of(history: History, goal: Goal) -> tuple[Any, str]:
    """What the function returned, including the numbers that did not fit the earlier call.

    Outputs that are numbered otherwise cannot be matched. They are left out, and the text says so.
    """
    if goal.figures:
        return _measured_of(history, goal)
    values = history.residuals if goal.residuals and history.residuals is not None else history.y
    numbers, misfits = np.column_stack([values, history.g]), history.misfits or {}
    if misfits and np.isnan(numbers).all():
        numbers = np.full((len(history), goal.returns), np.nan)
    elif (theirs := (numbers.shape[1] - history.g.shape[1], history.g.shape[1])) != (
        ours := (goal.returns - goal.constraints, goal.constraints)
    ):
        kept = np.full((len(history), goal.returns), np.nan)
        if theirs[0] == ours[0]:
            kept[:, : ours[0]] = numbers[:, : ours[0]]
        return kept, f"they have {theirs} values and constraints, and this call {ours}"
    for row, misfit in misfits.items():
        if len(misfit) == numbers.shape[1]:
            numbers[row] = misfit
    return numbers, ""


def _measured_of(history: History, goal: Goal) -> tuple[list[Any], str]:
    columns = history.outputs or {}
    lacking = [f.name for f in goal.figures if f.role != TRACK and f.name not in columns]
    blank = {figure.name: None for figure in goal.figures}
    rows = [
        blank | {name: column[k] for name, column in columns.items()} for k in range(len(history))
    ]
    return rows, f"they lack the outputs {lacking}" * bool(lacking)


def _key(entry: Entry) -> bytes:
    first = entry.earlier[0] if entry.earlier else entry.outcome  # it may have been amended
    return np.append(entry.x, first.y if first else []).tobytes()
