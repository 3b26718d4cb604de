"""Which of Triad's searches gets the next block of evaluations."""

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.triad.state import REFINE, SMOOTH, TriadState, block_size
from saea_torch.protocol.archive import Archive

# Some blocks go by fixed shares, for smoothing, the trust region and perturbation.
_BY_SHARES = 0.15
_SHARES = (0.1, 0.45, 0.45)
_STALLED_SHARES = (0.05, 0.7, 0.25)
_CONSTRAINED_SHARES = (0.4, 0.4, 0.2)
_SHARP = 0.03  # below this blur there is nothing to smooth, and the trust region is quicker


def next_block(state: TriadState, archive: Archive, rng: Random) -> tuple[int, int]:
    """The next search, and its number of evaluations."""
    part = _next_part(state, archive, rng)
    if archive.constraints:
        return part, max(4, archive.dim // 2)
    return part, block_size(archive.dim) * (2 if part == REFINE else 1)


def _next_part(state: TriadState, archive: Archive, rng: Random) -> int:
    credit = state.credit.cpu().numpy()
    y = archive.y[: len(credit)].cpu().numpy()
    rates = _recent_gains(y, credit, memory=3 * archive.dim + 10)
    if not archive.simulates_constraints:
        samples = y[np.setdiff1d(np.flatnonzero(credit == SMOOTH), list(archive.pending))]
        rates[SMOOTH] = _smoothing_rate(samples, y, archive) if state.blur > _SHARP else 0
    if state.radius == 0 and (rates[SMOOTH] == 0 or archive.constraints):
        return REFINE
    if rates.any() and rng.numpy.random() > _BY_SHARES:
        odds = (rates / rates.max()) ** 2
        return int(rng.numpy.choice(3, p=odds / odds.sum()))
    if archive.simulates_constraints:
        return int(rng.numpy.choice(3, p=_CONSTRAINED_SHARES))
    return int(rng.numpy.choice(3, p=_SHARES if rates.any() else _STALLED_SHARES))


def _recent_gains(y: np.ndarray, credit: np.ndarray, memory: int) -> np.ndarray:
    """How much each search has lately lowered the best value, per evaluation."""
    own = credit == np.arange(3)[:, None]  # (3, rows)
    # A search's record ages more slowly while it waits for its turn.
    age = np.where(own, 1, 1 / 3)[:, ::-1].cumsum(1)[:, ::-1] / memory
    weights = own * np.exp(-age)
    gains = -np.diff(np.minimum.accumulate(y), prepend=y[:1])
    return (weights * (age < 3)) @ gains / (weights.sum(1) + 1)


def _smoothing_rate(samples: np.ndarray, y: np.ndarray, archive: Archive) -> float:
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
    return 3 * pace if recent.min() - best + 1e-11 * abs(best) < pace * left else 0
