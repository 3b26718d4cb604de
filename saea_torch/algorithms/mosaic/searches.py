"""A batch of local models along the front, and the searches on them.

Shapes: b searches, p points of each, d variables, k objectives, m constraints.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.mosaic.front import TRADE_OFF, Front
from saea_torch.algorithms.mosaic.models import QuadraticRBF, neighbourhood_size
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.success_rule import SPREAD, WIDEST
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.operators.design import subsets
from saea_torch.search import descend
from saea_torch.search.local import nearest

CORRECTIONS = 4  # Newton's steps toward the equalities: on the models, and then by evaluations
_SHARPNESS = 30.0  # of the smooth minimum over the objectives, and of a penalty's corner
_PENALTY = 20.0  # on a violation, relative to the objectives' spread
_MARGIN = 0.06  # the most that is kept from an inequality, as a share of its spread nearby
_EQUALITY_SLACK = 3  # spreads, by which a search may leave an equality before it is put back on it
_ITERATIONS = 12  # of a descent; more would only chase the model's errors
_COMPRESSED_SHARE = 0.2  # of a neighbourhood's values: the worst, which go on a log scale
_MUTANTS = 40  # for each search
_ALONG_THE_FRONT = 8  # of those


@dataclass(frozen=True)
class RaySearches:
    models: QuadraticRBF  # of the scaled objectives, and then the constraints
    encoding: Encoding
    centres: Tensor  # (b, d)
    rays: Tensor  # (b, k): a search goes as far as it can along its ray
    origins: Tensor  # (b, k), of the rays
    margins: Tensor  # (b, m)
    equalities: Tensor  # (m,), true or false
    spreads: Tensor  # (b, m): of the constraints near each centre
    objective_spread: Tensor  # (b, 1)
    penalty: float = _PENALTY

    @classmethod
    def around(
        cls,
        rows: np.ndarray,
        rays: Tensor,
        origins: Tensor,
        front: Front,
        archive: Archive,
        rng: Random,
    ) -> "RaySearches":
        """Searches that start from the same row share one model."""
        k, data = archive.objectives, archive.outputs()
        encoding = Encoding(archive)
        distinct, slots = map(archive.indices, np.unique(rows, return_inverse=True))
        z = encoding.features(data.x)
        near = nearest(encoding.features(archive.x[distinct]), z, neighbourhood_size(archive.dim))
        values = _compress_the_worst(front.scaled(data.y[:, :k])[near])
        y = torch.cat([values, data.y[:, k:].asinh()[near]], -1)
        spreads = (y[:, : archive.dim + 1] - y[:, :1]).abs().mean(1)[slots]
        constraint_spreads = spreads[:, k:] + 1e-12
        equalities = rng.tensor(archive.equalities, torch.bool)
        shares = torch.where(equalities, _EQUALITY_SLACK, _MARGIN * rng.uniform(len(rows), 1))
        return cls(
            models=QuadraticRBF.fit(z[near], y).take(slots),
            encoding=encoding,
            centres=archive.x[archive.indices(rows)],
            rays=rays,
            origins=origins,
            margins=constraint_spreads * shares,
            equalities=equalities,
            spreads=constraint_spreads,
            objective_spread=spreads[:, :k].mean(1, keepdim=True),
        )

    def outputs(self, x: Tensor) -> Tensor:
        return self.models(self.encoding.features(x))

    def violations(self, y: Tensor, cautious: bool = False) -> Tensor:
        """(b, p, k + m) -> (b, p, m). Margins widen equalities, and may narrow the rest."""
        g, margins = y[..., self.rays.shape[1] :], self.margins.unsqueeze(1)
        of_inequalities = g + margins if cautious else g
        return (g.abs() - margins).where(self.equalities, of_inequalities).clamp_min(0)

    def __call__(self, x: Tensor) -> Tensor:
        """What each search minimises: (b, p, d) -> (b, p)."""
        return self._loss(self.outputs(x))[0]

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        y, pullback = self.models.with_pullback(self.encoding.features(x))
        loss, by_y = self._loss(y)
        return loss, pullback(by_y)[..., : x.shape[-1]]  # a descent holds the labels

    def _loss(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """A smooth achievement function with a penalty (b, p), and its gradient by y."""
        k, rays = self.rays.shape[1], self.rays.unsqueeze(1)
        values, g = y[..., :k], y[..., k:]
        exponents = -_SHARPNESS * (values - self.origins.unsqueeze(1)) / rays
        loss = exponents.logsumexp(-1) / _SHARPNESS - TRADE_OFF * values.sum(-1)
        by_values = -exponents.softmax(-1) / rays - TRADE_OFF
        if g.shape[-1] == 0:
            return loss, by_values
        spreads, weight = self.spreads.unsqueeze(1), self.penalty * self.objective_spread
        excess = self.violations(y, cautious=True) / spreads
        size = (excess.square().sum(-1) + _SHARPNESS**-2).sqrt()
        by_g = (weight / size).unsqueeze(-1) * excess / spreads * g.sign().where(self.equalities, 1)
        return loss + weight * size, torch.cat([by_values, by_g], -1)

    def descend(self, start: Tensor, radii: Tensor, in_all: np.ndarray, rng: Random) -> Tensor:
        """The minima (b, d), with `start`'s labels. Some move `in_all` variables."""
        count, dim = start.shape
        lattice, draw = self.encoding.archive.lattice, rng.numpy
        moving = subsets(count, dim, rng) | (in_all | (draw.integers(2, size=count) > 0))[:, None]
        reach = rng.tensor(moving * draw.lognormal(0, SPREAD, (count, 1))) * radii.unsqueeze(1)
        low, high = (self.centres - reach).clamp_min(0), (self.centres + reach).clamp_max(1)
        seeds = rng.seeds(count)

        def minima(searches: RaySearches, x: Tensor, held: Tensor | None) -> Tensor:
            box = [end if held is None else x.where(held, end) for end in (low, high)]
            return descend(searches, *box, start=x, starts=1, iterations=_ITERATIONS, seed=seeds).x

        labels = None if lattice is None else lattice.choice
        if self.margins.shape[1]:  # at a low penalty it slides along a constraint
            start = minima(replace(self, penalty=1), start, labels)
        x = minima(self, start, labels)
        if lattice is None:
            return x
        return minima(self, lattice.snap(x), lattice.choice | lattice.integer)  # after the rounding

    def project_on_equalities(self, x: Tensor) -> Tensor:
        """The nearest points (b, p, d) at which the models meet them, by Newton's method."""
        archive, lattice = self.encoding.archive, self.encoding.archive.lattice
        columns = archive.indices(self.rays.shape[1] + np.flatnonzero(archive.equalities))
        continuous = 1 if lattice is None else ~(lattice.integer | lattice.choice)
        for _ in range(CORRECTIONS):
            with torch.enable_grad():
                x = x.detach().requires_grad_()
                misses = self.outputs(x).index_select(-1, columns)
                totals = misses.sum((0, 1))
                slopes = [torch.autograd.grad(t, x, retain_graph=True)[0] for t in totals]
            x, misses = x.detach(), misses.detach()
            jacobian = torch.stack(slopes, -2) * (((x > 0) & (x < 1)) * continuous).unsqueeze(-2)
            gram = jacobian @ jacobian.mT + (1e-9 + misses.square()).diag_embed()
            lower = torch.linalg.cholesky_ex(gram).L
            multipliers = torch.cholesky_solve(misses.unsqueeze(-1), lower)
            x = (x - (multipliers * jacobian).sum(-2).nan_to_num()).clamp(0, 1)
        return x

    def best_mutants(self, radii: Tensor, front: Tensor, rng: Random) -> Tensor:
        """The best (b, d) of some moves in a few variables, or along the front (n, d)."""
        count, dim = self.centres.shape
        is_moved = subsets(count * _MUTANTS, dim, rng).reshape(count, _MUTANTS, dim)
        normals = np.zeros(is_moved.shape)
        normals[is_moved] = rng.numpy.normal(size=is_moved.sum())
        shortest = radii.view(-1, 1, 1) / 2
        exponents = rng.uniform(count, 1, 1).square()
        sizes = shortest * (WIDEST / shortest) ** exponents
        steps = sizes * rng.tensor(normals)
        if len(front) > 2:
            ends = front[rng.integers(len(front), 2, count, _ALONG_THE_FRONT)]
            shares = rng.uniform(count, _ALONG_THE_FRONT, 1)
            steps[:, :_ALONG_THE_FRONT] = (ends[0] - ends[1]) * shares
        x = self.encoding.move(self.centres.unsqueeze(1), steps, rng)
        return x.take_along_dim(self(x).argmin(1).view(-1, 1, 1), 1)[:, 0]


def _compress_the_worst(values: Tensor) -> Tensor:
    """(b, n, k). Far worse values would swamp the detail near the front."""
    rank = 1 + int(_COMPRESSED_SHARE * values.shape[1])
    floor = values.kthvalue(rank, 1, keepdim=True).values.clamp_max(-1)
    return values.where(values > floor, floor * (1 + (values / floor).clamp_min(1).log()))
