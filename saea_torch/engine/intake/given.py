"""Entering the results in x0. A resumed run is given them again, and a sheet may have changed."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from saea_torch import _notices
from saea_torch._arrays import brief
from saea_torch.engine.intake.reports import (
    Change,
    Report,
    Verdict,
    commit,
    describe,
    origin_of,
    was_told_by,
)
from saea_torch.formulation.outputs.outcome import ORIGIN, Outcome, Standing
from saea_torch.formulation.problem import Formulation
from saea_torch.results.ledger import Ledger
from saea_torch.storage.records import GIVEN, Entry


def enter_results(
    ledgers: Sequence[Ledger], formulation: Formulation, given: Sequence[Report]
) -> bool:
    """Says whether they correct what an earlier call was given."""
    corrections: list[str] = []
    for ledger in ledgers:
        own = [report for report in given if bool(report.is_coarse) == ledger.is_coarse]
        changes = _classify(ledger, own)
        corrections += [describe(ledger, change) for change in changes if change.is_a_correction]
        for change in changes:
            commit(ledger, formulation, change, GIVEN)
    if corrections:
        text = f"x0 has changed, and the run follows it: {brief(corrections)}."
        _notices.warn(text)
    return bool(corrections)


def _classify(ledger: Ledger, reports: Sequence[Report]) -> list[Change]:
    entries, is_noisy = ledger.entries, ledger.goal.noisy
    unmatched: dict[bytes, list[int]] = defaultdict(list)  # by point, the rows that have a result
    for row, entry in enumerate(entries):
        is_a_replicate = is_noisy and entry.source != GIVEN and origin_of(entry)
        if entry.outcome is not None and not is_a_replicate:
            unmatched[entry.x.tobytes()].append(row)

    def match(report: Report, fits: Callable[[Entry, Outcome], bool]) -> int | None:
        """The first unmatched row at its point that fits, which is then matched."""
        rows = unmatched[report.x.tobytes()]
        row = next((row for row in rows if fits(entries[row], report.outcome)), None)
        if row is not None:
            rows.remove(row)
        return row

    def is_corrected_by(entry: Entry, outcome: Outcome) -> bool:
        """With noise, only a row of the same sheet corrects one. Any other is a replicate."""
        if entry.source != GIVEN:
            return False
        origin = origin_of(entry)
        return origin == outcome.notes.get(ORIGIN) if origin else not is_noisy

    changes = []
    for report in [report for report in reports if match(report, was_told_by) is None]:
        old = match(report, is_corrected_by)
        verdict = Verdict.NEW if old is None else Verdict.CORRECTION
        changes.append(Change(verdict, report._replace(row=old)))

    # A row that has been deleted from its sheet is withdrawn.
    sheets = {report.outcome.notes.get(ORIGIN) for report in reports} - {None}
    for row in itertools.chain.from_iterable(unmatched.values()):
        entry, origin = entries[row], origin_of(entries[row])
        is_withdrawn = entry.outcome and entry.outcome.standing == Standing.WITHDRAWN
        if entry.source == GIVEN and origin in sheets and not is_withdrawn:
            outcome = Outcome.withdrawn(ledger.goal).noting(ORIGIN, origin)
            changes.append(Change(Verdict.CORRECTION, Report(entry.x, outcome, row)))
    return changes


def best_if_ruled_out(ledger: Ledger) -> int | None:
    """The row of the best earlier point, if it no longer counts and the run has none of its own."""
    goal, entries = ledger.goal, ledger.entries
    outcomes = {row: entry.outcome for row, entry in enumerate(entries) if entry.outcome}
    own = [outcome for row, outcome in outcomes.items() if entries[row].source != GIVEN]
    rows = [row for row, outcome in outcomes.items() if not outcome.error]
    if not rows or any(outcome.standing != Standing.STALE for outcome in own):
        return None
    y = ledger.y[rows] * goal.signs
    best = rows[np.lexsort([y[:, 0], goal.violations(y[:, goal.n_objectives :]).sum(1)])[0]]
    return None if ledger.allowed[best] else int(best)
