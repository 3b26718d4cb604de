"""Which of Triad's searches gets the next block of evaluations: the one that lately gained most."""

from typing import NamedTuple

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.searches.smoothing import Smoothing
from saea_torch.algorithms.portfolio.task import (
    block_size,
    has_plateaus,
    is_held_by_a_count,
    is_plain,
    shares_batches,
)
from saea_torch.protocol.archive import Archive

SEARCHES = SMOOTHING, TRUST_REGION, BASINS, PROCESS, FEW_VARIABLES = range(5)
_NOBODY = -1  # the design, and points that the user gave

_SHARES = 0.1, 1.0, 0.5, 1.0, 1.0
_UNDER_CONSTRAINTS = 1, 1.5, 0.6, 1, 0  # factors for those
# Where gains are trifling, and other labels or dips may be better: without and with plain values.
_ELSEWHERE = np.array([[0.55, 0.1, 0.25, 0, 0.2], [0, 0.05, 0.9, 0, 0.05]])
_TRIFLE, _POLISH = 0.05, 0.9  # shares: of the gain so far, and of the budget after which none is
_MAPPING = 0.35  # the share of the budget in which the dips of a plateau are sought
_QUADRATIC_NEEDS = 1.5  # points per variable
_TRIED_BY = 3  # points per variable, by which the trust region has had a turn
_SAMPLED = 0.25, 0.5  # smoothing's chance of a turn: in the opening, and while it gains most
_CLEAR, _SHARP = 0.3, 0.03  # blurs: below one it has the whole opening, below the other it is done
_UNDER_EQUALITIES, _MOVING = 0.75, 3e-3  # the chance of the processes, while above this radius
_BY_CHANCE = 0.35, 0.2  # the share of turns that ignore the gains: without and with plain values
_GREED = 2  # odds go as this power of the gains
_LATELY = 0.7  # gains since this share of the evaluations so far
_IMAGINED, _OPTIMISM = 4, 1.0  # evaluations, and their gain over that of all searches lately
_BONUS = 3  # for smoothing, whose gains last longer than a local search's


class Turns(NamedTuple):
    credit: np.ndarray = np.zeros(0, np.int8)  # (rows,): which search proposed each
    search: int = SMOOTHING
    end: int = 0  # the number of rows at which its turn is over

    def crediting(self, before: int, archive: Archive) -> "Turns":
        credit = np.pad(self.credit, (0, len(archive) - len(self.credit)), constant_values=_NOBODY)
        credit[before:] = self.search
        return self._replace(credit=credit)


def next_turn(
    turns: Turns,
    gaussian: Smoothing,
    radii: tuple[float, float],
    quick: bool,
    archive: Archive,
    rng: Random,
) -> Turns:
    """`radii` are the trust region's, which is 0 until it starts, and the constrained search's."""
    plain, chance = is_plain(archive), rng.numpy.random()
    opens = plain and len(archive) < gaussian.opening
    gains, odds = recent_gains(turns.credit, archive), shares(archive, opens, quick)
    is_due = not plain or len(archive) > _TRIED_BY * archive.dim
    is_blind = archive.equalities.any() and not archive.lattice and radii[1] > _MOVING
    elsewhere = _ELSEWHERE[int(plain)] * (odds > 0)
    if opens and (quick or gaussian.blur < _CLEAR or chance < _SAMPLED[0]):
        search = SMOOTHING
    elif is_due and odds[TRUST_REGION] and not radii[0]:
        search = TRUST_REGION  # what is nearly quadratic is then settled at once
    elif is_blind and odds[PROCESS] and chance < _UNDER_EQUALITIES:
        search = PROCESS  # few points are feasible, so the best value hides its gains
    elif elsewhere.any() and _should_look_elsewhere(gains, archive):
        search = _chosen(0 * gains, elsewhere, plain, rng)
    else:
        gains[SMOOTHING] *= not plain
        may_smooth = (
            plain and not opens and gaussian.blur > _SHARP and (quick or chance < _SAMPLED[1])
        )
        smooths = may_smooth and _smoothing_gain(turns.credit, archive) > gains.max()
        search = SMOOTHING if smooths else _chosen(gains, odds, plain, rng)
    length = block_size(archive.dim) * (2 if search == TRUST_REGION else 1)
    is_one_step = search >= PROCESS or shares_batches(archive)
    return turns._replace(search=search, end=len(archive) + (1 if is_one_step else length))


