"""A run file's contents under a new formulation of its problem.

A resume, `load` and the commands that read a run file all rescore it here.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from saea_torch import _notices
from saea_torch.formulation.outputs.by_name import misspellings
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.outcome import Standing
from saea_torch.formulation.outputs.scoring import rescore_outcome, score_numbers
from saea_torch.formulation.problem import Formulation
from saea_torch.formulation.variables.kinds import Choice
from saea_torch.formulation.variables.space import Space
from saea_torch.results.robust.changed_cases import match_cases, other_inputs
from saea_torch.storage.file_format import Contents
from saea_torch.storage.records import Entry
from saea_torch.storage.run_file import RunFileError


def match_problem(stored: Contents, formulation: Formulation, where: Any) -> Contents:
    """With variables and labels in the formulation's order. Another problem is refused."""
    old_space, space = stored.settings.space, formulation.space
    old_goal, goal = stored.settings.goal, formulation.goal
    theirs, entries = match_cases(old_space, stored.entries, space)
    theirs, move = _reordering(theirs, space)
    matched = stored._replace(entries=entries).mapped(move)
    difference = other_inputs(old_space, space) or theirs.difference(space)
    if not difference and old_goal.describe() != goal.describe():
        if _was_miscounted(stored) and not (goal.by_name or old_goal.by_name):
            return matched.mapped(partial(_with_corrected_count, goal))
        difference = f"it has {old_goal.describe()}, and this call {goal.describe()}"
    if difference:
        raise RunFileError(
            f"{where} belongs to another problem: {difference}. Choose another file. To reuse "
            "its evaluations, pass x0=saea_torch.load(file)."
        )
    return matched


def rescore(stored: Contents, formulation: Formulation, where: Any) -> Contents:
    """By these formulas, limits and constraints. An unchanged entry is the same object."""
    old, goal = stored.settings.goal, formulation.goal
    _check_output_names(stored.entries, old, goal, where)
    _refuse_stale_functions(old, goal, where)
    is_new_goal = (goal.listed, goal.scoring_terms) != (old.listed, old.scoring_terms)
    if is_new_goal:
        _refuse_broken_formulas(stored.entries, old, goal, where)
        _warn_of_new_outputs(stored.entries, goal, where)
    # Up to format 3, a coarse model's results were committed apart from the goal.
    may_lag = is_new_goal or stored.version < 4
    return stored._replace(
        entries=_rescore_entries(stored.entries, formulation, is_new_goal),
        coarse=stored.coarse and _rescore_entries(stored.coarse, formulation, may_lag),
    )


def with_formulation(stored: Contents, rescored: Contents, formulation: Formulation) -> Contents:
    """The rescored contents, with settings that say what is now asked."""
    settings = stored.settings._replace(
        space=formulation.space,
        goal=formulation.goal,
        searched_from=_searched_from(stored, rescored, formulation.goal),
    )
    return rescored._replace(settings=settings)


def _searched_from(stored: Contents, rescored: Contents, goal: Goal) -> int:
    """How many results there were when what is asked of them last changed."""

    def counts(entry: Entry) -> bool:
        return entry.allowed and not (entry.outcome and entry.outcome.standing == Standing.STALE)

    same_entries_count = list(map(counts, stored.entries)) == list(map(counts, rescored.entries))
    if same_entries_count and goal.scoring_terms == stored.settings.goal.scoring_terms:
        return stored.settings.searched_from
    return sum(entry.outcome is not None for entry in rescored.entries)


def _rescore_entries(
    entries: list[Entry], formulation: Formulation, is_new_goal: bool
) -> list[Entry]:
    goal = formulation.goal
    if goal.by_name and (is_new_goal or goal.formulas.functions):
        rescored = [
            entry._replace(
                outcome=entry.outcome and rescore_outcome(entry.outcome, goal, entry.x),
                earlier=tuple(rescore_outcome(outcome, goal, entry.x) for outcome in entry.earlier),
            )
            for entry in entries
        ]
        # Only its values show whether a function has changed.
        if is_new_goal or not all(map(_has_the_same_values, entries, rescored)):
            entries = rescored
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


