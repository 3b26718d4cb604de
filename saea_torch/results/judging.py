"""What was measured, seen under other limits and senses."""

from typing import Any

from saea_torch import _notices
from saea_torch.runtime.records import Entry
from saea_torch.statement.outputs import Goal


def judged_afresh(entries: list[Entry], goal: Goal, where: Any) -> list[Entry]:
    measured = [e.outcome.measured for e in entries if e.outcome and e.outcome.measured]
    for figure in goal.simulated:
        if measured and figure.is_needed and not any(figure.name in m for m in measured):
            _notices.warn(
                f"No evaluation in {where} has {figure.name}, so none of them can be the answer, "
                "unless a folder that was kept holds it. If it was renamed, take its old name.",
                stacklevel=3,
            )
    return judged_anyway(entries, goal)


def judged_anyway(entries: list[Entry], goal: Goal) -> list[Entry]:
    """In format 3 a coarse model's always are, since they were committed apart from the goal."""
    if not goal.figures:
        return entries
    return [
        entry._replace(
            outcome=entry.outcome and entry.outcome.judged_again(goal, entry.x),
            earlier=tuple(outcome.judged_again(goal, entry.x) for outcome in entry.earlier),
        )
        for entry in entries
    ]
