"""A run file's contents under today's formulation of the problem.

A resume, `load` and the commands that read a run file all judge it here.
"""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from saea_torch import _notices
from saea_torch.formulation.outputs.by_name import misspelt
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.problem import Formulation
from saea_torch.formulation.variables.kinds import Choice
from saea_torch.formulation.variables.space import Space
from saea_torch.results.changed_cases import in_todays_cases, other_inputs
from saea_torch.storage.file_format import Contents
from saea_torch.storage.records import Entry, Outcome, Standing
from saea_torch.storage.run_file import RunFileError


def in_todays_terms(stored: Contents, formulation: Formulation, where: Any) -> Contents:
    """With variables and labels in today's order. Another problem is refused."""
    space, goal = formulation.space, formulation.goal
    theirs, entries = _reordered(
        *in_todays_cases(stored.settings.space, stored.entries, space), space
    )
    difference = other_inputs(stored.settings.space, space) or theirs.difference(space)
    old = stored.settings.goal
    if not difference and old.describe() != goal.describe():
        outcomes = [entry.outcome for entry in entries if entry.outcome]
        is_miscounted = (
            any(outcome.has_wrong_shape for outcome in outcomes)
            and all(np.isnan(outcome.y).all() for outcome in outcomes)
            and not (goal.listed or old.listed)
        )
        if is_miscounted and not _has_values(stored.coarse):
            entries = [_recounted(entry, goal) for entry in entries]
        else:
            difference = f"it has {old.describe()}, and this call {goal.describe()}"
    if difference:
        raise RunFileError(
            f"{where} belongs to another problem: {difference}. Choose another file. To reuse "
            "its evaluations, pass x0=saea_torch.load(file)."
        )
    if (coarse := stored.coarse) is not None:
        points = _reordered(stored.settings.space, coarse.entries, space)[1]
        if old.describe() != goal.describe():
            points = [_recounted(entry, goal) for entry in points]
        coarse = coarse._replace(entries=points)
    return stored._replace(entries=entries, coarse=coarse)


def rescored(stored: Contents, formulation: Formulation, where: Any) -> Contents:
    """By today's formulas, limits and constraints. An unchanged entry is the same object."""
    old, goal = stored.settings.goal, formulation.goal
    _check_output_names(stored.entries, old, goal, where)
    _refuse_stale_functions(old, goal, where)
    is_other = (goal.listed, goal.scoring_terms) != (old.listed, old.asked)
    if is_other:
        _refuse_broken_formulas(stored.entries, old, goal, where)
        _warn_of_new_outputs(stored.entries, goal, where)
    if (coarse := stored.coarse) is not None:
        # Up to format 3, a coarse model's results were committed apart from the goal.
        points = _rescored(coarse.entries, formulation, is_other or stored.version < 4)
        coarse = coarse._replace(entries=points)
    return stored._replace(entries=_rescored(stored.entries, formulation, is_other), coarse=coarse)


def restated(stored: Contents, judged: Contents, formulation: Formulation) -> Contents:
    """The judged contents, with settings that say what is now asked."""
    space, goal = formulation.space, formulation.goal
    start = _searched_from(stored, judged, goal)
    return judged._replace(
        settings=stored.settings._replace(space=space, goal=goal, searched_from=start)
    )


def _searched_from(stored: Contents, judged: Contents, goal: Goal) -> int:
    """How many results there were when what is asked of them last changed."""

    def counts(entry: Entry) -> bool:
        return entry.allowed and not (entry.outcome and entry.outcome.standing == Standing.STALE)

    pairs = zip(stored.entries, judged.entries, strict=True)
    if goal.scoring_terms == stored.settings.goal.scoring_terms and all(
        counts(a) == counts(b) for a, b in pairs
    ):
        return stored.settings.searched_from
    return sum(entry.outcome is not None for entry in judged.entries)


def _rescored(entries: list[Entry], formulation: Formulation, is_other: bool) -> list[Entry]:
    goal = formulation.goal
    if goal.by_name and (is_other or goal.formulas.functions):
        judged = [
            entry._replace(
                outcome=entry.outcome and entry.outcome.rescored(goal, entry.x),
                earlier=tuple(outcome.rescored(goal, entry.x) for outcome in entry.earlier),
            )
            for entry in entries
        ]
        # Only its values show whether a function has changed.
        if is_other or not all(map(_has_the_same_values, entries, judged)):
            entries = judged
    verdicts = [formulation.allows(entry.x) for entry in entries]
    return [
        entry if entry.allowed == allowed else entry._replace(allowed=allowed)
        for entry, allowed in zip(entries, verdicts, strict=True)
    ]


def _has_the_same_values(old: Entry, new: Entry) -> bool:
    if not (old.outcome and new.outcome and old.outcome.measured and new.outcome.measured):
        return True
    pairs = ((old.outcome.measured.get(n, np.nan), v) for n, v in new.outcome.measured.items())
    return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)


