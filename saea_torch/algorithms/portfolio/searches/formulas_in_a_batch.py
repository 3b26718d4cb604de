"""The search through formulas and fits, for many runs at once.

Shapes: r runs, n points of each, d variables, m figures.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.models.figures import FigureModels
from saea_torch.algorithms.portfolio.searches.formulas import Formulas, rows_of
from saea_torch.protocol.composite import Composite
from saea_torch.search.through import Rows, minimum_through
from saea_torch.surrogates.process import Tuning


class Walks:
    """It keeps its points on the device, and their ranks on the host."""

    def __init__(
        self, search: Formulas, composite: Composite, count: int, radius: float, rng: Random
    ) -> None:
        self._search, self._composite, self._rng = search, composite, rng
        dim, figures = composite.space.dim, max(block.end for block in composite.blocks.values())
        self._x, self._y = (rng.tensor(np.zeros((count, 0, size))) for size in (dim, figures))
        self._ranks = np.zeros((count, 0, 2))  # each point's violation and value
        self._tuning = Tuning.usual(dim, self._x.new_ones(count))
        self._radius, self._margin = np.full(count, radius), np.full(count, search.margins[1] / 2)
        self._scatters = np.zeros(count, bool)

    def add(self, x: np.ndarray, figures: np.ndarray, ranks: np.ndarray) -> None:
        """p more points of each run. One that is missing, or has failed, has infinite ranks."""
        self._ranks = np.concatenate([self._ranks, ranks], 1)
        self._x = torch.cat([self._x, self._rng.tensor(x)], 1)
        self._y = torch.cat([self._y, self._rng.tensor(figures)], 1)

    def add_trials(self, x: np.ndarray, figures: np.ndarray, ranks: np.ndarray) -> None:
        """The same, for the one point of each that `trials` gave."""
        before, search = self._best(), self._search
        self.add(x, figures, ranks)
        has_gained = self._best() != before
        self._scatters = ~has_gained & ~self._scatters  # in a narrow valley, scatter itself fails
        is_over = (self._ranks[np.arange(len(x)), before, 0] == 0) & (ranks[:, 0, 0] > 0)
        radius, self._margin = search.adapted(
            self._radius, self._margin, has_gained, self._lengths, is_over, x.shape[2]
        )
        self._radius = search.rule.restarted(radius)

    def trials(self) -> np.ndarray:
        """(r, d)."""
        search, rng, dim = self._search, self._rng, self._x.shape[2]
        best = rng.tensor(self._best(), torch.int64).view(-1, 1, 1)
        centre, figures = self._x.take_along_dim(best, 1), self._y.take_along_dim(best, 1)
        models = self._fitted(centre, figures)
        radius = rng.tensor(self._radius[:, None] * dim**0.5)
        around = models.around(0 * centre[:, 0], figures[:, 0], radius, dim)
        formula = partial(self._rows, centre, radius.unsqueeze(2))
        low, high = -centre[:, 0] / radius, (1 - centre[:, 0]) / radius
        margin = rng.tensor(self._margin[:, None])
        step = radius * minimum_through(formula, around, low, high, margin, search.rounds_for(dim))
        moves, starts = torch.stack([step, centre[:, 0]]).cpu().numpy()
        self._lengths = np.linalg.norm(moves, axis=1) / dim**0.5
        # A step of nothing would be a known point.
        scatters = search.scatter * self._scatters * self._lengths + search.rule.least**2
        return (starts + moves + scatters[:, None] * rng.numpy.normal(size=moves.shape)).clip(0, 1)

    def _best(self) -> np.ndarray:
        return np.lexsort(self._ranks.transpose(2, 0, 1)[::-1])[:, 0]

    def _fitted(self, centre: Tensor, figures: Tensor) -> FigureModels:
        gaps = self._rng.tensor(np.where(np.isinf(self._ranks[..., 0]), np.inf, 0))
        gaps, radius = (
            gaps + (self._x - centre).norm(dim=2),
            self._rng.tensor(self._radius[:, None]),
        )
        near, mask = (
            t.unsqueeze(2) for t in self._search.neighbours(gaps, radius, centre.shape[2])
        )
        z = (self._x.take_along_dim(near, 1) - centre) * mask
        y = self._y.take_along_dim(near, 1).where(mask, figures)
        data = z, y, mask[..., 0].to(z.dtype), self._composite.sizes
        self._tuning, models, _ = FigureModels.fit(self._tuning, *data)
        return models

    def _rows(self, centre: Tensor, radius: Tensor, steps: Tensor, values: Tensor) -> Rows:
        return rows_of(self._composite, centre + radius * steps, values)
