"""What a new call can take over from a run file."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from saea_torch import _notices
from saea_torch.algorithms import Algorithm, registry
from saea_torch.driver import changes
from saea_torch.driver.streaks import unproven_outage
from saea_torch.results.judging import judged_afresh, judged_anyway, refuse_a_slip
from saea_torch.runtime.file_format import Contents
from saea_torch.runtime.records import COARSE, FINE, Entry, Outcome, Settings, Snapshot, Standing
from saea_torch.runtime.run_file import RunFileError
from saea_torch.statement.outputs import Goal
from saea_torch.statement.problem import Statement
from saea_torch.statement.space import Space

_SHOWN = 240  # characters of a method's settings, around the first that differs


def carried_over(
    stored: Contents, statement: Statement, ours: Settings, on_change: str, path: Path
) -> Contents:
    """The file's contents as today's problem sees them. They are the same object if it agrees."""
    theirs, parts = stored.settings, []
    refuse_a_slip(stored.entries, theirs.goal, statement.goal, path)
    if theirs.coarse_cost and theirs.coarse_cost != ours.coarse_cost:
        _notices.warn(
            f"coarse_cost was {theirs.coarse_cost:g} in {path}, and is now {ours.coarse_cost:g}. "
            "Earlier coarse evaluations count at the new cost.",
            stacklevel=5,
        )
    for model, part in ((FINE, stored), (COARSE, stored.coarse)):
        if part is None:
            continue
        entries = _as_stated(part, statement, path, model)
        outcomes = [entry.outcome for entry in entries if entry.outcome]
        old, new = (settings.fingerprint.get(model, {}) for settings in (theirs, ours))
        if changes.sets_aside(
            old, new, outcomes, on_change, f"{path}{' (coarse)' * (model == COARSE)}"
        ):
            entries = list(map(_set_aside, entries))
        retried = set(unproven_outage(entries) if model == FINE else ())
        entries = [_reopened(entry, row in retried) for row, entry in enumerate(entries)]
        if any(a is not b for a, b in zip(entries, part.entries, strict=True)):
            part = part._replace(entries=entries, snapshot=None)
        elif model == FINE and _usable_snapshot(part, ours, path) is not part.snapshot:
            part = part._replace(snapshot=None)
        parts.append(part)
    if parts[0] is stored and parts[-1] is (stored.coarse or stored):
        return stored
    return parts[0]._replace(coarse=parts[1] if stored.coarse else None, snapshot=None)


def searched_from(stored: Contents, carried: Contents, goal: Goal) -> int:
    """How many results there were when what is asked of them last changed."""

    def counts(entry: Entry) -> bool:
        return entry.allowed and not (entry.outcome and entry.outcome.standing == Standing.STALE)

    pairs = zip(stored.entries, carried.entries, strict=True)
    if goal.asked == stored.settings.goal.asked and all(counts(a) == counts(b) for a, b in pairs):
        return stored.settings.searched_from
    return sum(entry.outcome is not None for entry in carried.entries)


def versions(fine: Any, coarse: Any = None) -> list[tuple[Any, ...]]:
    """Of a file's contents, or of a run's ledgers."""
    parts = (part for part in (fine, coarse or getattr(fine, "coarse", None)) if part)
    return [(entry.position, len(entry.earlier)) for part in parts for entry in part.entries]


def identity(name: str, algorithm: Algorithm) -> str:
    """Of a method's settings, which a saved state must match."""
    if registry.METHODS.get(name) == algorithm:
        return name
    # Earlier releases had no surrogates to swap.
    return " ".join(re.sub(r" at 0x\w+|, \w+_surrogate=None", "", repr(algorithm)).split())


def _as_stated(stored: Contents, statement: Statement, path: Path, model: str) -> list[Entry]:
    """In today's order, judged by today's limits and constraints. Another problem is refused."""
    theirs, goal = stored.settings.goal, statement.goal
    space, entries = _reordered(stored.settings.space, stored.entries, statement.space)
    difference = space.difference(statement.space)
    if not difference and theirs.describe() != goal.describe():
        outcomes = [entry.outcome for entry in entries if entry.outcome is not None]
        miscounted = model == COARSE or any(outcome.misfit is not None for outcome in outcomes)
        if (
            miscounted
            and not (goal.figures or theirs.figures)
            and all(np.isnan(outcome.y).all() for outcome in outcomes)
        ):
            entries = [_read_again(entry, goal) for entry in entries]  # the count is now corrected
        else:
            difference = f"it has {theirs.describe()}, and this call {goal.describe()}"
    if difference:
        raise RunFileError(
            f"{path} belongs to another problem: {difference}. Choose another file. To reuse "
            "its evaluations, pass x0=saea_torch.load(file)."
        )
    is_other = (goal.figures, goal.asked) != (theirs.figures, theirs.asked)
    if is_other and model == FINE:
        entries = judged_afresh(entries, goal, path)
    elif is_other or (model == COARSE and stored.version < 4):
        entries = judged_anyway(entries, goal)
    elif goal.formulas.functions:  # only their values show whether they have changed
        judged = judged_anyway(entries, goal)
        entries = entries if all(map(_is_the_same, entries, judged)) else judged
    verdicts = [statement.allows(entry.x) for entry in entries]
    return [
        entry if entry.allowed == allowed else entry._replace(allowed=allowed)
        for entry, allowed in zip(entries, verdicts, strict=True)
    ]


def _is_the_same(old: Entry, new: Entry) -> bool:
    if not (old.outcome and new.outcome and old.outcome.measured and new.outcome.measured):
        return True
    pairs = ((old.outcome.measured.get(n, np.nan), v) for n, v in new.outcome.measured.items())
    return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)


def _reordered(space: Space, entries: list[Entry], ours: Space) -> tuple[Space, list[Entry]]:
    if (order := space.order_of(ours)) is None:
        return space, entries
    entries = [
        entry._replace(x=entry.x[order], asked=None if entry.asked is None else entry.asked[order])
        for entry in entries
    ]
    return Space({space.names[j]: space.variables[j] for j in order}), entries


def _usable_snapshot(stored: Contents, ours: Settings, path: Path) -> Snapshot | None:
    theirs = stored.settings
    if ours.goal.figures != theirs.goal.figures or ours.space.order_of(theirs.space):
        return None
    if ours.coarse_cost != theirs.coarse_cost:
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


def _read_again(entry: Entry, goal: Goal) -> Entry:
    if (old := entry.outcome) is None:
        return entry
    if old.misfit is not None and len(old.misfit) == goal.returns:
        return entry._replace(outcome=Outcome.of(old.misfit, goal, old.duration))
    return entry._replace(outcome=old._replace(y=np.full(goal.outputs, np.nan), residuals=None))