def shares(archive: Archive, opens: bool, quick: bool) -> np.ndarray:
    """Each search's odds when gains are ignored. A search that cannot help yet has none."""
    odds, lattice = np.array(_SHARES), archive.lattice
    plain, is_early = is_plain(archive), len(archive) <= _QUADRATIC_NEEDS * archive.dim
    if archive.constraints:
        odds *= _UNDER_CONSTRAINTS
        odds[PROCESS] *= lattice is None or not lattice.discrete.all()
    if quick or archive.residuals:  # a model of each residual knows more than one of their sum
        odds[[PROCESS, FEW_VARIABLES]] = 0
    elif plain:
        odds[[SMOOTHING, BASINS]] *= not opens
        odds[TRUST_REGION] *= not is_early
    elif lattice is None and is_early:
        odds[[SMOOTHING, TRUST_REGION, BASINS]] = 0
    if not plain and lattice is not None:
        odds[SMOOTHING] = 1  # the wide models, which choose labels
    return odds


def _should_look_elsewhere(gains: np.ndarray, archive: Archive) -> bool:
    """Labels, plateaus and counts hide what lies beyond them, so polishing by trifles can wait."""
    y = archive.ranks[archive.usable, 0]
    if len(archive) > _POLISH * archive.budget or len(y) == 0:
        return False
    is_trifling = gains.max() * archive.dim < _TRIFLE * (np.median(y[:50]) - y.min())
    if has_plateaus(archive):
        return bool(is_trifling or len(archive) < _MAPPING * archive.budget)
    return bool(is_trifling and (archive.has_choices or is_held_by_a_count(archive)))


def _chosen(gains: np.ndarray, shares: np.ndarray, plain: bool, rng: Random) -> int:
    """A search, by its recent gain or now and then by its share. One without a share never is."""
    gains = gains * (shares > 0)
    by_gain = gains.any() and rng.numpy.random() > _BY_CHANCE[plain]
    odds = (gains / gains.max()) ** _GREED if by_gain else shares
    return int(rng.numpy.choice(len(odds), p=odds / odds.sum()))


def recent_gains(credit: np.ndarray, archive: Archive) -> np.ndarray:
    """How much each search has lately lowered the best value, per evaluation."""
    y, own = archive.ranks[: len(credit), 0], credit == np.array(SEARCHES)[:, None]
    # A search's record ages more slowly while it waits for its turn.
    age = np.where(own, 1, 1 / 3)[:, ::-1].cumsum(1)[:, ::-1] / (archive.dim + 10)
    weights = own * np.exp(-age)
    # A gain counts as a share of all that was gained lately, or the first would swamp the rest.
    best = np.minimum.accumulate(y)
    lately = best[(_LATELY * np.arange(len(y))).astype(int)] - best + 1e-300
    gains = (weights * (age < 3)) @ (-np.diff(best, prepend=y[:1]) / lately)
    # Each also has a few imagined evaluations, so that one that has waited long gets a turn.
    hope = _OPTIMISM * np.array(_SHARES) / ((1 - _LATELY) * len(y))
    return lately[-1] * (gains + _IMAGINED * hope) / (weights.sum(1) + _IMAGINED)


def _smoothing_gain(credit: np.ndarray, archive: Archive) -> float:
    """Smoothing seldom holds the best value, so it is judged by how fast its samples' values fall.

    The gain is 0 if they cannot reach the best value with some evaluations left to refine it.
    """
    y = archive.ranks[: len(credit), 0]
    samples = y[np.setdiff1d(np.flatnonzero(credit == SMOOTHING), list(archive.pending))]
    count = min(2 * archive.dim + 10, len(samples) // 2)
    left = 0.9 * archive.budget - len(archive)
    if count < 2 or left <= 0:
        return 0
    earlier, recent, best = samples[-2 * count : -count], samples[-count:], y.min()
    chance = 4 * np.median(abs(recent - np.median(recent))) / count**0.5
    pace = (np.median(earlier) - np.median(recent) - chance) / count
    return _BONUS * pace * (recent.min() - best + 1e-11 * abs(best) < pace * left)
