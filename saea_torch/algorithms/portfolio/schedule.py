"""Which search gets the next evaluations."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from saea_torch.algorithms.portfolio.search import NOW, Context, hook
from saea_torch.algorithms.protocol.archive import GLOBAL_POINTS


class ScheduleState(NamedTuple):
    credit: np.ndarray  # (rows,): which search proposed each, or -1
    owed: np.ndarray  # (searches,): evaluations that each should have had, less those that it had

    @classmethod
    def of(cls, searches: int) -> "ScheduleState":
        return cls(np.zeros(0, np.int16), np.zeros(searches))

    def after(self, k: int, shares: np.ndarray, before: int, rows: int) -> "ScheduleState":
        """Search k has proposed the rows from `before` on."""
        credit = np.pad(self.credit, (0, rows - len(self.credit)), constant_values=-1)
        credit[before:] = k
        is_its = np.arange(len(shares)) == k
        return ScheduleState(credit, self.owed + max(rows - before, 1) * (shares - is_its))


@dataclass(frozen=True)
class Schedule:
    """Each search has a share of the evaluations. The one that is furthest behind goes next."""

    exploration: float = 0.2  # the bandit's share of exploration, which ignores the gains
    constrained_exploration: float = 0.35  # or with labels, where the best value hides more gains
    greed: float = 2  # shares go as this power of the gains
    lately: float = 0.7  # a gain counts against all that was gained since this share of the run
    memory: float = 10  # evaluations, beside one for each variable, over which a record fades
    ageing: float = 0.3  # how fast it fades while its search waits
    pseudo_count: float = 4  # evaluations at the usual gain, so that a waiting search gets a turn

    def shares(self, context: Context) -> np.ndarray:
        priors = np.array([search.prior(context) for search in context.searches], float)
        if NOW in priors or not priors.any():
            return np.eye(len(priors))[priors.argmax()] * priors.any()
        weights = [hook(search, "weight")(context) for search in context.searches]
        gains = self.gains(context, priors) * (priors > 0) * weights
        priors = priors * weights
        odds = (gains / gains.max()) ** self.greed if gains.any() else priors
        explored = self.exploration if context.task.is_plain else self.constrained_exploration
        return explored * priors / priors.sum() + (1 - explored) * odds / odds.sum()

    def choose(self, state: ScheduleState, shares: np.ndarray) -> int:
        return int(np.where(shares > 0, state.owed + shares, -np.inf).argmax())

    def gains(self, context: Context, priors: np.ndarray) -> np.ndarray:
        """How much each search has lately lowered the best value, per evaluation."""
        y, latest = context.task.values, slice(-GLOBAL_POINTS, None)  # older records have faded
        own = context.credit[latest] == np.arange(len(priors))[:, None]
        ages = np.where(own, 1, self.ageing)[:, ::-1].cumsum(1)[:, ::-1]
        weights = own * np.exp(-ages / (context.task.dim + self.memory))
        # As shares of what was gained lately, or the first gains would swamp the rest.
        best = np.minimum.accumulate(y)
        lately = best[(self.lately * np.arange(len(y))[latest]).astype(int)] - best[latest] + 1e-300
        gained = weights @ (-np.diff(best, prepend=y[:1])[latest] / lately)
        usual = priors / ((1 - self.lately) * len(y))
        counts = weights.sum(1) + self.pseudo_count
        shown = lately[-1] * (gained + self.pseudo_count * usual) / counts
        promised = [
            hook(search, "promise")(state, context) if prior else 0
            for search, state, prior in zip(context.searches, context.states, priors, strict=True)
        ]
        return np.maximum(shown, promised)
