"""An earlier result is evaluated again before it is the answer: the function may have changed."""

import numpy as np

from saea_torch import _notices
from saea_torch._arrays import brief
from saea_torch.results.answer import best_rows
from saea_torch.results.ledger import Ledger
from saea_torch.runtime.records import CHECK, GIVEN, Standing

_SAME = 1e-5  # of a value, or of its typical deviation: as a table of six digits leaves it
_SIMILAR = 0.01  # of that deviation: the old results then still inform the models


def unchecked_answer(ledger: Ledger) -> int | None:
    """The row of a given point that is the answer so far, unless one has been checked."""
    sources = {entry.source for entry in ledger.entries}
    if GIVEN not in sources or CHECK in sources or ledger.goal.noisy:
        return None
    return next((row for row in best_rows(ledger) if ledger.entries[row].source == GIVEN), None)


def judge(ledger: Ledger, check: int) -> bool:
    """Compare a finished check with what was given. Says whether the old results were set aside."""
    given = [row for row in ledger.candidates() if ledger.entries[row].source == GIVEN]
    twins = [row for row in given if (ledger.entries[row].x == ledger.entries[check].x).all()]
    if not twins:
        return False
    y, new = ledger.y[given].clip(-1e300, 1e300), ledger.y[check].clip(-1e300, 1e300)
    deviations = np.median(np.abs(y - np.median(y, 0)), 0)
    gaps = np.abs(ledger.y[twins].clip(-1e300, 1e300) - new)
    if (gaps <= _SAME * (np.abs(new) + deviations)).all():
        ledger.set_standing(np.array(twins)[gaps.any(1)], Standing.DOUBTFUL)
        return False
    is_similar = not (gaps > _SIMILAR * deviations).any()  # nor does a failure tell
    ledger.set_standing(given, Standing.DOUBTFUL if is_similar else Standing.STALE)
    _notices.warn(
        f"The function has changed since the results in x0, or is noisy: a point that gave "
        f"{brief(y[given.index(twins[0])].tolist())} now gives {brief(new.tolist())}. Those "
        "results stay in the history, but cannot be the answer.",
        stacklevel=2,
    )
    return True
