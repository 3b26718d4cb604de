"""Where the front is, in which units it is seen, and which points off it deserve a search."""

from typing import NamedTuple

import moocore
import numpy as np
from torch import Tensor

from saea_torch._device import lower_median
from saea_torch._random import Random
from saea_torch.protocol.archive import Archive

_TRADE = 0.03  # a point that gains less than this for each unit that it loses is not on the front
_BEYOND = 0.5  # the reference point lies this share of the front's extent behind it
_IDEAL = 0.05  # and the ideal point this far ahead
_LEAST_VIOLATING = 4  # points that stand in for the front while nothing is feasible
_RECENT = 100  # points, whose spread is the least extent of a front
_APART = 0.15  # per variable: an outpost lies this far from the front


class Front(NamedTuple):
    rows: np.ndarray
    values: Tensor  # (n, k), scaled: 0 at the reference point, and higher is better
    reference: Tensor  # (k,)
    extent: Tensor  # (k,)

    @classmethod
    def of(cls, archive: Archive) -> "Front":
        rows, (known, data), k = front_rows(archive), archive.outputs_by_row(), archive.objectives
        values, recent = (
            data.y[archive.indices(known.searchsorted(rows)), :k],
            data.y[-_RECENT:, :k],
        )
        spread = lower_median((recent - lower_median(recent, 0)).abs(), 0)[0]
        extent = (values.amax(0) - values.amin(0)).maximum(spread)
        extent = extent.where(extent > 0, 1 + values[0].abs())
        reference = values.amin(0) + (1 + _BEYOND) * extent
        return cls(rows, (reference - values) / extent, reference, extent)

    @property
    def ideal(self) -> Tensor:
        return self.values.amax(0) + _IDEAL

    def scaled(self, objectives: Tensor) -> Tensor:
        return (self.reference - objectives) / self.extent


def front_rows(archive: Archive) -> np.ndarray:
    rows = np.flatnonzero(archive.feasible)
    if len(rows) == 0:
        rows = np.flatnonzero(archive.usable)
        return rows[archive.violations[rows].argsort(kind="stable")[:_LEAST_VIOLATING]]
    rows = rows[moocore.is_nondominated(archive.ranks[rows])]
    y = archive.ranks[rows] / (np.ptp(archive.ranks[rows], axis=0) + 1e-300)
    return rows[moocore.is_nondominated(y + _TRADE * y.sum(1, keepdims=True))]


def outpost(front: Front, archive: Archive, rng: Random) -> int | None:
    """An infeasible point far from the front that nothing on it beats, if there is one."""
    (rows, data), k = archive.outputs_by_row(), archive.objectives
    infeasible = np.flatnonzero(archive.usable[rows] & ~archive.feasible[rows])[-3 * _RECENT :]
    if len(infeasible) == 0:
        return None
    x, y = (tensor[archive.indices(infeasible)] for tensor in data)
    leads = (front.scaled(y[:, :k]).unsqueeze(1) - front.values).amax(2).amin(1)
    gaps = (x.unsqueeze(1) - archive.x[archive.indices(rng.numpy.choice(front.rows, 30))]).norm(
        dim=2
    )
    eligible = ((leads > 0) & (gaps.amin(1) > _APART * archive.dim**0.5)).cpu().numpy()
    found = rows[infeasible[eligible]]
    odds = 1 / (1 + archive.violations[found].argsort().argsort())
    return int(rng.numpy.choice(found, p=odds / odds.sum())) if len(found) else None
