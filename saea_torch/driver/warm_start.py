"""Reading x0 and y0."""

from collections import Counter
from typing import Any

import numpy as np

from saea_torch.results.history import History
from saea_torch.results.ledger import Ledger
from saea_torch.runtime.objective import read_values
from saea_torch.runtime.records import GIVEN, Entry, Outcome
from saea_torch.statement.outputs import Goal
from saea_torch.statement.space import Space, numbered


def read_start(x0: Any, y0: Any, space: Space, goal: Goal) -> list[Entry]:
    """The entries that x0 and y0 stand for. x0 may also be an earlier result or its history."""
    if x0 is None:
        if y0 is not None:
            raise ValueError("y0 needs the points that it belongs to, in x0.")
        return []
    history = getattr(x0, "history", x0)
    if isinstance(history, History):
        by_name = space.named and history.names != numbered(len(history.names))
        x0 = dict(zip(history.names, history.x.T, strict=True)) if by_name else history.x
        y0 = np.column_stack([history.y, history.g]) if y0 is None else y0
    x = space.inside(space.points(x0, "x0"), "x0")
    if y0 is None:
        return [Entry(point, "x0") for point in x]
    y = read_values(y0, len(x), goal, "y0")
    return [Entry(point, GIVEN, Outcome.of(values)) for point, values in zip(x, y, strict=True)]


def add_start(ledger: Ledger, entries: list[Entry]) -> None:
    """Add those that the ledger lacks. A resumed run is given the same ones again."""
    held = Counter(_key(entry) for entry in ledger.entries if entry.outcome is not None)
    for entry in entries:
        if entry.outcome is None:
            if ledger.find(entry.x) is None:
                ledger.add(entry.x, entry.source)
        elif held[_key(entry)] > 0:
            held[_key(entry)] -= 1
        else:
            ledger.finish(ledger.add(entry.x, entry.source), entry.outcome)


def _key(entry: Entry) -> bytes:
    return np.append(entry.x, entry.outcome.y if entry.outcome else []).tobytes()
