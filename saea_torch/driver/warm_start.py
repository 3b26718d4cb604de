"""Reading x0 and y0."""

import warnings
from collections import Counter
from typing import Any

import numpy as np

from saea_torch._arrays import brief
from saea_torch.results.history import History
from saea_torch.results.ledger import Ledger
from saea_torch.runtime.records import GIVEN, Entry, Outcome
from saea_torch.statement.outputs import Goal, read_values
from saea_torch.statement.points import read_points, require_allowed
from saea_torch.statement.problem import Statement
from saea_torch.statement.space import Space, numbered
from saea_torch.statement.variables import Choice, index_of


def read_start(x0: Any, y0: Any, statement: Statement) -> list[Entry]:
    """The entries that x0 and y0 stand for. x0 may also be an earlier result or its history."""
    space, goal, region = statement
    if x0 is None:
        if y0 is not None:
            raise ValueError("y0 needs the points that it belongs to, in x0.")
        return []
    history = x0 if isinstance(x0, History) else getattr(x0, "history", None)
    if isinstance(history, History):
        x0, y0 = _points_of(history, space), _numbers_of(history, goal) if y0 is None else y0
    x = read_points(x0, space, "x0")
    if y0 is None:  # these are yet to be paid for
        require_allowed(x, space, "x0")
        for point in x:
            if region is not None and not region.holds(point):
                raise ValueError(
                    f"A point of x0 violates the constraints: {brief(point.tolist())}."
                )
        return [Entry(point, "x0") for point in x]
    warn_of_unknown_labels(x, space, "x0")
    return [
        Entry(point, GIVEN, Outcome.of(numbers, goal), allowed=statement.allows(point))
        for point, numbers in zip(x, read_values(y0, len(x), goal, "y0"), strict=True)
    ]


def warn_of_unknown_labels(x: np.ndarray, space: Space, what: str) -> None:
    for j in np.flatnonzero((space.categorical & (x < 0)).any(0)).tolist():
        warnings.warn(
            f"{what} has a label that {space.names[j]} lacks: {space.describe(j)}. Such points are "
            "kept, but cannot be the answer.",
            stacklevel=5,
        )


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


def _points_of(history: History, space: Space) -> Any:
    """By name if both problems have names, and with each label at its new index."""
    by_name = space.named and history.names != numbered(len(history.names))
    if not by_name and len(history.names) != len(space.names):
        return history.x
    names = history.names if by_name else space.names
    columns = dict(zip(names, history._labelled().values(), strict=True))
    for name, variable in zip(space.names, space.variables, strict=True):
        if isinstance(variable, Choice) and name in columns and columns[name].dtype != object:
            codes = columns[name]  # it was a number then: a label now, or else an index
            if min((index_of(variable, code) for code in codes), default=0) < 0:
                labels = dict(enumerate(variable.labels))
                columns[name] = np.fromiter((labels.get(code, code) for code in codes), object)
    return columns


def _numbers_of(history: History, goal: Goal) -> np.ndarray:
    """What the function returned, including the numbers that did not fit the earlier call."""
    values = history.residuals if goal.residuals and history.residuals is not None else history.y
    numbers, misfits = np.column_stack([values, history.g]), history.misfits or {}
    if misfits and np.isnan(numbers).all():
        numbers = np.full((len(history), goal.returns), np.nan)
    for row, misfit in misfits.items():
        if len(misfit) == numbers.shape[1]:
            numbers[row] = misfit
    return numbers


def _key(entry: Entry) -> bytes:
    return np.append(entry.x, entry.outcome.y if entry.outcome else []).tobytes()
