"""Failures in a row, and when they are too many to be chance."""

import math

from saea_torch.results.ledger import Ledger
from saea_torch.storage.records import GIVEN, SUSPECTS, Entry

BY_CHANCE = 1e-3  # of a streak, at the share of failures that came before it
_SHORTEST, _TRIES = 3, 2  # at the end of a call; how often its points are then tried again
_HOPELESS = 10, 50  # failures in a row that end a coarse model's use: at first, and later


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
    streak = failures_at_the_end(entries)
    before = [e.outcome for e in entries[: streak[0] if streak else 0] if e.outcome]
    outcomes = {row: outcome for row in streak if (outcome := entries[row].outcome)}
    rows = [
        row
        for row, outcome in outcomes.items()
        if (outcome.broke_down or (before and outcome.duration >= 0))  # not a NaN that was told
        and not outcome.has_wrong_shape
        and not (
            outcome.standing or outcome.notes.get(SUSPECTS) or len(entries[row].earlier) >= _TRIES
        )
    ]
    needed = length_beyond_chance(sum(bool(o.error) for o in before), len(before)) if before else 0
    return rows if len(rows) >= max(_SHORTEST, needed - 1e-9) else []


def hopeless_streak(coarse: Ledger, first_row: int) -> list[str]:
    """The errors of a coarse model that seems to be down, judged by the rows from this one on."""
    recent = coarse.entries[max(first_row, len(coarse) - 2 * _HOPELESS[1]) :]
    errors = [entry.outcome.error for entry in recent if entry.outcome]
    has_worked = len(coarse.candidates()) >= _HOPELESS[0] // 2
    length = _HOPELESS[has_worked]
    return errors[-length:] if len(errors) >= length and all(errors[-length:]) else []
