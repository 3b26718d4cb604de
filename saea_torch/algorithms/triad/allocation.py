"""Which of Triad's searches gets the next block of evaluations."""

from typing import NamedTuple

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.triad.sizes import block_size
from saea_torch.algorithms.triad.trust_region import is_plain
from saea_torch.protocol.archive import Archive

WIDE, TRUST_REGION, BASINS = range(3)  # WIDE is smoothing, or what stands in for it
NOBODY = -1  # the design, and points that the user gave

_BY_SHARES = 0.15  # of the blocks, which ignore the gains
_SHARES = {
    "plain": (0.05, 0.65, 0.3),
    "rugged": (0.05, 0.25, 0.7),
    "stalled": (0.05, 0.5, 0.45),
    "constraints": (0.15, 0.7, 0.15),
    "residuals": (0, 1, 0),
    "choices": (0.5, 0.25, 0.25),
}
_LIMITED_BY_SHARES = 0.4
_SHARP = 0.03  # below this blur there is nothing to smooth, and the trust region is quicker
_POWER = 2
_ES = 1.5
_Q = True
_TRIFLE = 0.05


class Turns(NamedTuple):
    credit: np.ndarray = np.zeros(0, np.int8)  # (rows,): which search proposed each
    search: int = WIDE
    rugged: bool = False  # whether the opening found no bowl
    raced: int = 0
    end: int = 0  # the number of rows at which its turn is over

    def crediting(self, before: int, archive: Archive) -> "Turns":
        credit = np.pad(self.credit, (0, len(archive) - len(self.credit)), constant_values=NOBODY)
        credit[before:] = self.search
        return self._replace(credit=credit)


def next_turn(turns: Turns, blur: float, started: bool, archive: Archive, rng: Random) -> Turns:
    search = _most_promising(turns, blur, started, archive, rng)
    length = block_size(archive.dim) * (2 if search == TRUST_REGION else 1)
    return turns._replace(search=search, end=len(archive) + length)


def _most_promising(turns: Turns, blur: float, started: bool, archive: Archive, rng: Random) -> int:
    credit = turns.credit
    y = archive.ranks[: len(credit), 0]
    rates = _recent_gains(y, credit, memory=3 * archive.dim + 10)
    if is_plain(archive):
        samples = y[np.setdiff1d(np.flatnonzero(credit == WIDE), list(archive.pending))]
        rates[WIDE] = _smoothing_rate(samples, y, turns.rugged, archive) if blur > _SHARP else 0
        if not started and rates[WIDE] == 0:
            return TRUST_REGION
    first = y[: 5 * archive.dim]
    hope = rates.max() * (archive.budget - len(archive))
    if turns.rugged and hope < _TRIFLE * (np.quantile(first, 0.25) - y.min()):
        return int(rng.numpy.choice(3, p=_SHARES["rugged"]))
    if rates.any() and rng.numpy.random() > (_BY_SHARES if is_plain(archive) else _LIMITED_BY_SHARES):
        odds = (rates / rates.max()) ** _POWER
        return int(rng.numpy.choice(3, p=odds / odds.sum()))
    return int(rng.numpy.choice(3, p=_SHARES[_situation(archive, rates.any())]))


def _situation(archive: Archive, gaining: bool) -> str:
    if archive.has_choices:
        return "choices"
    if archive.residuals is not None and archive.lattice is None:
        return "residuals"
    if not is_plain(archive):
        return "constraints"
    return "plain" if gaining else "stalled"


def _recent_gains(y: np.ndarray, credit: np.ndarray, memory: int) -> np.ndarray:
    """How much each search has lately lowered the best value, per evaluation."""
    own = credit == np.arange(3)[:, None]  # (3, rows)
    # A search's record ages more slowly while it waits for its turn.
    age = np.where(own, 1, 1 / 3)[:, ::-1].cumsum(1)[:, ::-1] / memory
    weights = own * np.exp(-age)
    gains = -np.diff(np.minimum.accumulate(y), prepend=y[:1])
    return (weights * (age < 3)) @ gains / (weights.sum(1) + 1)


def _smoothing_rate(samples: np.ndarray, y: np.ndarray, rugged: bool, archive: Archive) -> float:
    """Smoothing seldom holds the best value, so it is judged by how fast its samples' values fall.

    The rate is 0 if they cannot reach the best value with some evaluations left to refine it.
    """
    count = min(2 * archive.dim + 10, len(samples) // 2)
    left = archive.budget - len(archive) - min(0.12 * archive.budget, 4 * archive.dim)
    if count < 2 or left <= 0:
        return 0
    earlier, recent, best = samples[-2 * count : -count], samples[-count:], y.min()
    chance = 4 * np.median(abs(recent - np.median(recent))) / count**0.5
    pace = (np.median(earlier) - np.median(recent) - chance) / count
    if rugged:
        pace = (np.quantile(earlier, 0.2) - np.quantile(recent, 0.2)) / count
    return (_ES if rugged else 3) * pace if recent.min() - best + 1e-11 * abs(best) < pace * left else 0
