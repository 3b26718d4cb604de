"""The quality of a front as a mean over rays, which costs the same for any number of objectives.

Objectives are scaled so that higher is better. From an origin, a point y reaches min_j y_j / w_j
along the ray w, which is its achievement scalarising function.

From behind the front, the hypervolume goes as the mean of (furthest reach)^k. From the ideal point,
the mean reach is the R2 indicator, which favours a concave front's corners less.
"""

import math

import numpy as np
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.mosaic.front import TRADE_OFF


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
            self._scores[stale], self._is_stale[stale] = self._scores_of(stale), False
        self._scores[best], self._is_free[best] = -1e12, False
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
