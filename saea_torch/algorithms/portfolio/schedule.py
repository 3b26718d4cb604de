"""Which search gets the next evaluations: a bandit on their recent gains."""

from typing import NamedTuple

import numpy as np

from saea_torch.algorithms.portfolio.search import NOW, Context, with_defaults
from saea_torch.algorithms.protocol.archive import GLOBAL_POINTS

_EXPLORATION = 0.2  # the share of the evaluations that ignores the gains
_CONSTRAINED_EXPLORATION = 0.35  # or with labels, where the best value hides more gains
_GREED = 2  # shares go as this power of the gains
_LATELY = 0.7  # a gain counts against all that was gained since this share of the run
_MEMORY = 10  # evaluations, beside one for each variable, over which a record fades
_AGEING = 0.3  # how fast it fades while its search waits
_PSEUDO_COUNT = 4  # evaluations at the usual gain, so that a waiting search gets a turn


class Schedule(NamedTuple):
    credit: np.ndarray  # (rows,): which search proposed each, or -1
    owed: np.ndarray  # (searches,): evaluations that each should have had, less those that it had

    @classmethod
    def of(cls, searches: int) -> "Schedule":
        return cls(np.zeros(0, np.int16), np.zeros(searches))

    def credit_of(self, rows: int) -> np.ndarray:
        return np.pad(self.credit, (0, rows - len(self.credit)), constant_values=-1)

    def choose(self, shares: np.ndarray) -> int:
        """The search that is furthest behind its share."""
        return int(np.where(shares > 0, self.owed + shares, -np.inf).argmax())

    def after(self, k: int, shares: np.ndarray, before: int, rows: int) -> "Schedule":
        """Search k has proposed the rows from `before` on."""
        credit = self.credit_of(rows)
        credit[before:] = k
        taken = np.eye(len(shares))[k]
        return Schedule(credit, self.owed + max(rows - before, 1) * (shares - taken))


def budget_shares(context: Context) -> np.ndarray:
    """(searches,). They add up to 1, unless no search can help."""
    priors = np.array([search.prior(context) for search in context.searches], float)
    if not priors.any():
        return priors
    if NOW in priors:
        return np.eye(len(priors))[priors.argmax()]
    searches = [with_defaults(search) for search in context.searches]
    weights = [search.weight(context) for search in searches]
    promised = [
        search.promise(state, context) if prior else 0
        for search, state, prior in zip(searches, context.states, priors, strict=True)
    ]
    gains = np.maximum(_recent_gains(context, priors), promised) * (priors > 0) * weights
    priors = priors * weights
    odds = (gains / gains.max()) ** _GREED if gains.any() else priors
    explored = _EXPLORATION if context.task.is_plain else _CONSTRAINED_EXPLORATION
    return explored * priors / priors.sum() + (1 - explored) * odds / odds.sum()


def _recent_gains(context: Context, priors: np.ndarray) -> np.ndarray:
    """How much each search has lately lowered the best value, per evaluation."""
    y = context.task.values
    latest = slice(-GLOBAL_POINTS, None)  # older records have faded
    own = context.credit[latest] == np.arange(len(priors))[:, None]
    ages = np.where(own, 1, _AGEING)[:, ::-1].cumsum(1)[:, ::-1]
    weights = own * np.exp(-ages / (context.task.dim + _MEMORY))
    # As shares of what was gained lately, or the first gains would swamp the rest.
    best = np.minimum.accumulate(y)
    lately = best[(_LATELY * np.arange(len(y))[latest]).astype(int)] - best[latest] + 1e-300
    gained = weights @ (-np.diff(best, prepend=y[:1])[latest] / lately)
    usual = priors / ((1 - _LATELY) * len(y))
    return lately[-1] * (gained + _PSEUDO_COUNT * usual) / (weights.sum(1) + _PSEUDO_COUNT)
