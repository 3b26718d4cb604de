"""Fresh draws at the point that looks best, which end a noisy run."""

from collections.abc import Callable

import numpy as np

from saea_torch.results import noise
from saea_torch.results.answer import incumbent
from saea_torch.results.ledger import Ledger
from saea_torch.storage.records import CONFIRMATION, Entry

_LEAST = 2


def is_needed(ledger: Ledger, reserve: int) -> bool:
    """Equal repeats elsewhere can be chance, so the best point always gets a few of its own."""
    drawn = sum(entry.source == CONFIRMATION for entry in ledger.entries[-2 * reserve :])
    settled = drawn >= _LEAST and noise.is_exact(ledger)
    return len(ledger.candidates()) > 0 and not settled


def draws(
    ledger: Ledger, count: int, reserve: int, favourite: Callable[[], np.ndarray | None]
) -> list[int]:
    """New rows. `favourite` gives the point that the method believes best, if any."""
    drawn = [entry for entry in ledger.entries[-reserve:] if entry.source == CONFIRMATION]
    failures = sum(bool(entry.outcome and entry.outcome.error) for entry in drawn[-2:])
    rows = ledger.candidates()
    latest = rows[(ledger.unit[rows] == ledger.unit[-1]).all(1)]
    is_refuted = failures >= 2 or (len(latest) and noise.fails_its_draws(ledger, latest))
    x: np.ndarray | None
    if drawn and ledger.entries[-1].source == CONFIRMATION and not is_refuted:
        x = drawn[-1].x
    elif noise.is_exact(ledger):
        x = ledger.space.canonical(incumbent(ledger)["x"])
    elif drawn or (x := favourite()) is None:
        x = ledger.entries[noise.by_regression(ledger).row].x
    return [ledger.add(Entry(x, CONFIRMATION)) for _ in range(count)]
