"""What was measured, seen under other limits and senses."""

import re
from typing import Any

from saea_torch import _notices
from saea_torch.runtime.records import Entry
from saea_torch.statement.measured import misspelt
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


def refuse_a_slip(entries: list[Entry], old: Goal, goal: Goal, where: Any) -> None:
    """A formula that was left out, or a figure that is misspelt in one."""
    measured = {n: v for e in entries if e.outcome for n, v in (e.outcome.measured or {}).items()}
    lacking = [f for f in goal.simulated if f.is_needed and f.name not in measured]
    for name in (figure.name for figure in lacking if figure.name in old.formulas.names):
        raise ValueError(f"{name} is a formula in {where}. Give formulas again, to go on.")
    named = [f.name for f in lacking if f.is_an_input]
    # A figure that is in use may be meant too, if the new name only lacks one of its letters.
    shortened = {re.sub(rf"^(.{{{k}}})\D", r"\1", m): m for m in measured for k in range(1, len(m))}
    strangers = misspelt(measured, [*named, *(f.name for f in goal.simulated)])
    for name, meant in ({n: m for n, m in shortened.items() if len(n) > 2} | strangers).items():
        if name in named and name not in (figure.name for figure in old.figures):
            raise ValueError(f"A formula names {name}, but {where} has only {meant}.")


def refuse_stale_functions(old: Goal, goal: Goal, where: Any) -> None:
    """The file has only the values of a function, which may rest on any formula before it."""
    texts, changed = dict(goal.formulas.as_data()), ""
    wanted = {figure.name for figure in goal.simulated}
    for name, text in old.formulas.as_data():
        if text is None and changed and name in wanted and name not in texts:
            raise ValueError(
                f"{where} has only the values of the function {name}, from before {changed} was "
                f"changed. Give {name} in formulas too."
            )
        changed = name if texts.get(name, text) != text else changed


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
