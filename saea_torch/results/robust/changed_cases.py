"""Stored simulations under today's cases and scatter.

Each keeps the very values that it was given. So it counts again for any case with those settings,
and under any scatter.
"""

import numpy as np

from saea_torch._arrays import brief
from saea_torch.formulation.outputs.outcome import RETIRED
from saea_torch.formulation.variables.kinds import Choice, value_of
from saea_torch.formulation.variables.space import Space
from saea_torch.formulation.variation import Variation, design_space
from saea_torch.storage.records import SAMPLE, Entry


def other_inputs(theirs: Space, ours: Space) -> str:
    """How the names of their settings and uncertain inputs differ from ours, or ""."""
    old, new = (sorted(s.names[len(design_space(s).names) :]) for s in (theirs, ours))
    if old == new:
        return ""
    return f"its cases and uncertain inputs set {brief(old)}, and this call's set {brief(new)}"


def match_cases(theirs: Space, entries: list[Entry], ours: Space) -> tuple[Space, list[Entry]]:
    """Their space, with today's ranges and labels for all that follows from cases and scatter."""
    if not (isinstance(theirs, Variation) or isinstance(ours, Variation)):
        return theirs, entries
    old, new = (dict(zip(s.names, s.variables, strict=True)) for s in (theirs, ours))
    stated = [
        dict(zip(s.names, s.variables, strict=True)) for s in map(design_space, (theirs, ours))
    ]
    variables = old | stated[0]
    for name in old.keys() & new.keys():
        is_alike = name in stated[0] or type(old[name]) is type(new[name])
        if stated[0].get(name) == stated[1].get(name) and is_alike:
            variables[name] = new[name]
            if name not in stated[0] and isinstance(before := old[name], Choice):
                j = theirs.names.index(name)
                entries = [_relabelled(entry, name, j, before, new[name]) for entry in entries]
    space = Space(variables)
    space.named = theirs.named
    if isinstance(ours, Variation) and space.names == ours.names:
        entries = [_unless_its_case_is_gone(entry, ours) for entry in entries]
    return space, entries


def _relabelled(entry: Entry, name: str, j: int, old: Choice, new: object) -> Entry:
    """A label that no case has any more is kept in a note, in case it comes back."""
    assert isinstance(new, Choice)
    retired = entry.outcome.notes.get(RETIRED, {}) if entry.outcome else {}
    label = repr(value_of(old, entry.x[j])) if entry.x[j] >= 0 else retired.get(name)
    labels = list(map(repr, new.labels))
    if (index := labels.index(label) if label in labels else -1) == entry.x[j]:
        return entry
    is_it = np.arange(len(entry.x)) == j
    return entry._replace(
        x=np.where(is_it, index, entry.x),
        asked=None if entry.asked is None else np.where(is_it, index, entry.asked),
        outcome=entry.outcome and entry.outcome.noting(RETIRED, retired | {name: label}),
    )


def _unless_its_case_is_gone(entry: Entry, variation: Variation) -> Entry:
    """A sample is handed out though it is not allowed, so one that waits must cease to be one."""
    is_waiting = entry.source == SAMPLE and entry.outcome is None
    is_gone = is_waiting and variation.case_of(entry.x[None])[0] < 0
    return entry._replace(source="dropped") if is_gone else entry
