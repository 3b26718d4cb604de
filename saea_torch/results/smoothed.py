"""The outputs of a noisy run with several objectives, as Gaussian processes estimate them.

A front has too many points to draw each again, so the method and the answer both rest on these.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from saea_torch._device import plain_torch
from saea_torch.results.ledger import Ledger
from saea_torch.surrogates.process import BatchedGP, Prior, fit_hyperparameters

_POINTS = 400  # the newest; more average out more noise, but cost n³
_FEWEST = 10
_GROWTH = 1.3  # of the run, after which the hyperparameters are fitted again
_STEPS = 20
_MOST_OUTPUTS = 24  # any further constraints stay as they were measured
_CPU = torch.device("cpu")


class Smoothed:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self.residuals = ledger, ledger.residuals

    @property
    def y(self) -> np.ndarray:
        return self.with_errors()[0]

    def with_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Both (rows, outputs). An inequality must hold as measured and as estimated."""
        ledger, goal = self._ledger, self._ledger.goal
        y = ledger.y.copy()
        errors = np.full_like(y, np.inf)
        count = min(goal.outputs - goal.equalities, _MOST_OUTPUTS)
        rows = np.flatnonzero((np.abs(y[:, :count]) < 1e100).all(1) & ledger.informative)
        if len(rows) < _FEWEST:
            return y, errors
        data = np.hstack([ledger.unit[rows] - 0.5, y[rows, :count]])
        refits = int(np.log(len(rows) / _FEWEST) / np.log(_GROWTH))
        at_last_refit = data[: int(_FEWEST * _GROWTH**refits)]
        with plain_torch(_CPU):
            logs = _hyperparameters(at_last_refit[-_POINTS:].tobytes(), ledger.space.dim, count)
            x, targets, mask, mean, spread = _standardised(data[-_POINTS:], count)
            everywhere = torch.from_numpy(data[None, :, :-count])
            found = BatchedGP.fit(logs, x, targets, mask).predict(everywhere)
        estimates, variances = (t[..., 0].mT.numpy() for t in found)
        y[rows, :count] = mean + spread * estimates
        errors[rows, :count] = spread * variances**0.5
        y[:, goal.objectives :] = np.maximum(y, ledger.y)[:, goal.objectives :]
        return y, errors


def _standardised(
    data: np.ndarray, count: int
) -> tuple[Tensor, Tensor, Tensor, np.ndarray, np.ndarray]:
    x, y = np.hsplit(data, [-count])
    mean, spread = y.mean(0), y.std(0) + 1e-100
    targets = torch.from_numpy((y - mean) / spread).mT.unsqueeze(2)
    return torch.from_numpy(x.copy())[None], targets, torch.ones_like(targets[..., 0]), mean, spread


@lru_cache(maxsize=2)
def _hyperparameters(data: bytes, dim: int, count: int) -> Tensor:
    """The data come as bytes, which can be the key of a cache."""
    x, y, mask, _, _ = _standardised(np.frombuffer(data).reshape(-1, dim + count), count)
    prior = Prior.usual(dim, x.new_ones(count), is_noisy=True)
    return fit_hyperparameters(x, y, mask, prior, _STEPS).logs
