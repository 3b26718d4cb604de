"""Which of Triad's searches gets the next block of evaluations."""

from typing import NamedTuple

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.triad.shared import block_size, is_plain
from saea_torch.protocol.archive import Archive

WIDE, TRUST_REGION, BASINS = range(3)  # WIDE is smoothing, or what stands in for it
_NOBODY = -1  # the design, and points that the user gave

# Some blocks ignore the gains, and go by these shares of the three searches.
_BY_SHARES, _BY_SHARES_WITH_OUTPUTS = 0.15, 0.4
_SHARES = {
    "plain": (0.05, 0.65, 0.3),
    "stalled": (0.05, 0.5, 0.45),
    "constraints": (0.15, 0.7, 0.15),
    "residuals": (0, 1, 0),
    "choices": (0.5, 0.25, 0.25),
    "other basins": (0.05, 0.25, 0.7),
    "other labels": (0.55, 0.1, 0.35),
}
_TRIFLE = 0.05  # of the gain so far: where basins or labels differ, polishing by less can wait
_POLISH = 0.9  # the share of the budget after which other labels come too late
_SHARP = 0.03  # below this blur there is nothing to smooth, and the trust region is quicker
_BONUS, _RUGGED_BONUS = 3, 1.5  # for smoothing, whose gains last longer than a local search's


class Turns(NamedTuple):
    credit: np.ndarray = np.zeros(0, np.int8)  # (rows,): which search proposed each
    search: int = WIDE
    end: int = 0  # the number of rows at which its turn is over; 0 in the opening
    race: int = 0  # the row at which the trust region began to race the opening; -1 after that
    rugged: bool = False  # whether the opening found no bowl

    def crediting(self, before: int, archive: Archive) -> "Turns":
        credit = np.pad(self.credit, (0, len(archive) - len(self.credit)), constant_values=_NOBODY)
        credit[before:] = self.search
        return self._replace(credit=credit)

    def after_the_race(self, archive: Archive) -> "Turns":
        """The opening goes on, unless the trust region gained faster than it lately did."""
        best = np.minimum.accumulate(archive.ranks[:, 0])
        earlier = max(self.race - (len(best) - self.race) // 2, 0)
        if (best[self.race - 1] - best[-1]) / 2 > best[earlier] - best[self.race - 1]:
            return self._replace(race=-1, rugged=True)
        return self._replace(race=-1, end=0, search=WIDE)


def next_turn(turns: Turns, blur: float, started: bool, archive: Archive, rng: Random) -> Turns:
    """`started` says whether the trust region has."""
    search = most_promising(turns, blur, started, archive, rng)
    length = block_size(archive.dim) * (2 if search == TRUST_REGION else 1)
    return turns._replace(search=search, end=len(archive) + length)


def most_promising(turns: Turns, blur: float, started: bool, archive: Archive, rng: Random) -> int:
    y, plain = archive.ranks[: len(turns.credit), 0], is_plain(archive)
    rates = _recent_gains(y, turns.credit, memory=3 * archive.dim + 10)
    if plain:
        rates[WIDE] = _smoothing_rate(turns, y, archive) if blur > _SHARP else 0
        if not started and rates[WIDE] == 0:
            return TRUST_REGION
    situation = _situation(turns, rates, y, archive)
    by_shares = (
        1 if situation.startswith("other") else _BY_SHARES if plain else _BY_SHARES_WITH_OUTPUTS
    )
    by_gains = rates.any() and rng.numpy.random() > by_shares
    odds = (rates / rates.max()) ** 2 if by_gains else np.array(_SHARES[situation])
    return int(rng.numpy.choice(3, p=odds / odds.sum()))


def _situation(turns: Turns, rates: np.ndarray, y: np.ndarray, archive: Archive) -> str:
    if archive.has_choices:
        trifling = rates[TRUST_REGION] * archive.dim < _TRIFLE * (np.median(y) - y.min())
        return "other labels" if trifling and len(archive) < _POLISH * archive.budget else "choices"
    if archive.residuals is not None and archive.lattice is None:
        return "residuals"
    if not is_plain(archive):
        return "constraints"
    hope, gained = (
        rates.max() * (archive.budget - len(archive)),
        np.quantile(y[: 5 * archive.dim], 0.25) - y.min(),
    )
    if turns.rugged and hope < _TRIFLE * gained:
        return "other basins"
    return "plain" if rates.any() else "stalled"


def _recent_gains(y: np.ndarray, credit: np.ndarray, memory: int) -> np.ndarray:
    """How much each search has lately lowered the best value, per evaluation."""
    own = credit == np.arange(3)[:, None]  # (3, rows)
    # A search's record ages more slowly while it waits for its turn.
    age = np.where(own, 1, 1 / 3)[:, ::-1].cumsum(1)[:, ::-1] / memory
    weights = own * np.exp(-age)
    gains = -np.diff(np.minimum.accumulate(y), prepend=y[:1])
    return (weights * (age < 3)) @ gains / (weights.sum(1) + 1)


def _smoothing_rate(turns: Turns, y: np.ndarray, archive: Archive) -> float:
    """Smoothing seldom holds the best value, so it is judged by how fast its samples' values fall.

    The rate is 0 if they cannot reach the best value with some evaluations left to refine it.
    """
    samples = y[np.setdiff1d(np.flatnonzero(turns.credit == WIDE), list(archive.pending))]
    count = min(2 * archive.dim + 10, len(samples) // 2)
    left = archive.budget - len(archive) - min(0.12 * archive.budget, 4 * archive.dim)
    if count < 2 or left <= 0:
        return 0
    earlier, recent, best = samples[-2 * count : -count], samples[-count:], y.min()
    chance = 4 * np.median(abs(recent - np.median(recent))) / count**0.5
    pace = (np.median(earlier) - np.median(recent) - chance) / count
    if turns.rugged:  # a typical sample then says little about the best ones
        pace = (np.quantile(earlier, 0.2) - np.quantile(recent, 0.2)) / count
    can_catch_up = recent.min() - best + 1e-11 * abs(best) < pace * left
    return can_catch_up * pace * (_RUGGED_BONUS if turns.rugged else _BONUS)
