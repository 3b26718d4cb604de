"""An earlier result is evaluated again before it is the answer: the function may have changed."""

import numpy as np

from saea_torch import _notices
from saea_torch._arrays import brief
from saea_torch.formulation.variation import Variation
from saea_torch.results.answer import best_rows
from saea_torch.results.ledger import Ledger
from saea_torch.storage.records import CHECK, GIVEN, RECHECK, Entry, Standing

_SAME = 1e-5  # of a value, or of its typical deviation: as a table of six digits leaves it
_CHECK_AFTER = 3, 10  # evaluations: the least and the most, around a tenth of the budget
_WRITTEN = 1e-3  # of a range: how far a template's field may move the point
_SIMILAR = 0.01  # of that deviation: the old results then still inform the models


def is_due(ledger: Ledger, budget: int) -> bool:
    """A search may beat a few given points unchecked. Many would mislead it, so they go first."""
    due = np.clip(budget // 10, *_CHECK_AFTER)
    return bool(ledger.spent >= due or sum(e.source == GIVEN for e in ledger.entries) > 2 * due)


def unchecked_answer(ledger: Ledger) -> int | None:
    """The row of a given point that is the answer so far, unless one has been checked."""
    sources = {entry.source for entry in ledger.entries}
    if GIVEN not in sources or CHECK in sources or ledger.goal.noisy:
        return None
    return next((row for row in best_rows(ledger) if ledger.entries[row].source == GIVEN), None)


def row_to_recheck(ledger: Ledger) -> int | None:
    """The best row, after an edit of the function. With noise, another value would say nothing."""
    is_waiting = any(ledger.entries[row].source == RECHECK for row in ledger.unfinished)
    return None if is_waiting or ledger.goal.noisy else next(iter(best_rows(ledger)), None)


def judge(ledger: Ledger, check: int) -> bool:
    """Compare a finished check with the earlier value. Says whether old results were set aside."""
    entry, whence, reach = ledger.entries[check], "the results in x0", _WRITTEN
    given = [row for row in ledger.candidates() if ledger.entries[row].source == GIVEN]
    if entry.source == RECHECK:
        if entry.outcome and entry.outcome.broke_down:  # that says nothing of its values
            return False
        given = [row for row in ledger.candidates() if row < check]
        whence, reach = "the stored results", 0
    distances = np.abs(ledger.unit[given] - ledger.unit[check]).max(1, initial=0)
    if not (twins := np.array(given)[distances <= min(reach, distances.min(initial=1))].tolist()):
        return False
    y, new = ledger.y[given].clip(-1e300, 1e300), ledger.y[check].clip(-1e300, 1e300)
    deviations = np.median(np.abs(y - np.median(y, 0)), 0)
    gaps = np.abs(ledger.y[twins].clip(-1e300, 1e300) - new)
    if (gaps <= _SAME * (np.abs(new) + deviations)).all():
        ledger.set_standing(np.array(twins)[gaps.any(1)], Standing.DOUBTFUL)
        _check_the_later_cases(ledger, check)
        return False
    is_similar = not (gaps > _SIMILAR * deviations).any()  # nor does a failure tell
    ledger.set_standing(
        given + _samples(ledger, check), Standing.DOUBTFUL if is_similar else Standing.STALE
    )
    _notices.warn(
        f"The function has changed since {whence}, or is noisy: a point that gave "
        f"{brief(y[given.index(twins[0])].tolist())} now gives {brief(new.tolist())}. Those "
        "results stay in the history, but cannot be the answer.",
        stacklevel=2,
    )
    return True


def _check_the_later_cases(ledger: Ledger, check: int) -> None:
    """A change may show in only one of them."""
    if not isinstance(space := ledger.space, Variation):
        return
    x, source = ledger.entries[check].x, ledger.entries[check].source
    asked = {entry.x.tobytes() for entry in ledger.entries[check:] if entry.source == source}
    for point in space.in_cases(x, range(space.case_of(x[None])[0] + 1, len(space.case_names))):
        if point.tobytes() not in asked:
            ledger.add(Entry(point, source))


def _samples(ledger: Ledger, check: int) -> list[int]:
    """With cases or scatter, the earlier results that are no designs. A yield rests on them too."""
    is_an_edit = ledger.entries[check].source == RECHECK
    entries = ledger.entries[:check] if isinstance(ledger.space, Variation) else []
    return [
        row
        for row, entry in enumerate(entries)
        if not (entry.allowed or ledger.standing(row)) and (is_an_edit or entry.source == GIVEN)
    ]
