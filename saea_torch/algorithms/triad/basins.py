"""Triad's third search: several local searches at once, on RBFs that are fitted in one batch.

Each moves some of its variables at a time, or toward another search's point. That suits functions
with plateaus, steps or many basins, where parts of a design can be improved apart.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_kernels.radial import squared_distances
from saea_torch._random import Random
from saea_torch.algorithms.features import Features
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive
from saea_torch.search import swarm
from saea_torch.search.local import nearest
from saea_torch.surrogates import RBF

SOURCE = "basins"

_SEARCHES = 8
_APART = 0.15  # the distance between them at the start, per variable; it falls to 0 with the budget
_GREED = 1.0, 3.0  # a search's chance goes as rank^-this, at the start and at the end
_FIRST_RADIUS = 0.2
_RADII = 0.005, 0.5
_GROW, _SHRINK = 1.3, 0.96
_SPREAD = 0.6
_KINDS = 0.6, 0.2, 0.2
_LEAP = 0.15
_BLOCKS = 0.5
_FEWEST = 1.0
_MOST = 20
_SWARM = 12, 4
_CANDIDATES = 60
_POINTS = 5, 100, 300
_SCREEN = False
_COUNT = 5


class Basins(NamedTuple):
    log_radius: float = float(np.log(_FIRST_RADIUS))
    parents: np.ndarray = np.zeros(0, int)  # of the points that are not yet reviewed
    children: np.ndarray = np.zeros(0, int)
    sizes: np.ndarray = np.zeros(0)


def step(state: Basins, archive: Archive, rng: Random) -> Step[Basins]:
    state, combined = _reviewed(state, archive)
    rows, dim, draw = _centres(archive), archive.dim, rng.numpy
    count = max(2, dim // _COUNT, archive.wanted - len(combined))
    odds = np.arange(1.0, len(rows) + 1) ** -np.interp(len(archive), [0, archive.budget], _GREED)
    turns = draw.choice(len(rows), count, p=odds / odds.sum())
    centres = archive.x[rng.tensor(rows[turns], torch.int64)]

    moves = _subsets(count, dim, draw)
    sizes = state.log_radius + draw.normal(0, _SPREAD, count)
    kinds = draw.choice(3, count, p=_KINDS)
    crossing = (kinds == 1) & (len(rows) > 1)
    reach = np.exp(sizes) * np.where(crossing, 0.3, 1)
    reach = rng.tensor(moves * np.where(kinds == 2, 1, reach)[:, None])
    mates = archive.x[rng.tensor(rows[(turns + draw.integers(1, max(2, len(rows)), count)) % len(rows)], torch.int64)]
    middles = mates.where(rng.tensor(moves & crossing[:, None], torch.bool), centres)
    # A leap must leave the basin, so it goes to a random place and is only adjusted there.
    leaping = rng.tensor(moves & (kinds == 2)[:, None], torch.bool)
    middles, reach = rng.uniform(count, dim).where(leaping, middles), reach.where(~leaping, _LEAP)
    low, high = middles - reach, middles + reach
    crossing |= kinds == 2

    points = _minima(rows, turns, centres, low.clamp(0, 1), high.clamp(0, 1), archive, rng)
    born = (yield SOURCE, torch.cat([points, combined]))[:count].cpu().numpy()
    news = (rows[turns][~crossing], born[~crossing], sizes[~crossing])
    return Basins(state.log_radius, *map(np.append, state[1:], news))


def _subsets(count: int, dim: int, draw: np.random.Generator) -> np.ndarray:
    """Which variables move (count, d). Often they are neighbours, as related ones tend to be."""
    sizes = np.exp(draw.uniform(0, np.log(min(_MOST, dim)), (count, 1))).round()
    in_a_row = (np.arange(dim) - draw.integers(dim, size=(count, 1))) % dim
    at_random = draw.random((count, dim)).argsort(1)
    return np.where(draw.random((count, 1)) < _BLOCKS, in_a_row, at_random) < sizes


def _centres(archive: Archive) -> np.ndarray:
    """The best points that lie apart from each other, best first."""
    rows = np.flatnonzero(archive.usable)
    rows = rows[archive.ranks[rows, 0].argsort(kind="stable")][:300]
    z = Features(archive).of(archive.x[torch.as_tensor(rows, device=archive.device)])
    apart = _APART * max(0.02, 1 - len(archive) / archive.budget) * archive.dim**0.5
    near, free, kept = (squared_distances(z, z) < apart**2).cpu().numpy(), np.ones(len(rows), bool), []
    while free.any() and len(kept) < _SEARCHES:
        kept.append(free.argmax())
        free &= ~near[kept[-1]]
    return rows[kept]


def _minima(
    rows: np.ndarray, turns: np.ndarray, centres: Tensor, low: Tensor, high: Tensor, archive: Archive, rng: Random
) -> Tensor:
    dim, lattice, features = archive.dim, archive.lattice, Features(archive)
    data = archive.outputs() if archive.simulates_constraints else archive.training()
    z, size = features.of(data.x), min(max(_POINTS[0] * dim, _POINTS[1]), max(_POINTS[2], dim + 100))
    owners, slots = np.unique(turns, return_inverse=True)
    near = nearest(features.of(archive.x[rng.tensor(rows[owners], torch.int64)]), z, size)
    y = data.y[near]
    if not archive.simulates_constraints:  # the worst values would swamp the detail among the best
        y = y.minimum(y.quantile(0.5, 1, keepdim=True).maximum(y.amin(1, keepdim=True).lerp(y.amax(1, keepdim=True), 1e-6)))
    models = RBF().fit(z[near], y).take(rng.tensor(slots, torch.int64))
    if lattice is None and not archive.simulates_constraints and not _SCREEN:
        return swarm(models, low, high, size=_SWARM[0], iterations=_SWARM[1], seed=rng.seeds(len(low))).x

    centres = centres.unsqueeze(1)
    x = low.unsqueeze(1).lerp(high.unsqueeze(1), rng.uniform(len(low), _CANDIDATES, dim))
    if lattice is not None:
        moves = (high > low).unsqueeze(1) & (rng.uniform(*x.shape) < 0.8)
        x = lattice.jump(centres, (x - centres) * moves)
        x = lattice.snap(rng.uniform(*x.shape)).where(lattice.choice & moves, x)
    scores = models(features.of(x))
    if archive.simulates_constraints:
        g = scores[..., 1:]
        value, violation = scores[..., 0], g.abs().where(rng.tensor(archive.equalities, torch.bool), g).clamp_min(0).sum(-1)
        scores = value.where(violation == 0, value.max() + (value.abs().max() + 1) * violation)
    if lattice is not None:
        scores = scores.where(squared_distances(x, archive.x).amin(-1) > 1e-12, torch.inf)
    return x.take_along_dim(scores.argmin(1).view(-1, 1, 1), 1)[:, 0]


def _reviewed(state: Basins, archive: Archive) -> tuple[Basins, Tensor]:
    """Adapt the radius to the results that are in, and add up the moves that helped the best."""
    done, values = ~np.isin(state.children, list(archive.pending)), archive.ranks[:, 0]
    parents, children, sizes = (array[done] for array in state[1:])
    helped, same = values[children] < values[parents], values[children] == values[parents]
    change = np.where(helped | same, np.log(_GROW) + (sizes - state.log_radius) * 0.2, np.log(_SHRINK)).sum()
    log_radius = state.log_radius + change * min(1, 10 / archive.dim)
    log_radius = np.log(_FIRST_RADIUS) if log_radius < np.log(_RADII[0]) else min(log_radius, np.log(_RADII[1]))
    combined = archive.x[:0]
    if helped.any():  # moves in different variables often add up
        parent = parents[helped][values[children[helped]].argmin()]
        if len(siblings := children[helped & (parents == parent)]) > 1:
            siblings = siblings[values[siblings].argsort()]
            x, origin = archive.x[torch.as_tensor(siblings, device=archive.device)], archive.x[int(parent)]
            combined = x.gather(0, ((x - origin).abs() > 1e-12).to(x.dtype).argmax(0, keepdim=True))
    return Basins(float(log_radius), *(array[~done] for array in state[1:])), combined
