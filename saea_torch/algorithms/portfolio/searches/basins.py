"""Triad's third search: several local searches at once, on RBFs that are fitted in one batch.

Each moves only some of its variables. That suits functions with plateaus, steps or many basins,
where the parts of a design can be improved apart.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_kernels.radial import squared_distances
from saea_torch._device import lower_median
from saea_torch._random import Random
from saea_torch.algorithms.features import Features
from saea_torch.algorithms.portfolio.task import wanted
from saea_torch.operators.design import subsets
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive
from saea_torch.search import swarm
from saea_torch.search.local import nearest
from saea_torch.surrogates import RBF

_SEARCHES, _CONTENDERS = 8, 300  # they are chosen among this many of the best points
_APART = 0.15  # their distance per variable at the start; it falls as the budget is spent
_GREED = 1.0, 3.0  # a search's chance goes as 1 / rank^this, at the start and at the end
_LEAST_RADIUS, _FIRST_RADIUS, _WIDEST_RADIUS = 0.005, 0.2, 0.5
_GROW, _SHRINK = 1.3, 0.96  # these balance when one move in seven succeeds
_SPREAD = 0.6  # of the logarithms of one batch's radii
_POINTS_PER_VARIABLE, _POINTS = 5, (100, 300)  # of a model: more are smoother, but cost n³
_SWARM, _ITERATIONS = 12, 4  # a longer search would only chase the model's errors
_CANDIDATES = 60  # that are screened instead, with discrete variables or constraints

# The moving variables stay near their values, take another search's, or leap to random ones.
STAY, CROSS, LEAP = range(3)
_SHARES = 0.6, 0.2, 0.2
_CROSS_REACH, _LEAP_REACH = 0.3, 0.15  # within which the model adjusts them: radii, and ranges


class Basins(NamedTuple):
    log_radius: float = float(np.log(_FIRST_RADIUS))
    parents: np.ndarray = np.zeros(0, int)  # of the points that are not yet reviewed
    children: np.ndarray = np.zeros(0, int)
    log_radii: np.ndarray = np.zeros(0)  # that each was found with


def step(state: Basins, archive: Archive, rng: Random) -> Step[Basins]:
    state, combined = _reviewed(state, archive)
    rows, dim, draw = _centres(archive), archive.dim, rng.numpy
    count = max(2, dim // 5, wanted(archive) - len(combined))
    odds = np.arange(1.0, len(rows) + 1) ** -np.interp(len(archive), [0, archive.budget], _GREED)
    turns = draw.choice(len(rows), count, p=odds / odds.sum())
    mates = (turns + draw.integers(1, max(2, len(rows)), count)) % len(rows)
    centres, others = archive.x[archive.indices(rows[np.stack([turns, mates])])]

    moving, kinds = subsets(count, dim, rng), draw.choice(3, (count, 1), p=_SHARES)
    log_radii = state.log_radius + draw.normal(0, _SPREAD, count)
    radii = np.exp(log_radii)[:, None]
    reach = rng.tensor(moving * np.choose(kinds, [radii, _CROSS_REACH * radii, _LEAP_REACH]))
    middles = others.where(rng.tensor(moving & (kinds == CROSS), torch.bool), centres)
    middles = rng.uniform(count, dim).where(
        rng.tensor(moving & (kinds == LEAP), torch.bool), middles
    )
    low, high = (middles - reach).clamp(0, 1), (middles + reach).clamp(0, 1)

    models = _models(rows[turns], archive)
    if archive.lattice is None and not archive.simulates_constraints:
        points = swarm(
            models, low, high, size=_SWARM, iterations=_ITERATIONS, seed=rng.seeds(count)
        ).x
    else:
        points = _screened(models, centres, low, high, archive, rng)
    born = (yield "basins", torch.cat([points, combined]))[:count].cpu().numpy()
    news = (array[kinds[:, 0] == STAY] for array in (rows[turns], born, log_radii))
    return Basins(state.log_radius, *map(np.append, state[1:], news))


def _centres(archive: Archive) -> np.ndarray:
    """The best points that lie apart from each other, best first."""
    rows = np.flatnonzero(archive.usable)
    rows = rows[archive.ranks[rows, 0].argsort(kind="stable")][:_CONTENDERS]
    z = Features(archive).of(archive.x[archive.indices(rows)])
    apart = _APART * max(0.02, 1 - len(archive) / archive.budget) * archive.dim**0.5
    near = (squared_distances(z, z) < apart**2).cpu().numpy()
    free, kept = np.ones(len(rows), bool), list[int]()
    while free.any() and len(kept) < _SEARCHES:
        kept.append(int(free.argmax()))
        free &= ~near[kept[-1]]
    return rows[kept]


def _models(rows: np.ndarray, archive: Archive) -> RBF:
    """One around each row. Rows that are there twice share a fit."""
    dim, features = archive.dim, Features(archive)
    data = archive.outputs() if archive.simulates_constraints else archive.training()
    size = int(np.clip(_POINTS_PER_VARIABLE * dim, _POINTS[0], max(_POINTS[1], dim + 100)))
    owners, slots = map(archive.indices, np.unique(rows, return_inverse=True))
    near = nearest(features.of(archive.x[owners]), z := features.of(data.x), size)
    y = data.y[near]
    if not archive.simulates_constraints:  # the worse half would swamp the detail among the best
        least_cap = y.amin(1, keepdim=True).lerp(y.amax(1, keepdim=True), 1e-6)
        y = y.minimum(lower_median(y, 1).maximum(least_cap))
    return RBF().fit(z[near], y).take(slots)


def _screened(
    models: RBF, centres: Tensor, low: Tensor, high: Tensor, archive: Archive, rng: Random
) -> Tensor:
    """In each box, the best of some random points: the feasible first, and the known ones last."""
    lattice, (centres, low, high) = archive.lattice, (t.unsqueeze(1) for t in (centres, low, high))
    x = low.lerp(high, rng.uniform(len(low), _CANDIDATES, archive.dim))
    if lattice is not None:
        moves = (high > low) & (rng.uniform(*x.shape) < 0.8)
        x = lattice.jump(centres, (x - centres) * moves)
        x = lattice.snap(rng.uniform(*x.shape)).where(lattice.choice & moves, x)
    scores = models(Features(archive).of(x))
    if archive.simulates_constraints:
        value, g = scores[..., 0], scores[..., 1:]
        violation = (
            g.abs().where(rng.tensor(archive.equalities, torch.bool), g).clamp_min(0).sum(-1)
        )
        scores = value.where(violation == 0, value.max() + (value.abs().max() + 1) * violation)
    if lattice is not None:
        scores = scores.where(squared_distances(x, archive.x).amin(-1) > 1e-12, torch.inf)
    return x.take_along_dim(scores.argmin(1).view(-1, 1, 1), 1)[:, 0]


def _reviewed(state: Basins, archive: Archive) -> tuple[Basins, Tensor]:
    """Adapt the radius to the results that are in. Also gives the sum of the moves that helped."""
    done, values = ~np.isin(state.children, list(archive.pending)), archive.ranks[:, 0]
    parents, children, log_radii = (array[done] for array in state[1:])
    growth = np.log(_GROW) + (log_radii - state.log_radius) / 5
    changes = np.where(values[children] <= values[parents], growth, np.log(_SHRINK))
    radius = min(
        np.exp(state.log_radius + changes.sum() * min(1, 10 / archive.dim)), _WIDEST_RADIUS
    )
    log_radius = float(np.log(radius if radius > _LEAST_RADIUS else _FIRST_RADIUS))

    helped, combined = values[children] < values[parents], archive.x[:0]
    if helped.any():  # moves in different variables often add up
        parent = int(parents[helped][values[children[helped]].argmin()])
        if len(siblings := children[helped & (parents == parent)]) > 1:
            x = archive.x[archive.indices(siblings[values[siblings].argsort()])]
            first_to_move = (
                ((x - archive.x[parent]).abs() > 1e-12).to(x.dtype).argmax(0, keepdim=True)
            )
            combined = x.gather(0, first_to_move)
    return Basins(log_radius, *(array[~done] for array in state[1:])), combined
