"""Whether more evaluations are likely to help."""

from typing import NamedTuple

import numpy as np

from saea_torch.formulation.outputs.goal import Goal
from saea_torch.metrics import reference_point
from saea_torch.results import progress
from saea_torch.results.history import History
from saea_torch.storage.records import GIVEN

SETTLED, LATELY = 0.1, 0.75  # shares of the run: gains count from the first, and are late after
NOTICEABLE = 0.01  # the late gain, as a share of all the gain

_LEAST_EVALUATIONS, _PER_VARIABLE = 20, 3  # under today's limits, to say anything; to say "enough"
_FACTOR = 1.3  # a late change by this much is a gain, however large the early values were
_VIOLATION = "the violation"


class Outlook(NamedTuple):
    still_gaining: bool | None  # None if it cannot tell
    message: str

    def __str__(self) -> str:
        return self.message


def late_share(settled: float, lately: float, now: float) -> float:
    """From the best values at those three times, where lower is better."""
    return (lately - now) / (settled - now) if settled > now else 0.0


def outlook(history: History, goal: Goal) -> Outlook:
    own = (history.source[history._searched_from :] != GIVEN).sum()
    if own < _LEAST_EVALUATIONS or goal.noisy or goal.has_only_limits or history.variation:
        cause = "Noise hides" if goal.noisy else "This run does not show"
        return Outlook(None, f"{cause} whether more evaluations would help.")
    curve, what = _progress_curve(history, goal)
    known = curve[np.isfinite(curve)]
    if len(known) == 0:
        return Outlook(None, "No evaluation has succeeded.")
    marks = [len(curve) - own + int(share * own) - 1 for share in (SETTLED, LATELY)]
    settled, lately = np.nan_to_num(curve[marks], nan=known[0])
    if len(known) < (1 - LATELY) * own:
        return Outlook(True, "Still gaining: the first feasible design came only lately.")
    now = curve[-1]
    share = late_share(settled, lately, now)
    gain = f"the last quarter of the run improved {what} by {lately - now:.3g}"
    if share > NOTICEABLE:
        text = f"Still gaining: {gain}, {share:.0%} of the gain since the first tenth."
        return Outlook(True, text)
    if lately * now > 0 and max(lately / now, now / lately) > _FACTOR:
        return Outlook(True, f"Still gaining: {gain}, from {abs(lately):.3g} to {abs(now):.3g}.")
    if what == _VIOLATION:
        return Outlook(None, f"Nothing is feasible, and {gain}. The limits may be out of reach.")
    if own < _PER_VARIABLE * len(history.names):
        return Outlook(None, "There are too few evaluations to tell whether more would help.")
    return Outlook(False, f"Levelled off: {gain}. More evaluations are unlikely to help much.")


def _progress_curve(history: History, goal: Goal) -> tuple[np.ndarray, str]:
    """A value after each evaluation, where lower is better, and its name."""
    front = progress.final_front(history, goal)
    if len(front) == 0:
        return progress.least_violation(history, goal), _VIOLATION
    if goal.n_objectives == 1:
        return goal.signs[0] * progress.best_so_far(history, goal), "the best value"
    return -progress.hypervolume_so_far(history, goal, reference_point(front)), "the hypervolume"
