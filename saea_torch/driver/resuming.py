"""What a new call can take over from a run file."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from saea_torch.algorithms import Algorithm, registry
from saea_torch.results.judging import judged_afresh
from saea_torch.runtime.file_format import Contents
from saea_torch.runtime.records import Entry, Outcome, Settings, Snapshot, Standing
from saea_torch.runtime.run_file import RunFileError
from saea_torch.statement.outputs import Goal
from saea_torch.statement.problem import Statement


def stored_entries(stored: Contents, statement: Statement, path: Path) -> list[Entry]:
    """The file's entries, judged by today's cheap constraints. Another problem is refused."""
    entries, theirs, goal = stored.entries, stored.settings.goal, statement.goal
    difference = stored.settings.space.difference(statement.space)
    if not difference and theirs.describe() != goal.describe():
        outcomes = [entry.outcome for entry in entries if entry.outcome is not None]
        miscounted = any(outcome.misfit is not None for outcome in outcomes)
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
    if goal.figures != theirs.figures:
        entries = judged_afresh(entries, goal, path)
    entries = list(map(_reopened, entries))
    verdicts = [statement.allows(entry.x) for entry in entries]
    return [
        entry if entry.allowed == allowed else entry._replace(allowed=allowed)
        for entry, allowed in zip(entries, verdicts, strict=True)
    ]


def stored_snapshot(stored: Contents, ours: Settings, path: Path) -> Snapshot | None:
    if ours.goal.figures != stored.settings.goal.figures:
        return None
    if ours.identity == stored.settings.identity and stored.snapshot is not None:
        return stored.snapshot
    warnings.warn(
        f"The method's state in {path} (from {stored.settings.identity}) cannot be used by "
        f"{ours.identity}. The run continues from all the stored evaluations.",
        stacklevel=6,
    )
    return None


def _reopened(entry: Entry) -> Entry:
    """A point that failed in an outage is as if never evaluated."""
    if entry.outcome is None or entry.outcome.standing != Standing.OUTAGE:
        return entry
    earlier = (*entry.earlier, entry.outcome)
    return entry._replace(outcome=None, position=None, handed_out=False, earlier=earlier)


def _read_again(entry: Entry, goal: Goal) -> Entry:
    if (old := entry.outcome) is None:
        return entry
    if old.misfit is not None and len(old.misfit) == goal.returns:
        return entry._replace(outcome=Outcome.of(old.misfit, goal, old.duration))
    return entry._replace(outcome=old._replace(y=np.full(goal.outputs, np.nan), residuals=None))


def versions(fine: Any, coarse: Any = None) -> list[tuple[Any, ...]]:
    """Of a file's contents, or of a run's ledgers."""
    parts = (part for part in (fine, coarse or getattr(fine, "coarse", None)) if part)
    return [(entry.position, len(entry.earlier)) for part in parts for entry in part.entries]


def identity(name: str, algorithm: Algorithm) -> str:
    """Of a method's settings, which a saved state must match."""
    if registry.METHODS.get(name) == algorithm:
        return name
    return " ".join(re.sub(r" at 0x\w+", "", repr(algorithm)).split())
