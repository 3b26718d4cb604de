"""What the trust region sees of a plain objective: one quadratic, in its own metric."""

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.task import quadratic_points
from saea_torch.protocol.archive import Archive
from saea_torch.search.quadratic import curvature_metric, least_covered, trust_steps
from saea_torch.surrogates.taylor import far_to_near, fit_taylor

_REMAINDER = 3e-4  # the variance of what a quadratic misses, over distance⁶
_POINTS, _CHEAP = 3, 80  # for each variable; at least, if a full quadratic needs them


class Bowl:
    """Its Hessian is the last one, changed as little as fits the nearest points."""

    def __init__(self, base: int, hessian: Tensor, archive: Archive) -> None:
        dim, data = archive.dim, archive.training()
        self._centre, self._lattice = archive.x[base], archive.lattice
        self._metric = metric = curvature_metric(hessian)
        lengths = ((data.x - self._centre) @ metric.matrix).norm(dim=1)
        lengths, rows = far_to_near(lengths, quadratic_points(dim, _POINTS, _CHEAP))
        self._steps = data.x[rows] - self._centre
        self._unit = unit = lengths[-min(dim + 1, len(rows))].clamp_min(1e-12)
        noises = _REMAINDER * (lengths / unit).unsqueeze(0) ** 6 + 1e-8
        variances = self._centre.new_ones(1, 2)
        self._model = fit_taylor(
            self._steps, data.y[rows], hessian, metric.matrix / unit, variances, noises
        )
        self.hessian = self._model.hessian

    def minima(self, radii: np.ndarray) -> Tensor:
        """The best point (m, d) within each radius."""
        centre, model, lattice = self._centre, self._model, self._lattice
        moves = trust_steps(model, centre, self._metric, centre.new_tensor(radii))
        if lattice is not None:  # round the first, and let its other variables make the best of it
            rounded = (lattice.snap(centre + moves[0]) - centre) * lattice.integer
            there = model._replace(gradient=model.gradient + model.hessian @ rounded)
            rest = trust_steps(
                there, centre, self._metric, centre.new_tensor(radii[:1]), lattice.integer
            )
            moves = torch.cat([rounded + rest * ~lattice.integer, moves[1:]])
        return (centre + moves).clamp(0, 1)

    def probes(self, count: int, length: float, rng: Random) -> Tensor:
        """Points where the model knows least, on the downhill side."""
        covered = self._steps @ self._metric.matrix / (2.5 * length)
        z = least_covered(covered, rng.normal(count, len(self._centre)))
        moves = z @ self._metric.inverse * length
        moves = moves.where(moves @ self._model.gradient.unsqueeze(1) < 0, -moves)
        return (self._centre + moves).clamp(0, 1)

    def forecast(self, point: Tensor) -> list[float]:
        """The predicted gain, the length of the step, and the distance to the (d + 1)th point."""
        move = point - self._centre
        facts = [-self._model.change(move), (move @ self._metric.matrix).norm(), self._unit]
        return torch.stack(facts).cpu().tolist()
