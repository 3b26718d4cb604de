"""Failures in a row, and when they are too many to be chance."""

import math

from saea_torch.formulation.outputs.outcome import SUSPECTS
from saea_torch.results.ledger import Ledger
from saea_torch.storage.records import GIVEN, Entry

BY_CHANCE = 1e-3  # of a streak, at the share of failures that came before it
_SHORTEST, _TRIES = 3, 2  # at the end of a call; how often its points are then tried again
_HOPELESS_AT_FIRST, _HOPELESS_LATER = 10, 50  # failures in a row that end a coarse model's use


def failures_at_the_end(entries: list[Entry]) -> list[int]:
    """In the order of handing out, since a slow success can arrive among quick failures."""
    rows = []
    for row in reversed(range(len(entries))):
        if (outcome := entries[row].outcome) and not outcome.error:
            break
        if outcome and entries[row].source != GIVEN:
            rows.append(row)
    return rows[::-1]


def length_beyond_chance(failures: int, evaluations: int) -> float:
    return math.log(BY_CHANCE) / math.log(min((failures + 1) / (evaluations + 2), 0.99))


def unproven_outage(entries: list[Entry]) -> list[int]:
    """The last rows, if they look like an outage but the call ended before a probe could tell."""
    if not (streak := failures_at_the_end(entries)):
        return []
    before = [entry.outcome for entry in entries[: streak[0]] if entry.outcome]
    rows = [row for row in streak if _may_be_of_an_outage(entries[row], has_worked=bool(before))]
    failures = sum(bool(outcome.error) for outcome in before)
    needed = length_beyond_chance(failures, len(before)) if before else 0
    return rows if len(rows) >= max(_SHORTEST, needed - 1e-9) else []


def _may_be_of_an_outage(entry: Entry, has_worked: bool) -> bool:
    outcome = entry.outcome
    assert outcome is not None
    has_another_cause = outcome.has_wrong_shape or outcome.standing or outcome.notes.get(SUSPECTS)
    if has_another_cause or len(entry.earlier) >= _TRIES:
        return False
    was_evaluated_here = outcome.duration >= 0  # a NaN that was told has none
    return outcome.broke_down or (has_worked and was_evaluated_here)


def hopeless_streak(coarse: Ledger, first_row: int) -> list[str]:
    """The errors of a coarse model that seems to be down, judged by the rows from this one on."""
    has_worked = len(coarse.candidates()) >= _HOPELESS_AT_FIRST // 2
    length = _HOPELESS_LATER if has_worked else _HOPELESS_AT_FIRST
    recent = coarse.entries[max(first_row, len(coarse) - 2 * _HOPELESS_LATER) :]
    errors = [entry.outcome.error for entry in recent if entry.outcome][-length:]
    return errors if len(errors) == length and all(errors) else []
