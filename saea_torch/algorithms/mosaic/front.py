"""The front, and its quality as a mean over rays, which costs the same for any k objectives.

Objectives are scaled so that higher is better. From an origin, a point y reaches min_j y_j / w_j
along the ray w, which is its achievement scalarising function.

From behind the front, the hypervolume goes as the mean of (furthest reach)^k. From the ideal point,
the mean reach is the R2 indicator, which favours a concave front's corners less.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from saea_kernels.radial import squared_distances
from saea_torch._device import lower_median
from saea_torch._imports import import_dependency
from saea_torch._random import Random
from saea_torch.algorithms.portfolio.success_rule import APART
from saea_torch.algorithms.protocol.archive import Archive

# A point that gains less than this for each unit that it loses is not on the front. It also
# augments the achievement function, and is the least component of a ray.
TRADE_OFF = 0.03
_REFERENCE_GAP = 0.5  # the reference point lies this share of the front's extent behind it
_LEAST_VIOLATING = 4  # points that stand in for the front while nothing is feasible
_RECENT = 100  # points, whose spread is the least extent of a front


class Front(NamedTuple):
    rows: np.ndarray
    values: Tensor  # (n, k), scaled: 0 at the reference point, and higher is better
    reference: Tensor  # (k,)
    extent: Tensor  # (k,)

    @classmethod
    def of(cls, archive: Archive) -> "Front":
        rows, k = _front_rows(archive), archive.objectives
        values = archive.outputs_at(rows)[:, :k]
        recent = archive.outputs().y[-_RECENT:, :k]
        spread = lower_median((recent - lower_median(recent, 0)).abs(), 0)[0]
        extent = (values.amax(0) - values.amin(0)).maximum(spread)
        extent = extent.where(extent > 0, 1 + values[0].abs())
        reference = values.amin(0) + (1 + _REFERENCE_GAP) * extent
        return cls(rows, (reference - values) / extent, reference, extent)

    @property
    def ideal(self) -> Tensor:
        return self.values.amax(0) + TRADE_OFF

    def scaled(self, objectives: Tensor) -> Tensor:
        return (self.reference - objectives) / self.extent

    def is_extended_by(self, values: Tensor) -> Tensor:
        """(p,): which of these scaled values (p, k) no point of the front dominates."""
        return (values.unsqueeze(1) - self.values).amax(2).amin(1) > 0

    def infeasible_start(self, archive: Archive, rng: Random) -> int | None:
        """An infeasible point far from the front that nothing on it beats, if there is one."""
        rows = np.flatnonzero(archive.usable & ~archive.feasible)[-2 * _RECENT :]
        if len(rows) == 0 or not archive.feasible.any():
            return None
        values = self.scaled(archive.outputs_at(rows)[:, : archive.objectives])
        x, on_the_front = archive.x[archive.indices(rows)], archive.x[archive.indices(self.rows)]
        is_far = squared_distances(x, on_the_front).amin(1) > APART**2 * archive.dim
        rows = rows[(self.is_extended_by(values) & is_far).cpu().numpy()]
        weights = 1 / (1 + archive.violations[rows].argsort().argsort())
        return int(rng.numpy.choice(rows, p=weights / weights.sum())) if len(rows) else None


def _front_rows(archive: Archive) -> np.ndarray:
    rows = np.flatnonzero(archive.feasible)
    if len(rows) == 0:
        rows = np.flatnonzero(archive.usable)
        return rows[archive.violations[rows].argsort(kind="stable")[:_LEAST_VIOLATING]]
    is_nondominated = import_dependency("moocore").is_nondominated
    rows = rows[is_nondominated(archive.ranks[rows])]
    y = archive.ranks[rows] / (np.ptp(archive.ranks[rows], axis=0) + 1e-300)
    return rows[is_nondominated(y + TRADE_OFF * y.sum(1, keepdims=True))]


def random_rays(count: int, objectives: int, centre_bias: float, rng: Random) -> Tensor:
    """(count, k), drawn toward the diagonal by the share `centre_bias`."""
    rays = rng.normal(count, objectives).abs() + 1e-9
    rays = (rays / rays.norm(dim=1, keepdim=True)).clamp_min(TRADE_OFF)
    return rays + centre_bias * (objectives**-0.5 - rays)


def reaches(y: Tensor, rays: Tensor) -> Tensor:
    """(n, k), (r, k) -> (n, r)."""
    reach = y[:, :1] / rays[:, 0]
    for j in range(1, y.shape[1]):  # an (n, r, k) tensor would fall out of the cache
        reach = reach.minimum(y[:, j : j + 1] / rays[:, j])
    return reach


class Greedy:
    """Takes the candidates that in turn add most to a front, or else come nearest to it.

    A score can only fall as the front grows, so an old one is an upper bound, and only the leaders
    are scored again (the lazy greedy algorithm; Minoux 1978).
    """

    def __init__(self, own: Tensor, front: Tensor, costs: Tensor, power: int | None) -> None:
        """The candidates' reaches (n, r), the front's (r,), and k for hypervolume or None for R2.

        A candidate with a cost (n,) above 0 is taken only after all those without.
        """
        self._own, self._front, costs_here = (t.cpu().numpy() for t in (own, front, costs))
        self._power = power
        self._is_free = costs_here == 0
        self._scores = np.where(self._is_free, self._scores_of(slice(None)), -2 - costs_here)
        self._is_stale = np.zeros(len(own), bool)

    def take(self, among: np.ndarray) -> int:
        """The best of the candidates in the mask (n,)."""
        while self._is_stale[best := int(np.where(among, self._scores, -np.inf).argmax())]:
            stale = np.flatnonzero(among & self._is_stale)
            leaders = math.isqrt(len(stale))  # several at once save calls
            stale = stale[np.argpartition(-self._scores[stale], leaders - 1)[:leaders]]
            self._scores[stale] = self._scores_of(stale)
            self._is_stale[stale] = False
        self._scores[best] = -1e12
        self._is_free[best] = False
        if (self._own[best] > self._front).any():
            self._front = np.maximum(self._front, self._own[best])
            self._is_stale = self._is_free.copy()
        return best

    def _scores_of(self, candidates: np.ndarray | slice) -> np.ndarray:
        """A gain is above 0. Without one, it is minus the least shortfall, down to -1."""
        own = self._own[candidates]
        gains = (self._volume(own) - self._volume(self._front)).clip(min=0).mean(1)
        return np.where(gains > 0, gains, (own - self._front).max(1).clip(-1, 0))

    def _volume(self, reach: np.ndarray) -> np.ndarray:
        return reach if self._power is None else reach.clip(min=0) ** self._power
