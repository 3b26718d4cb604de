"""A batch of local models along the front, and the searches on them.

Shapes: b searches, p points of each, d variables, k objectives, m constraints.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.features import Features
from saea_torch.algorithms.mosaic.front import Front
from saea_torch.algorithms.mosaic.models import LocalModels
from saea_torch.operators.design import subsets
from saea_torch.protocol.archive import Archive
from saea_torch.search import descend
from saea_torch.search.local import nearest

AUGMENT = 0.03  # the weight of the objectives' sum, which rules out weakly optimal points

_POINTS_PER_VARIABLE, _POINTS = 7, (80, 220)  # of a model: more are smoother, but cost n³
_SHARPNESS = 30.0  # of the smooth minimum over the objectives
_PRICES = 1.0, 20.0  # of a violation: low to slide along a constraint, then high to get inside it
_SOFTNESS = 0.05
_MARGIN = 0.06  # at most, of a constraint's spread nearby
_ITERATIONS = 12  # of a descent; more would only chase the model's errors
_LEEWAY = 3  # spreads, by which a search may leave an equality before it is put back on it
_NEWTON_STEPS = 4
_IN_SUBSETS = 0.5  # of the descents move only some variables
_MUTANTS, _ALONG_THE_FRONT = 40, 8  # for each search, and how many of them follow the front
_LEAP = 0.4  # the longest mutation


class Tiles(NamedTuple):
    models: LocalModels  # of the scaled objectives, and then the constraints
    features: Features
    centres: Tensor  # (b, d)
    rays: Tensor  # (b, k): a search goes as far as it can along its ray
    origins: Tensor  # (b, k), of the rays
    margins: Tensor  # (b, m)
    equalities: Tensor  # (m,), true or false
    spreads: Tensor  # (b, m): of the constraints near each centre
    worth: Tensor  # (b, 1): the spread of the objectives there
    price: float = _PRICES[1]

    @classmethod
    def around(
        cls,
        rows: np.ndarray,
        rays: Tensor,
        origins: Tensor,
        front: Front,
        archive: Archive,
        rng: Random,
    ) -> "Tiles":
        """Searches that start from the same row share one model."""
        k, dim, data, features = (
            archive.objectives,
            archive.dim,
            archive.outputs(),
            Features(archive),
        )
        owners, slots = map(archive.indices, np.unique(rows, return_inverse=True))
        size = int(np.clip(_POINTS_PER_VARIABLE * dim, _POINTS[0], max(_POINTS[1], dim + 100)))
        z = features.of(data.x)
        near = nearest(features.of(archive.x[owners]), z, size)
        values, g = front.scaled(data.y[:, :k])[near], data.y[:, k:].asinh()[near]
        # Far worse values would swamp the detail near the front, so they are drawn in.
        floor = values.kthvalue(1 + near.shape[1] // 5, 1, keepdim=True).values.clamp_max(-1)
        values = values.where(values > floor, floor * (1 + (values / floor).clamp_min(1).log()))
        models = LocalModels.fit(z[near], torch.cat([values, g], -1)).take(slots)
        worth = (values[:, : dim + 1] - values[:, :1]).abs().mean((1, 2))[slots, None]
        spreads = (g[:, : dim + 1] - g[:, :1]).abs().mean(1)[slots]
        margins, equalities = (
            _MARGIN * spreads * rng.uniform(len(rows), 1),
            rng.tensor(archive.equalities, torch.bool),
        )
        return cls(
            models,
            features,
            archive.x[owners][slots],
            rays,
            origins,
            margins.where(~equalities, _LEEWAY * spreads),
            equalities,
            spreads + 1e-12,
            worth,
        )

    def outputs(self, x: Tensor) -> Tensor:
        return self.models(self.features.of(x))

    def violations(self, y: Tensor, cautious: bool = False) -> Tensor:
        """(b, p, k + m) -> (b, p, m). Margins widen equalities, and may narrow the rest."""
        g, margins = y[..., self.rays.shape[1] :], self.margins.unsqueeze(1)
        return (g.abs() - margins).where(self.equalities, g + cautious * margins).clamp_min(0)

    def loss(self, x: Tensor) -> Tensor:
        """What each search minimises: (b, p, d) -> (b, p)."""
        y = self.outputs(x)
        values, violations = y[..., : self.rays.shape[1]], self.violations(y, cautious=True)
        along = (values - self.origins.unsqueeze(1)) / self.rays.unsqueeze(1)
        reach = -(-_SHARPNESS * along).logsumexp(-1) / _SHARPNESS
        excess = violations / self.spreads.unsqueeze(1)
        penalty = self.price * (excess.square().sum(-1) + _SOFTNESS**2).sqrt()
        return self.worth * penalty - reach - AUGMENT * values.sum(-1)

    def descended(self, start: Tensor, radii: Tensor, whole: np.ndarray, rng: Random) -> Tensor:
        """The minimum (b, d) near each centre, with `start`'s labels. `whole` ones move all."""
        (count, dim), lattice = start.shape, self.features.archive.lattice
        moving = (
            subsets(count, dim, rng) | (whole | (rng.numpy.random(count) > _IN_SUBSETS))[:, None]
        )
        reach = rng.tensor(moving * rng.numpy.lognormal(0, 0.5, (count, 1))) * radii.unsqueeze(1)
        low, high = (self.centres - reach).clamp_min(0), (self.centres + reach).clamp_max(1)
        if lattice is not None:
            low, high = start.where(lattice.choice, low), start.where(lattice.choice, high)
        seeds = rng.seeds(count)
        if self.margins.shape[1]:
            sliding = self._replace(price=_PRICES[0])
            start = descend(
                sliding.loss, low, high, start=start, starts=1, iterations=_ITERATIONS, seed=seeds
            ).x
        x = descend(
            self.loss, low, high, start=start, starts=1, iterations=_ITERATIONS, seed=seeds
        ).x
        if lattice is None:
            return x
        x = lattice.snap(x)  # the other variables then make the best of the rounding
        low, high = x.where(lattice.integer, low), x.where(lattice.integer, high)
        return descend(
            self.loss, low, high, start=x, starts=1, iterations=_ITERATIONS // 2, seed=seeds
        ).x

    def on_the_equalities(self, x: Tensor) -> Tensor:
        """The nearest points (b, p, d) at which the models meet them, by Newton's method."""
        which, lattice = (
            np.flatnonzero(self.features.archive.equalities),
            self.features.archive.lattice,
        )
        columns = self.features.archive.indices(self.rays.shape[1] + which)
        for _ in range(_NEWTON_STEPS):
            with torch.enable_grad():
                misses = self.outputs(x := x.detach().requires_grad_()).index_select(-1, columns)
                slopes = [
                    torch.autograd.grad(miss.sum(), x, retain_graph=True)[0]
                    for miss in misses.unbind(-1)
                ]
            x, misses, jacobian = x.detach(), misses.detach(), torch.stack(slopes, -2)
            moving = (
                (x > 0) & (x < 1)
                if lattice is None
                else (x > 0) & (x < 1) & ~(lattice.integer | lattice.choice)
            )
            jacobian = jacobian * moving.unsqueeze(-2)
            gram = jacobian @ jacobian.mT + (1e-9 + misses.square()).diag_embed()
            pulls = torch.cholesky_solve(misses.unsqueeze(-1), torch.linalg.cholesky_ex(gram).L)
            x = (x - (pulls * jacobian).sum(-2).nan_to_num()).clamp(0, 1)
        return x

    def best_mutants(self, radii: Tensor, front: Tensor, rng: Random) -> Tensor:
        """The best (b, d) of some moves in a few variables, or along the front (n, d)."""
        (count, dim), lattice = self.centres.shape, self.features.archive.lattice
        moves = rng.tensor(subsets(count * _MUTANTS, dim, rng)).view(count, _MUTANTS, dim)
        shortest, boldness = radii.view(-1, 1, 1) / 2, rng.uniform(count, 1, 1).square()
        sizes = (
            shortest * (_LEAP / shortest) ** boldness * (0.3 * rng.normal(count, _MUTANTS, 1)).exp()
        )
        steps, centres = moves * sizes * rng.normal(*moves.shape), self.centres.unsqueeze(1)
        if len(front) > 2:
            ends = front[rng.integers(len(front), 2, count, _ALONG_THE_FRONT)]
            steps[:, :_ALONG_THE_FRONT] = (ends[0] - ends[1]) * rng.uniform(
                count, _ALONG_THE_FRONT, 1
            )
        x = (centres + steps if lattice is None else lattice.jump(centres, steps)).clamp(0, 1)
        if lattice is not None:
            x = lattice.snap(rng.uniform(*x.shape)).where(lattice.choice & (steps != 0), x)
        return x.take_along_dim(self.loss(x).argmin(1).view(-1, 1, 1), 1)[:, 0]
