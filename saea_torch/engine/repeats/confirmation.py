"""Fresh draws at the point that looks best, which end a noisy run."""

from collections.abc import Callable

import numpy as np

from saea_torch.results.answer import incumbent
from saea_torch.results.ledger import Ledger
from saea_torch.storage.records import CONFIRMATION, Entry

_LEAST = 2


def draws_to_confirm(budget: int) -> int:
    return min(round(budget**0.5), budget // 4)


def next_draws(
    ledger: Ledger, count: int, reserve: int, favourite: Callable[[], np.ndarray | None]
) -> list[int]:
    """Up to `count` rows at the point that looks best, unless it needs no more draws.

    `favourite` gives the point that the method believes best, if any.
    """
    from saea_torch.results import noise  # this loads torch

    # Equal repeats elsewhere can be chance, so the best point always gets a few of its own.
    drawn = sum(entry.source == CONFIRMATION for entry in ledger.entries[-2 * reserve :])
    if len(ledger.candidates()) == 0 or (drawn >= _LEAST and noise.is_exact(ledger)):
        return []
    if waiting := ledger.waiting(CONFIRMATION):
        return waiting[:count]
    x = _point_to_confirm(ledger, reserve, favourite)
    return [ledger.add(Entry(x, CONFIRMATION)) for _ in range(count)]


def _point_to_confirm(
    ledger: Ledger, reserve: int, favourite: Callable[[], np.ndarray | None]
) -> np.ndarray:
    from saea_torch.results import noise

    drawn = [entry for entry in ledger.entries[-reserve:] if entry.source == CONFIRMATION]
    failures = sum(bool(entry.outcome and entry.outcome.error) for entry in drawn[-2:])
    rows = ledger.candidates()
    latest = rows[(ledger.unit[rows] == ledger.unit[-1]).all(1)]
    is_refuted = failures >= 2 or (len(latest) and noise.fails_its_draws(ledger, latest))
    if ledger.entries[-1].source == CONFIRMATION and not is_refuted:
        return ledger.entries[-1].x
    if noise.is_exact(ledger):
        return ledger.space.canonical(incumbent(ledger)["x"])
    if not drawn and (x := favourite()) is not None:
        return x
    return ledger.entries[noise.by_regression(ledger).row].x
