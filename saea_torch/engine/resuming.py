"""What a new call can take over from a run file."""

import operator
from dataclasses import replace
from pathlib import Path
from typing import Any

from saea_torch import _notices
from saea_torch.engine import fingerprints as changes
from saea_torch.engine.failures.streaks import unproven_outage
from saea_torch.formulation.problem import Formulation
from saea_torch.results import judging
from saea_torch.storage.file_format import Contents
from saea_torch.storage.records import (
    COARSE,
    FINE,
    Entry,
    Fingerprint,
    Settings,
    Snapshot,
    Standing,
)
from saea_torch.storage.run_file import RunFileError

_SHOWN = 240  # characters of a method's settings, around the first that differs


def judged(
    stored: Contents, formulation: Formulation, fingerprint: Fingerprint, on_change: str, where: Any
) -> Contents:
    """The file's contents as today's problem and today's simulator see them.

    What the call leaves unsaid is as in the file. A function cannot be stored, though.
    """
    if stored.settings.constraints and not formulation.goal.states_constraints:
        raise RunFileError(
            f"The run in {where} has constraints=, and this call has none. Pass them again, or "
            "pass constraints=[] to go on without them."
        )
    if formulation.goal.may_be_noisy and stored.settings.goal.noisy:
        formulation = formulation._replace(goal=replace(formulation.goal, noisy=True))
    old = stored.settings.fingerprint
    new = changes.merged(old, fingerprint)

    def by_the_simulator(part: Contents, model: str, place: str) -> Contents:
        outcomes = [entry.outcome for entry in part.entries if entry.outcome]
        if changes.sets_aside(old.get(model, {}), new.get(model, {}), outcomes, on_change, place):
            return part._replace(entries=list(map(_set_aside, part.entries)))
        return part

    found = by_the_simulator(judging.in_todays_terms(stored, formulation, where), FINE, str(where))
    if found.coarse:
        found = found._replace(coarse=by_the_simulator(found.coarse, COARSE, f"{where} (coarse)"))
    found = judging.restated(stored, judging.rescored(found, formulation, where), formulation)
    return found._replace(settings=found.settings._replace(fingerprint=new))


def carried_over(stored: Contents, judged: Contents, ours: Settings, path: Path) -> Contents:
    """What the run goes on from. It is the stored object if nothing in that needs to change."""
    cost = stored.settings.coarse_cost
    if cost and cost != ours.coarse_cost:
        _notices.warn(
            f"coarse_cost was {cost:g} in {path}, and is now {ours.coarse_cost:g}. "
            "Earlier coarse evaluations count at the new cost.",
            stacklevel=5,
        )
    retried = set(unproven_outage(judged.entries))
    entries = [_reopened(entry, row in retried) for row, entry in enumerate(judged.entries)]
    is_the_same = all(map(operator.is_, entries, stored.entries))
    if is_the_same and stored.coarse and judged.coarse:
        is_the_same = all(map(operator.is_, judged.coarse.entries, stored.coarse.entries))
    if is_the_same and _usable_snapshot(stored, ours, path) is stored.snapshot:
        return stored
    return judged._replace(entries=entries, snapshot=None)


def versions(fine: Any, coarse: Any = None) -> list[tuple[Any, ...]]:
    """Of a file's contents, or of a run's ledgers."""
    parts = (part for part in (fine, coarse or getattr(fine, "coarse", None)) if part)
    return [(entry.position, len(entry.earlier)) for part in parts for entry in part.entries]


def _usable_snapshot(stored: Contents, ours: Settings, path: Path) -> Snapshot | None:
    theirs = stored.settings
    if ours.goal.listed != theirs.goal.listed or ours.space.order_of(theirs.space):
        return None
    if ours.coarse_cost != theirs.coarse_cost or ours.space.difference(theirs.space):
        return None
    if ours.identity == theirs.identity and stored.snapshot is not None:
        return stored.snapshot
    pairs = zip(theirs.identity, ours.identity, strict=False)
    shared = next((k for k, (a, b) in enumerate(pairs) if a != b), 0)
    start = (shared - _SHOWN // 4) * (shared > _SHOWN // 2)
    old, new = ("..." * bool(start) + s.identity[start : start + _SHOWN] for s in (theirs, ours))
    _notices.warn(
        f"The method's state in {path} (from {old}) cannot be used by "
        f"{new}. The run continues from all the stored evaluations.",
        stacklevel=6,
    )
    return None


def _set_aside(entry: Entry) -> Entry:
    if entry.outcome is None or entry.outcome.standing in (Standing.WITHDRAWN, Standing.OUTAGE):
        return entry
    return entry._replace(outcome=entry.outcome._replace(standing=Standing.STALE))


def _reopened(entry: Entry, is_suspect: bool) -> Entry:
    """A point that failed in an outage is as if never evaluated."""
    if entry.outcome is None or not (is_suspect or entry.outcome.standing == Standing.OUTAGE):
        return entry
    earlier = (*entry.earlier, entry.outcome)
    return entry._replace(outcome=None, position=None, handed_out=False, earlier=earlier)