def _reordered(theirs: Space, entries: list[Entry], ours: Space) -> tuple[Space, list[Entry]]:
    """Their space and their entries, with the variables and each one's labels in our order."""
    if len(theirs.names) != len(ours.names):
        return theirs, entries
    order = theirs.order_of(ours) or list(range(len(ours.names)))
    variables, indices = [theirs.variables[j] for j in order], dict[int, list[int]]()
    for j, (old, new) in enumerate(zip(variables, ours.variables, strict=True)):
        if isinstance(old, Choice) and isinstance(new, Choice):
            found = list(map(new._lookup.exact_index, old.labels))
            if found != sorted(found) == list(range(len(new.labels))):
                variables[j], indices[j] = replace(old, labels=new.labels), found
    if not indices and order == sorted(order):
        return theirs, entries
    space = Space({theirs.names[j]: variable for j, variable in zip(order, variables, strict=True)})
    space.named = theirs.named

    def moved(x: np.ndarray) -> np.ndarray:
        x = x[order]
        for j, found in indices.items():
            x[j] = found[int(x[j])] if x[j] in range(len(found)) else x[j]
        return space.canonical(x)

    return space, [
        entry._replace(x=moved(entry.x), asked=None if entry.asked is None else moved(entry.asked))
        for entry in entries
    ]


def _has_values(part: Contents | None) -> bool:
    entries = part.entries if part else []
    return any(entry.outcome and not np.isnan(entry.outcome.y).all() for entry in entries)


def _recounted(entry: Entry, goal: Goal) -> Entry:
    """The call had the wrong count of outputs, and is now corrected."""
    if (old := entry.outcome) is None:
        return entry
    if old.unread is not None and len(old.unread) == goal.n_returned:
        return entry._replace(outcome=Outcome.of(old.unread, goal, old.duration))
    return entry._replace(outcome=old._replace(y=np.full(goal.n_columns, np.nan), residuals=None))


def _warn_of_new_outputs(entries: list[Entry], goal: Goal, where: Any) -> None:
    measured = [e.outcome.measured for e in entries if e.outcome and e.outcome.measured]
    for output in goal.simulated:
        if measured and output.is_needed and not any(output.name in m for m in measured):
            _notices.warn(
                f"No evaluation in {where} has {output.name}, so none of them can be the answer, "
                "unless a folder that was kept holds it. If it was renamed, take its old name.",
                stacklevel=4,
            )


def _refuse_broken_formulas(entries: list[Entry], old: Goal, goal: Goal, where: Any) -> None:
    """A new formula that fails on every good evaluation would fail on the next one too."""
    broken = {f.name: "" for f in goal.formulas.each if f[:2] not in old.formulas.as_data()}
    outputs = {output.name: output for output in goal.listed}
    for entry in entries:
        outcome = entry.outcome
        if broken and outcome and outcome.measured and not (outcome.error or outcome.standing):
            values, faults, _ = goal.formulas.evaluate(
                outcome.measured, goal.formulas.shown(entry.x)
            )
            causes = {
                name: faults.get(name) or outputs[name].fault(values[name]) for name in broken
            }
            broken = {name: cause for name, cause in causes.items() if cause}
    if cause := next(iter(broken.values()), ""):
        raise ValueError(f"{cause} That is so for every evaluation in {where}.")


def _check_output_names(entries: list[Entry], old: Goal, goal: Goal, where: Any) -> None:
    """A formula that was left out, or an output that is misspelt in one."""
    measured = {n: v for e in entries if e.outcome for n, v in (e.outcome.measured or {}).items()}
    lacking = [f for f in goal.simulated if f.is_needed and f.name not in measured]
    for name in (output.name for output in lacking if output.name in old.formulas.names):
        raise ValueError(f"{name} is a formula in {where}. Give formulas again, to go on.")
    named = [f.name for f in lacking if f.is_an_input]
    # An output that is in use may be meant too, if the new name only lacks one of its letters.
    shortened = {re.sub(rf"^(.{{{k}}})\D", r"\1", m): m for m in measured for k in range(1, len(m))}
    strangers = misspelt(measured, [*named, *(f.name for f in goal.simulated)])
    for name, meant in ({n: m for n, m in shortened.items() if len(n) > 2} | strangers).items():
        if name in named and name not in (output.name for output in old.listed):
            raise ValueError(f"A formula names {name}, but {where} has only {meant}.")


def _refuse_stale_functions(old: Goal, goal: Goal, where: Any) -> None:
    """The file has only the values of a function, which may rest on any formula before it."""
    texts, changed = dict(goal.formulas.as_data()), ""
    wanted = {output.name for output in goal.simulated}
    for name, text in old.formulas.as_data():
        if text is None and changed and name in wanted and name not in texts:
            raise ValueError(
                f"{where} has only the values of the function {name}, from before {changed} was "
                f"changed. Give {name} in formulas too."
            )
        changed = name if texts.get(name, text) != text else changed
