"""One quadratic of a plain objective, in the metric of its own curvature."""

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.search import sqp
from saea_torch.search.quadratic import curvature_metric, least_covered, trust_steps
from saea_torch.surrogates.taylor import far_to_near, fit_taylor

_REMAINDER = 3e-4  # the variance of what a quadratic misses, over distance⁶
COVERED = 2.5  # a probe looks for gaps among the points within this many of its lengths


class QuadraticModel:
    """Its Hessian is the last one, changed as little as fits the nearest points (Powell 2006)."""

    def __init__(self, base: int, hessian: Tensor, count: int, task: Task) -> None:
        self._archive = archive = task.archive
        data, self._centre = task.training(), archive.x[base]
        self._metric = metric = curvature_metric(hessian)
        lengths, rows = far_to_near(((data.x - self._centre) @ metric.matrix).norm(dim=1), count)
        self._steps = data.x[rows] - self._centre
        self._unit = unit = lengths[-min(task.dim + 1, len(rows))].clamp_min(1e-12)
        noises = _REMAINDER * (lengths / unit).unsqueeze(0) ** 6 + 1e-8
        variances = self._centre.new_ones(1, 2)
        self._model = fit_taylor(
            self._steps, data.y[rows], hessian, metric.matrix / unit, variances, noises
        )
        self.hessian = self._model.hessian

    def minima(self, radii: np.ndarray) -> Tensor:
        """The best point (m, d) within each radius."""
        centre, model, lattice = self._centre, self._model, self._archive.lattice
        moves = trust_steps(model, centre, self._metric, centre.new_tensor(radii))
        if (rules := self._archive.rules) and not rules.hold_at(centre + moves[0]):
            moves[0] = self._along_the_rules(radii[0])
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
        covered = self._steps @ self._metric.matrix / (COVERED * length)
        z = least_covered(covered, rng.normal(count, len(self._centre)))
        moves = z @ self._metric.inverse * length
        moves = moves.where(moves @ self._model.gradient.unsqueeze(1) < 0, -moves)
        return (self._centre + moves).clamp(0, 1)

    def forecast(self, point: Tensor) -> list[float]:
        """The predicted reduction, the step's length, and the distance to the (d + 1)th point."""
        move = point - self._centre
        facts = [-self._model.change(move), (move @ self._metric.matrix).norm(), self._unit]
        return torch.stack(facts).cpu().tolist()

    def _along_the_rules(self, radius: float) -> Tensor:
        assert self._archive.rules is not None
        centre = self._centre
        here, gradient, hessian, metric = (
            t.cpu().numpy() for t in (centre, *self._model[:2], self._metric.matrix)
        )
        problem = sqp.Subproblem.of_dense(np.zeros(1), gradient[None], hessian, metric=metric)
        problem = problem._replace(
            rules=self._archive.rules.around(lambda s: centre + centre.new_tensor(s))
        )
        return centre.new_tensor(problem.solve(0 * here, -here, 1 - here, radius, 0).step)
