"""What an algorithm knows: the points so far and their values, on its device."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch.protocol.lattice import Lattice
from saea_torch.protocol.ranking import completed, feasible_first, in_common_units
from saea_torch.search.local import nearest

GLOBAL_POINTS = 1000  # a global model costs n³, so it takes only this many of the best points


class Data(NamedTuple):
    x: Tensor  # (n, d)
    y: Tensor  # (n,), or (n, k) for several objectives


class Archive:
    """All points in the unit cube, by row. The driver refreshes it after each `yield`.

    Every value in `y` is finite: a point that failed or is still being evaluated ranks last. With
    constraints, infeasible points rank after all feasible ones, by their violation.
    """

    y: Tensor  # (n,), or (n, k) for several objectives
    pending: set[int]  # the rows that are still being evaluated
    constraints = 0  # simulated and cheap ones
    simulates_constraints = False  # if not, every point is feasible
    lattice: Lattice | None = None  # if there are integer variables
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
        """Take in x (n, d), of which only the last rows are new, and y with its NaNs.

        The columns of y are the objectives and then the constraints.
        """
        if len(x) >= len(self._buffer):
            self._buffer = torch.cat([self.x, self.x.new_empty(len(x), self.dim)])
        self._buffer[len(self) : len(x)] = self._tensor(x[len(self) :])
        self.x = self._buffer[: len(x)]
        self._succeeded = ~np.isnan(y[:, 0])
        self._failed = ~self._succeeded
        self._failed[pending] = False
        self._values = self._completed(y[:, : self.objectives])
        self.constraints = y.shape[1] - self.objectives
        if self.constraints:
            g = in_common_units(y[:, self.objectives :], self._succeeded)
            self._outputs = np.hstack([self._values, g])
            self._values = self._completed(feasible_first(self._values, g, self._succeeded))
        self.y = self._tensor(self._values).squeeze(1)
        self.pending = set(pending)
        self._training = None

    def training(self, limit: int | None = None) -> Data:
        """The data to fit models to: best first, or newest first for several objectives."""
        if self._training is None:
            self._training = self._training_data(self._succeeded)
        return Data(self._training.x[:limit], self._training.y[:limit])

    def training_without(self, rows: Tensor) -> Data:
        """Like `training`, but leaves out the successful points among these rows."""
        kept = self._succeeded.copy()
        kept[rows.cpu().numpy()] = False
        return self._training_data(kept)

    def outputs(self) -> Data:
        """With constraints: the successful points, with their objectives and then constraints."""
        rows = np.flatnonzero(self._succeeded)
        return Data(self.x[self._tensor(rows, torch.int64)], self._tensor(self._outputs[rows]))

    def has_failed(self, row: int) -> bool:
        return bool(self._failed[row])

    def is_feasible(self, row: int) -> bool:
        return bool(self._succeeded[row] and (self._outputs[row, self.objectives :] <= 0).all())

    def best(self, count: int = 1, among: Tensor | None = None) -> Tensor:
        """The rows with the lowest values, best first."""
        if among is None:
            return self.y.argsort(stable=True)[:count]
        return among[self.y[among].argsort(stable=True)[:count]]

    def _completed(self, y: np.ndarray) -> np.ndarray:
        return np.column_stack([completed(column, self._succeeded) for column in y.T])

    def _training_data(self, kept: np.ndarray) -> Data:
        good, failed = np.flatnonzero(kept), np.flatnonzero(self._failed)
        key = self._values[good, 0] if self.objectives == 1 else -good
        rows = self._tensor(good[key.argsort(kind="stable")], torch.int64)
        x, y = self.x[rows], self.y[rows]
        if len(failed) == 0 or len(good) == 0:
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
