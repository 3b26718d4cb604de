"""The quality of a front as a mean over rays, which costs the same for any number of objectives.

Objectives are scaled so that higher is better. From an origin, a point y reaches min_j y_j / w_j
along the ray w. From behind the front, the hypervolume goes as the mean of (furthest reach)^k. From
the ideal point, the mean reach is the R2 indicator, which favours a concave front's corners less.
"""

import torch
from torch import Tensor

from saea_torch._random import Random

_FLATTEST = 0.05  # a ray's least component; flatter ones reward any price for a tiny gain


def random_rays(count: int, objectives: int, focus: float, rng: Random) -> Tensor:
    """(count, k), drawn toward the diagonal by the share `focus`."""
    rays = rng.normal(count, objectives).abs() + 1e-9
    rays = (rays / rays.norm(dim=1, keepdim=True)).clamp_min(_FLATTEST)
    return rays + focus * (objectives**-0.5 - rays)


def reaches(y: Tensor, rays: Tensor) -> Tensor:
    """(n, k), (r, k) -> (n, r)."""
    reach = y[:, :1] / rays[:, 0]
    for j in range(1, y.shape[1]):  # an (n, r, k) tensor would fall out of the cache
        reach = reach.minimum(y[:, j : j + 1] / rays[:, j])
    return reach


class Greedy:
    """Takes the candidates that in turn add most to a front, or else come nearest to it."""

    def __init__(self, own: Tensor, record: Tensor, costs: Tensor, power: int | None) -> None:
        """The candidates' reaches (n, r), the front's (r,), and k for hypervolume or None for R2.

        A candidate with a cost (n,) above 0 is taken only after all those without.
        """
        self._own, self._record, self._costs, self._power = own, record, costs.clone(), power

    def take(self, among: Tensor) -> Tensor:
        """The best (1,) of the candidates in the mask (n,)."""
        gains = (self._worth(self._own) - self._worth(self._record)).clamp_min(0).mean(1)
        scores = gains.where(gains > 0, (self._own - self._record).amax(1).clamp(-1, 0))
        scores = scores.where(self._costs == 0, -2 - self._costs)
        best = scores.where(among, -torch.inf).argmax(0, keepdim=True)
        self._record = self._record.maximum(self._own[best][0])
        self._costs.index_fill_(0, best, 1e12)
        return best

    def _worth(self, reach: Tensor) -> Tensor:
        return reach if self._power is None else reach.clamp_min(0) ** self._power
