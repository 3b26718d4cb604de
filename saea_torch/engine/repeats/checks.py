"""An earlier result is evaluated again before it is the answer: the function may have changed."""

import numpy as np

from saea_torch import _notices
from saea_torch._arrays import brief
from saea_torch.formulation.outputs.outcome import Standing
from saea_torch.formulation.variation import Variation
from saea_torch.results.answer import best_rows
from saea_torch.results.ledger import Ledger
from saea_torch.storage.records import CHECK, GIVEN, RECHECK, Entry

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


def ask_for_a_recheck(ledger: Ledger) -> None:
    """Of the best point, after an edit of the function. With noise it would say nothing."""
    if ledger.goal.noisy or any(ledger.entries[row].source == RECHECK for row in ledger.unfinished):
        return
    if len(rows := best_rows(ledger)):
        ledger.add(Entry(ledger.entries[rows[0]].x, RECHECK))


def shows_a_change(ledger: Ledger, check: int) -> bool:
    """Whether a finished check differs from the earlier value, which is then set aside."""
    entry = ledger.entries[check]
    if entry.source == CHECK:
        old_rows = [row for row in ledger.candidates() if ledger.entries[row].source == GIVEN]
        origin, reach = "the results in x0", _WRITTEN
    elif entry.outcome and entry.outcome.broke_down:  # that says nothing of its values
        return False
    else:
        old_rows = [row for row in ledger.candidates() if row < check]
        origin, reach = "the stored results", 0
    distances = np.abs(ledger.unit[old_rows] - ledger.unit[check]).max(1, initial=0)
    twins = np.array(old_rows, int)[distances <= min(reach, distances.min(initial=1))]
    if len(twins) == 0:
        return False

    y = ledger.y.clip(-1e300, 1e300)
    deviations = np.median(np.abs(y[old_rows] - np.median(y[old_rows], 0)), 0)
    gaps = np.abs(y[twins] - y[check])
    if (gaps <= _SAME * (np.abs(y[check]) + deviations)).all():
        ledger.set_standing(twins[gaps.any(1)], Standing.DOUBTFUL)
        _check_the_later_cases(ledger, check)
        return False
    is_far_off = (gaps > _SIMILAR * deviations).any()  # a failure is not
    standing = Standing.STALE if is_far_off else Standing.DOUBTFUL
    ledger.set_standing(old_rows + _samples(ledger, check), standing)
    _notices.warn(
        f"The function has changed since {origin}, or is noisy: a point that gave "
        f"{brief(y[twins[0]].tolist())} now gives {brief(y[check].tolist())}. Those "
        "results stay in the history, but cannot be the answer."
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
