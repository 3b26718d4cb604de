"""Other labels and other steps of discrete variables, as wide quadratic models suggest them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.models.quadratics import WIDE_POINTS, QuadraticModels
from saea_torch.algorithms.portfolio.search import Context, Start
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive


@dataclass(frozen=True)
class Labels:
    name = "wide models"

    odds: float = 0.1  # without discrete variables; with them it is 1
    radii: tuple[float, float] = (0.05, 0.5)  # per variable
    changing: float = 0.6  # the chance that one more variable is changed

    def prior(self, context: Context) -> float:
        return 0 if context.task.is_plain else 1 if context.archive.lattice else self.odds

    def start(self, at: Start, context: Context) -> None:
        return None

    def step(self, state: None, context: Context, rng: Random) -> Step[None]:
        task, archive = context.task, context.archive
        centre, encoding = archive.x[task.best], Encoding(archive, archive.has_wide_ranges)
        models = QuadraticModels(centre, encoding, None, rng.numpy.random() ** 4)
        search = self._with_other_labels if archive.has_choices else self._from_another_start
        points = [search(models, centre, archive, rng) for _ in range(max(2, task.wanted))]
        yield self.name, torch.stack(points)

    def other_labels(
        self,
        models: QuadraticModels,
        centre: Tensor,
        optimism: float,
        archive: Archive,
        rng: Random,
    ) -> Tensor:
        """The centre with the labels that may gain most, once the other variables have adapted.

        One Newton step on the Lagrangian estimates that for every label at once.
        """
        problem, draw, lattice = models.problem, rng.numpy, archive.lattice
        assert lattice is not None
        models.solve(centre, radius := self._radius(len(centre), rng))
        multipliers = models.solution.multipliers.clip(max=models.solution.prices)
        gradient, hessian, _, jacobian = problem.expansion(models.step_to(centre), multipliers)
        gradient, free = gradient + multipliers @ jacobian, np.flatnonzero(~lattice.categorical)
        bends, axes = np.linalg.eigh(hessian[np.ix_(free, free)])
        corner, point, (owners, places) = models.step_to(centre * 0)[free], centre, lattice.labels
        weights = np.append(1, multipliers)
        for _ in range(draw.geometric(1 - self.changing)):
            tried = draw.permutation(len(owners))[: WIDE_POINTS // 2]
            starts = np.tile(point.cpu().numpy(), (len(tried), 1))
            starts[np.arange(len(tried)), owners[tried]] = places[tried]
            steps = models.step_to(rng.tensor(starts))
            is_unchanged = ~steps.any(1) & (optimism > 0)
            slopes = (gradient + steps @ hessian)[:, free] @ axes
            damping = np.linalg.norm(slopes, axis=1, keepdims=True) * models.unit / radius
            moves = -slopes / (np.maximum(bends, damping) + 1e-300) @ axes.T
            steps[:, free] = moves.clip(corner, corner + 1 / models.unit)
            hope = np.linalg.norm(models.std(steps) * weights, axis=1) * (
                1 / 2 + draw.random(len(steps))
            )
            scores = problem.outputs(steps) @ weights - optimism * hope
            point = rng.tensor(starts[np.where(is_unchanged, np.inf, scores).argmin()])
        return point

    def _with_other_labels(
        self, models: QuadraticModels, centre: Tensor, archive: Archive, rng: Random
    ) -> Tensor:
        start = self.other_labels(models, centre, 2 * rng.numpy.random(), archive, rng)
        found = models.solve(start, self._radius(archive.dim, rng))
        if archive.constraints:
            return found
        # Some scatter teaches the models how the other variables act under these labels.
        scatter = 2 * self.radii[0] * rng.numpy.random() * rng.normal(archive.dim)
        return Encoding(archive).points(found + scatter, found)

    def _from_another_start(
        self, models: QuadraticModels, centre: Tensor, archive: Archive, rng: Random
    ) -> Tensor:
        """The minimum from a random start, or with a few discrete variables changed."""
        lattice, dim, radius = archive.lattice, archive.dim, self._radius(archive.dim, rng)
        if lattice is None or rng.numpy.random() > self.changing:
            return models.solve((centre + radius / dim**0.5 * rng.normal(dim)).clamp(0, 1), radius)
        chances = rng.numpy.random(dim) * lattice.discrete
        changed = chances > self.changing * chances.max()
        start = lattice.jump(centre, 1e-9 * rng.normal(dim) * rng.tensor(changed))
        return models.solve(start, radius, held=changed)

    def _radius(self, dim: int, rng: Random) -> float:
        return float(np.exp(rng.numpy.uniform(*np.log(self.radii))) * dim**0.5)
