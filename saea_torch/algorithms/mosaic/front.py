"""Where the front is, in which units it is seen, and which points off it deserve a search."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from saea_kernels.radial import squared_distances
from saea_torch._device import lower_median
from saea_torch._imports import import_dependency
from saea_torch._random import Random
from saea_torch.algorithms.portfolio.regions import APART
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
        rows, k = front_rows(archive), archive.objectives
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


def front_rows(archive: Archive) -> np.ndarray:
    rows = np.flatnonzero(archive.feasible)
    if len(rows) == 0:
        rows = np.flatnonzero(archive.usable)
        return rows[archive.violations[rows].argsort(kind="stable")[:_LEAST_VIOLATING]]
    is_nondominated = import_dependency("moocore").is_nondominated
    rows = rows[is_nondominated(archive.ranks[rows])]
    y = archive.ranks[rows] / (np.ptp(archive.ranks[rows], axis=0) + 1e-300)
    return rows[is_nondominated(y + TRADE_OFF * y.sum(1, keepdims=True))]


def infeasible_start(front: Front, archive: Archive, rng: Random) -> int | None:
    """An infeasible point far from the front that nothing on it beats, if there is one."""
    rows = np.flatnonzero(archive.usable & ~archive.feasible)[-2 * _RECENT :]
    if len(rows) == 0 or not archive.feasible.any():
        return None
    values = front.scaled(archive.outputs_at(rows)[:, : archive.objectives])
    leads = (values.unsqueeze(1) - front.values).amax(2).amin(1)
    gaps = squared_distances(*(archive.x[archive.indices(r)] for r in (rows, front.rows))).amin(1)
    found = rows[((leads > 0) & (gaps > APART**2 * archive.dim)).cpu().numpy()]
    weights = 1 / (1 + archive.violations[found].argsort().argsort())
    return int(rng.numpy.choice(found, p=weights / weights.sum())) if len(found) else None
