"""The archives of many runs as one set of tensors, with the rules of `Ledger` and `Ranking`."""

import math

import numpy as np
import torch
from torch import Tensor

from saea_kernels.radial import squared_distances
from saea_torch._device import in_chunks
from saea_torch.algorithms.protocol.imputation import FAILED_NEIGHBOURS, NEIGHBOURS
from saea_torch.algorithms.protocol.ranking import HUGE, PENALTY_GAP
from saea_torch.algorithms.protocol.runs import Runs, Training
from saea_torch.results.ledger import RESOLUTION


class TensorArchive(Runs):
    """Each run has its own count of rows. Beyond that, its values are infinite."""

    wanted = 1

    def __init__(
        self, runs: int, dim: int, capacity: int, budget: int, device: torch.device
    ) -> None:
        self.budget = budget
        # The last row takes the points that are dropped.
        self._x = torch.zeros(runs, capacity + 1, dim, device=device, dtype=torch.float64)
        self._raw = torch.full_like(self._x[..., 0], torch.nan)
        self._keys = torch.zeros_like(self._raw, dtype=torch.int64)
        self._places = torch.arange(capacity + 1, device=device, dtype=torch.int64)
        self._everyone = torch.arange(runs, device=device, dtype=torch.int64).unsqueeze(1)
        mixers = np.random.default_rng(0).integers(2**62, size=dim) * 2 + 1
        self._mixers = torch.as_tensor(mixers, device=device, dtype=torch.int64)
        self.counts = np.zeros(runs, int)
        self._sizes = self._keys[:, :1].clone()  # the same, on the device
        self._has_failures = False
        self.x, self.y = self._x[:, :0], self._raw[:, :0]

    def find_rows(self, points: Tensor, wanted: Tensor | None) -> tuple[Tensor, Tensor]:
        """The rows (r, m) of the points (r, m, d), and which are new and within the budget.

        A point that is already there keeps its row, and costs nothing.
        """
        keys, order = self._keys_of(points), self._places[: points.shape[1]]
        known = self._keys[:, None, : self.x.shape[1] + 1] == keys.unsqueeze(2)
        known &= self._places[: known.shape[2]] < self._sizes.unsqueeze(2)
        is_known, old = known.max(2)
        first = (keys.unsqueeze(1) == keys.unsqueeze(2)).max(2).indices
        is_new = ~is_known & (first == order)
        is_new = is_new if wanted is None else is_new & (order < wanted.unsqueeze(1))
        rows = self._sizes + is_new.cumsum(1) - 1
        is_new &= rows < self.budget
        return rows.where(is_new, old).gather(1, first), is_new

    def add(self, points: Tensor, values: Tensor, rows: Tensor, is_new: Tensor) -> None:
        """The values (r, m) of new points. One that is not finite marks a failure."""
        at = self._everyone, rows.where(is_new, len(self._places) - 1)
        self._x[at], self._keys[at] = points, self._keys_of(points)
        self._raw[at] = values.clamp(-HUGE, HUGE).where(values.isfinite(), torch.nan)
        self._sizes = self._sizes + is_new.sum(1, keepdim=True)
        failures = (is_new & ~values.isfinite()).sum(1, keepdim=True)
        self.counts, failures = torch.cat([self._sizes, failures], 1).cpu().numpy().T
        self._has_failures |= bool(failures.any())
        self._rank(int(self.counts.max()))

    def training(self, limit: int | None = None) -> Training:
        return self._training_at(self._order[:, :limit])

    def training_in_order(self, limit: int) -> Training:
        rows, size = self._order[:, :limit], self.x.shape[1]
        is_padding = self._targets.gather(1, rows).isinf()
        return self._training_at((rows + size * is_padding).sort().values % size)

    def _training_at(self, rows: Tensor) -> Training:
        y = self._targets.gather(1, rows)
        if not self._has_failures and np.ptp(self.counts) == 0:
            return Training(self.points(rows), y)
        is_real = y.isfinite() | (self._places[: y.shape[1]] == 0)  # a run may have no success
        rows, y = rows.where(is_real, rows[:, :1]), y.where(is_real, y[:, :1]).nan_to_num(0, 0)
        return Training(self.points(rows), y, is_real)

    def _keys_of(self, points: Tensor) -> Tensor:
        return ((points / RESOLUTION).round().to(torch.int64) * self._mixers).sum(2)

    def _rank(self, size: int) -> None:
        self.x, is_used = self._x[:, :size], self._places[:size] < self._sizes
        values = _damped(self._raw[:, :size].nan_to_num(torch.inf))
        self.y = self._targets = values
        if self._has_failures:
            is_failed, good = is_used & values.isinf(), values.nan_to_num(posinf=-torch.inf)
            worst = good.amax(1, keepdim=True).nan_to_num(0, 0, 0)
            self.y = values.where(~is_failed, worst + worst.abs().clamp_min(1))
            data = self.x, values, is_used, is_failed
            (self._targets,) = in_chunks(_impute_failures, *data, bytes_each=40 * size**2)
        self._order = self._targets.argsort(stable=True)


def _damped(y: Tensor) -> Tensor:
    """As in `ranking`: values (r, n) beyond a huge gap are drawn in. The infinite ones stay."""
    ladder = y.sort().values
    least = ladder[:, :1]
    ladder = (ladder - least)[:, max(4, math.ceil(y.shape[1] / 20)) - 1 :]
    if ladder.shape[1] < 2:
        return y
    below, above = ladder[:, :-1], ladder[:, 1:]
    has_gap, gap = ((above > PENALTY_GAP * below) & (below > 0) & above.isfinite()).max(1, True)
    spread, excess = below.gather(1, gap), y - least
    height = (excess.log() - above.gather(1, gap).log()).clamp_min(0)
    is_penalty = has_gap & (excess > spread) & y.isfinite()
    return (least + spread * (1.1 + height / (1 + height))).where(is_penalty, y)


def _impute_failures(x: Tensor, y: Tensor, is_used: Tensor, is_failed: Tensor) -> tuple[Tensor]:
    """As `impute_failures`, for y (r, n). A lone failure stays infinite."""
    rows = is_failed.to(y.dtype).topk(max(1, int(is_failed.sum(1).max()))).indices
    distances = squared_distances(x.take_along_dim(rows.unsqueeze(2), 1) - 0.5, x - 0.5)

    def nearest(among: Tensor, values: Tensor) -> Tensor:
        near = distances.where(among.unsqueeze(1), torch.inf).topk(
            min(NEIGHBOURS + 1, y.shape[1]), largest=False
        )
        return values.unsqueeze(1).take_along_dim(near.indices, 2)

    is_region = is_failed.gather(1, rows) & (nearest(is_used, is_failed).sum(2) > FAILED_NEIGHBOURS)
    worst = nearest(y.isfinite(), y).amax(2)
    return (y.scatter(1, rows, worst.where(is_region, y.gather(1, rows))),)
