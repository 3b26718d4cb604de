"""What a new call can take over from a run file."""

import operator
from dataclasses import replace
from pathlib import Path
from typing import Any

from saea_torch import _notices
from saea_torch.engine import fingerprints
from saea_torch.engine.failures.streaks import unproven_outage
from saea_torch.formulation.outputs.outcome import Standing
from saea_torch.formulation.problem import Formulation
from saea_torch.results import rescoring
from saea_torch.storage.file_format import Contents
from saea_torch.storage.records import COARSE, FINE, Entry, Fingerprint, Settings
from saea_torch.storage.run_file import RunFileError

_SHOWN = 240  # characters of a method's settings, around the first that differs


def reinterpret(
    stored: Contents, formulation: Formulation, fingerprint: Fingerprint, on_change: str, where: Any
) -> Contents:
    """The file's contents as this call's problem and simulator see them.

    What the call leaves unsaid is as in the file. A function cannot be stored, though.
    """
    if stored.settings.constraints and formulation.n_passed_constraints is None:
        raise RunFileError(
            f"The run in {where} has constraints=, and this call has none. Pass them again, or "
            "pass constraints=[] to go on without them."
        )
    if formulation.goal.may_be_noisy and stored.settings.goal.noisy:
        formulation = formulation._replace(goal=replace(formulation.goal, noisy=True))
    old = stored.settings.fingerprint
    new = fingerprints.merged(old, fingerprint)

    def unless_changed(entries: list[Entry], model: str, place: Any) -> list[Entry]:
        changes = fingerprints.changed_parts(old.get(model, {}), new.get(model, {}), entries)
        if changes and fingerprints.sets_aside(changes, on_change, place):
            return list(map(_set_aside, entries))
        return entries

    contents = rescoring.match_problem(stored, formulation, where)
    contents = contents._replace(
        entries=unless_changed(contents.entries, FINE, where),
        coarse=contents.coarse and unless_changed(contents.coarse, COARSE, f"{where} (coarse)"),
    )
    contents = rescoring.rescore(contents, formulation, where)
    contents = rescoring.with_formulation(stored, contents, formulation)
    return contents._replace(settings=contents.settings._replace(fingerprint=new))


def carry_over(stored: Contents, reinterpreted: Contents, ours: Settings, path: Path) -> Contents:
    """What the run goes on from. It is the stored object if nothing in that needs to change."""
    cost = stored.settings.coarse_cost
    if cost and cost != ours.coarse_cost:
        _notices.warn(
            f"coarse_cost was {cost:g} in {path}, and is now {ours.coarse_cost:g}. "
            "Earlier coarse evaluations count at the new cost."
        )
    suspects = set(unproven_outage(reinterpreted.entries))
    entries = [
        _reopen(entry) if row in suspects or _failed_in_an_outage(entry) else entry
        for row, entry in enumerate(reinterpreted.entries)
    ]
    carried = reinterpreted._replace(entries=entries, snapshot=None)
    pairs = zip(carried.by_model, stored.by_model, strict=True)
    is_unchanged = all(all(map(operator.is_, new, old)) for new, old in pairs)
    if is_unchanged and (_can_use_snapshot(stored, ours, path) or stored.snapshot is None):
        return stored
    return carried


def _can_use_snapshot(stored: Contents, ours: Settings, path: Path) -> bool:
    """It warns if only the method or its release stands in the way."""
    theirs = stored.settings
    if ours.goal.listed != theirs.goal.listed or ours.coarse_cost != theirs.coarse_cost:
        return False
    if ours.space.order_of(theirs.space) or ours.space.difference(theirs.space):
        return False
    if ours.identity == theirs.identity and stored.snapshot is not None:
        return True
    pairs = zip(theirs.identity, ours.identity, strict=False)
    shared = next((k for k, (a, b) in enumerate(pairs) if a != b), 0)
    old, new = theirs.identity[:_SHOWN], ours.identity[:_SHOWN]
    if shared > _SHOWN // 2:
        start = shared - _SHOWN // 4
        old, new = (f"...{each.identity[start : start + _SHOWN]}" for each in (theirs, ours))
    _notices.warn(
        f"The method's state in {path} (from {old}) cannot be used by "
        f"{new}. The run continues from all the stored evaluations."
    )
    return False


def _set_aside(entry: Entry) -> Entry:
    if entry.outcome is None or entry.outcome.standing in (Standing.WITHDRAWN, Standing.OUTAGE):
        return entry
    return entry._replace(outcome=entry.outcome._replace(standing=Standing.STALE))


def _failed_in_an_outage(entry: Entry) -> bool:
    return entry.outcome is not None and entry.outcome.standing == Standing.OUTAGE


def _reopen(entry: Entry) -> Entry:
    """As if it had never been evaluated."""
    assert entry.outcome is not None
    earlier = (*entry.earlier, entry.outcome)
    return entry._replace(outcome=None, position=None, handed_out=False, earlier=earlier)