def _reordering(theirs: Space, ours: Space) -> tuple[Space, Callable[[Entry], Entry]]:
    """Their space with its variables and labels in our order, and what takes an entry there."""
    if len(theirs.names) != len(ours.names):
        return theirs, lambda entry: entry
    order = theirs.order_of(ours) or list(range(len(ours.names)))
    variables = [theirs.variables[j] for j in order]
    new_indices: dict[int, list[int]] = {}  # by column, of each label
    for j, (old, new) in enumerate(zip(variables, ours.variables, strict=True)):
        if isinstance(old, Choice) and isinstance(new, Choice):
            indices = list(map(new._lookup.exact_index, old.labels))
            has_the_same_labels = sorted(indices) == list(range(len(new.labels)))
            if has_the_same_labels and indices != sorted(indices):
                variables[j] = replace(old, labels=new.labels)
                new_indices[j] = indices
    if not new_indices and order == sorted(order):
        return theirs, lambda entry: entry
    space = Space({theirs.names[j]: variable for j, variable in zip(order, variables, strict=True)})
    space.named = theirs.named

    def move_point(x: np.ndarray) -> np.ndarray:
        x = x[order]
        for j, indices in new_indices.items():
            if x[j] in range(len(indices)):
                x[j] = indices[int(x[j])]
        return space.canonical(x)

    def move(entry: Entry) -> Entry:
        asked = None if entry.asked is None else move_point(entry.asked)
        return entry._replace(x=move_point(entry.x), asked=asked)

    return space, move


def _was_miscounted(stored: Contents) -> bool:
    """Whether the stored call stated a wrong count of outputs, and so has no value at all."""
    outcomes = [e.outcome for entries in stored.by_model for e in entries if e.outcome]
    has_no_value = all(np.isnan(outcome.y).all() for outcome in outcomes)
    return has_no_value and any(e.outcome and e.outcome.has_wrong_shape for e in stored.entries)


def _with_corrected_count(goal: Goal, entry: Entry) -> Entry:
    if (old := entry.outcome) is None:
        return entry
    if old.unread is not None and len(old.unread) == goal.n_returned:
        return entry._replace(outcome=score_numbers(old.unread, goal, old.duration))
    return entry._replace(outcome=old._replace(y=np.full(goal.n_columns, np.nan), residuals=None))


def _warn_of_new_outputs(entries: list[Entry], goal: Goal, where: Any) -> None:
    measured = [e.outcome.measured for e in entries if e.outcome and e.outcome.measured]
    for output in goal.simulated:
        if measured and output.is_needed and not any(output.name in m for m in measured):
            _notices.warn(
                f"No evaluation in {where} has {output.name}, so none of them can be the answer, "
                "unless a folder that was kept holds it. If it was renamed, take its old name."
            )


def _refuse_broken_formulas(entries: list[Entry], old: Goal, goal: Goal, where: Any) -> None:
    """A new formula that fails on every good evaluation would fail on the next one too."""
    broken = {f.name: "" for f in goal.formulas.each if f[:2] not in old.formulas.as_data()}
    outputs = {output.name: output for output in goal.listed}
    for entry in entries:
        outcome = entry.outcome
        if broken and outcome and outcome.measured and not (outcome.error or outcome.standing):
            values, faults, _ = goal.formulas.evaluate(outcome.measured, entry.x)
            causes = {
                name: faults.get(name) or outputs[name].fault(values[name]) for name in broken
            }
            broken = {name: cause for name, cause in causes.items() if cause}
    if cause := next(iter(broken.values()), ""):
        raise ValueError(f"{cause} That is so for every evaluation in {where}.")


def _check_output_names(entries: list[Entry], old: Goal, goal: Goal, where: Any) -> None:
    """Refuse a formula that was left out, or an output that is misspelt in one."""
    measured = {n: v for e in entries if e.outcome for n, v in (e.outcome.measured or {}).items()}
    lacking = [o for o in goal.simulated if o.is_needed and o.name not in measured]
    for output in lacking:
        if output.name in old.formulas.names:
            raise ValueError(
                f"{output.name} is a formula in {where}. Give formulas again, to go on."
            )
    known = {output.name for output in old.listed}
    new_inputs = [o.name for o in lacking if o.is_an_input and o.name not in known]
    likely = misspellings(measured, [output.name for output in goal.simulated])
    for name in new_inputs:
        # An output that is in use may be meant too, if the new name only lacks one of its letters.
        longer = [other for other in measured if _lacks_one_letter(name, other)]
        if meant := likely.get(name) or (longer and longer[-1]):
            raise ValueError(f"A formula names {name}, but {where} has only {meant}.")


def _lacks_one_letter(name: str, other: str) -> bool:
    """But not the first, and not a digit."""
    places = (k for k in range(1, len(other)) if not other[k].isdigit())
    return len(name) > 2 and any(name == other[:k] + other[k + 1 :] for k in places)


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
