"""What an algorithm knows: the points so far and their values, on its device."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch.search.local import nearest

GLOBAL_POINTS = 1000  # a global model costs n³, so it takes only this many of the best points

_HUGE = 1e150  # its square is still finite
_PENALTY_GAP = 1e4


class Data(NamedTuple):
    x: Tensor  # (n, d)
    y: Tensor  # (n,), or (n, k) for several objectives


class Archive:
    """All points in the unit cube, by row. The driver refreshes it after each `yield`.

    Every value in `y` is finite: a point that failed or is still being evaluated ranks last.
    """

    y: Tensor  # (n,), or (n, k) for several objectives
    pending: set[int]  # the rows that are still being evaluated
    wanted = 1  # the points that the caller could start on right now

    def __init__(self, dim: int, objectives: int, budget: int, device: torch.device) -> None:
        self.dim, self.objectives, self.device = dim, objectives, device
        self.budget = budget  # the evaluations that the run may spend in all
        self.x = torch.empty(0, dim, device=device, dtype=torch.float64)
        self._buffer = self.x
        self._training: Data | None = None

    def __len__(self) -> int:
        return len(self.x)

    @property
    def finished(self) -> int:
        return len(self) - len(self.pending)

    def refresh(self, x: np.ndarray, y: np.ndarray, pending: list[int]) -> None:
        """Take in x (n, d), of which only the last rows are new, and y (n, k) with its NaNs."""
        if len(x) >= len(self._buffer):
            self._buffer = torch.cat([self.x, self.x.new_empty(len(x), self.dim)])
        self._buffer[len(self) : len(x)] = self._tensor(x[len(self) :])
        self.x = self._buffer[: len(x)]
        self._succeeded = ~np.isnan(y[:, 0])
        self._failed = ~self._succeeded
        self._failed[pending] = False
        self._values = np.column_stack([_completed(column, self._succeeded) for column in y.T])
        self.y = self._tensor(self._values).squeeze(1)
        self.pending = set(pending)
        self._training = None

    def training(self, limit: int | None = None) -> Data:
        """The data to fit models to: best first, or newest first for several objectives."""
        if self._training is None:
            self._training = self._training_data()
        return Data(self._training.x[:limit], self._training.y[:limit])

    def best(self, count: int = 1, among: Tensor | None = None) -> Tensor:
        """The rows with the lowest values, best first."""
        if among is None:
            return self.y.argsort(stable=True)[:count]
        return among[self.y[among].argsort(stable=True)[:count]]

    def _training_data(self) -> Data:
        good, failed = np.flatnonzero(self._succeeded), np.flatnonzero(self._failed)
        key = self._values[good, 0] if self.objectives == 1 else -good
        rows = self._tensor(good[key.argsort(kind="stable")], torch.int64)
        x, y = self.x[rows], self.y[rows]
        if len(failed) == 0:
            return Data(x, y)
        # A failure among failures marks a bad region, and gets its neighbours' worst value.
        # A lone one is taken for an accident, and left out.
        bad_x = self.x[self._tensor(failed, torch.int64)]
        around = nearest(bad_x, torch.cat([x, bad_x]), 5)[:, 1:]
        bad_x = bad_x[(around >= len(x)).sum(1) >= 3]
        if len(bad_x) == 0:
            return Data(x, y)
        x, y = torch.cat([x, bad_x]), torch.cat([y, y[nearest(bad_x, x, 5)].amax(1)])
        if self.objectives > 1:
            return Data(x, y)
        y, rows = y.sort(stable=True)
        return Data(x[rows], y)

    def _tensor(self, array: np.ndarray, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.as_tensor(array.copy(), device=self.device, dtype=dtype)


def _completed(y: np.ndarray, succeeded: np.ndarray) -> np.ndarray:
    """y with its penalties damped, and a value above all others for each NaN."""
    if not succeeded.any():
        return np.zeros_like(y)
    values = _damped(y[succeeded].clip(-_HUGE, _HUGE))
    worst = values.max()
    completed = np.full_like(y, worst + (np.ptp(values) or max(1.0, abs(worst))))
    completed[succeeded] = values
    return completed


def _damped(y: np.ndarray) -> np.ndarray:
    """Values beyond a huge gap, such as a penalty of 1e15, are drawn in. The order is kept."""
    excess = y - y.min()
    ladder = np.sort(excess)[max(4, math.ceil(0.05 * len(y))) - 1 :]
    gaps = np.flatnonzero((ladder[1:] > _PENALTY_GAP * ladder[:-1]) & (ladder[:-1] > 0))
    if len(gaps) == 0:
        return y
    spread, first_penalty = ladder[gaps[0]], ladder[gaps[0] + 1]
    height = np.log(excess.clip(min=first_penalty)) - np.log(first_penalty)
    return np.where(excess > spread, y.min() + spread * (1.1 + height / (1 + height)), y)
