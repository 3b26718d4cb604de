"""Mosaic, this library's own method for several objectives. See docs/reference/default.md."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_kernels.radial import squared_distances
from saea_torch._random import Random
from saea_torch.algorithms.mosaic.front import Front, outpost
from saea_torch.algorithms.mosaic.rays import Greedy, random_rays, reaches
from saea_torch.algorithms.mosaic.tiles import AUGMENT, Tiles
from saea_torch.protocol.algorithm import Algorithm, Step
from saea_torch.protocol.archive import Archive

_LEAST_RADIUS, _FIRST_RADIUS, _WIDEST_RADIUS = 0.003, 0.2, 0.4
_GROW, _SHRINK = 1.3, 0.8
_YOUTH = 10  # evaluations per variable, for which the searches keep to the middle of the front
_FOCUS = 0.7  # how far they keep to it at first; spread out, they would all converge slowly
_CORRECTIONS = 3  # of a point that misses an equality
_RAYS = 512  # that measure a candidate's worth
_BY_R2 = 0.5  # of the later batches; the others go by hypervolume

# What fills a batch, with the shares: the best descent or mutant, the search for an end of the
# front or from an outpost, or a leap that no model has judged.
DESCENT, MUTANT, END, OUTPOST, LEAP = range(5)
_SHARES = np.array([0.42, 0.32, 0.05, 0.08, 0.13])

# Simulated constraints cut the space into pieces. Then it leaps sooner, more often and further.
_LIMITED_YOUTH, _LIMITED_SHARES = 5, np.array([0.3, 0.3, 0.05, 0.08, 0.27])
_WIDEST_LEAP = 0.3  # of the variables


class MosaicState(NamedTuple):
    radii: np.ndarray  # (rows,): of the searches that start from each point
    parents: np.ndarray  # of the points that are not yet reviewed
    children: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Mosaic(Algorithm[MosaicState]):
    """Local models along the front propose points, and those that add most to it are evaluated.

    Args:
        searches: How many local models are fitted and searched at once.
        batch: How many points are evaluated after that, unless more workers are free.
    """

    searches: int = 12
    batch: int = 5

    state_type = MosaicState
    several_objectives = True

    def __post_init__(self) -> None:
        self._check_counts(searches=2, batch=1)

    def design_size(self, dim: int, budget: int) -> int:
        return max(4, min(3 * dim // 2 + 10, budget // 3))

    def gains_from_a_gpu(self, dim: int) -> bool:
        return False  # hundreds of small operations an evaluation

    def start(self, archive: Archive, rng: Random) -> MosaicState:
        return MosaicState(np.zeros(0), np.zeros(0, int), np.zeros(0, int))

    def step(self, state: MosaicState, archive: Archive, rng: Random) -> Step[MosaicState]:
        front, count = Front.of(archive), max(self.batch, archive.wanted)
        state = _reviewed(state, front, archive)
        span, shares = (
            (_LIMITED_YOUTH, _LIMITED_SHARES)
            if archive.simulates_constraints
            else (_YOUTH, _SHARES)
        )
        youth = float(np.exp(-((len(archive) / (span * archive.dim)) ** 2)))
        far = outpost(front, archive, rng) if archive.feasible.any() else None
        shares = shares * [1, 1, 1 - youth, far is not None, 1 - youth**4]
        kinds = rng.numpy.choice(len(shares), count, p=shares / shares.sum())

        tiles, parents = _searches(max(self.searches, count), front, far, youth, archive, rng)
        is_outpost = parents == far
        radii = rng.tensor(np.where(is_outpost, _WIDEST_RADIUS, state.radii[parents]))
        mutants = tiles.best_mutants(radii, archive.x[archive.indices(front.rows)], rng)
        descents = tiles.descended(
            mutants if archive.has_choices else tiles.centres, radii, is_outpost, rng
        )
        x = torch.stack([descents, mutants], 1)
        if archive.equalities.any():
            x = tiles.on_the_equalities(x)

        chosen = _chosen(x, kinds[kinds != LEAP], tiles, front, youth, archive, rng)
        leaps = _leaps((kinds == LEAP).sum(), front, archive, rng)
        rows = yield "local models", torch.cat([x.flatten(0, 1)[chosen], leaps])
        born, chosen = torch.stack([rows[: len(chosen)], chosen]).cpu().numpy()
        if archive.equalities.any():
            born = yield from _corrected(born, front, archive, rng)
        return state._replace(
            parents=np.append(state.parents, parents[chosen // 2]),
            children=np.append(state.children, born),
        )


def _corrected(born: np.ndarray, front: Front, archive: Archive, rng: Random) -> Step[np.ndarray]:
    """A point seldom meets an equality at once. A model through it does better, a little aside."""
    born, k = born.copy(), archive.objectives
    for _ in range(_CORRECTIONS):
        missed = np.flatnonzero(archive.usable[born] & ~archive.feasible[born])
        if len(missed) == 0:
            break
        unused = archive.x.new_ones(len(missed), k)
        tiles = Tiles.around(born[missed], unused, unused, front, archive, rng)
        x = tiles.on_the_equalities(tiles.centres.unsqueeze(1))
        values = tiles.outputs(x)[..., :k]
        leads = (values - front.values).amax(2).amin(1).cpu().numpy() > 0
        worthy = np.flatnonzero(leads | ~archive.feasible.any())
        born[missed[worthy]] = (yield "corrections", x[archive.indices(worthy), 0]).cpu().numpy()
    return born


def _reviewed(state: MosaicState, front: Front, archive: Archive) -> MosaicState:
    """A child on the front widens its parent's radius, and any other narrows it. It inherits it."""
    radii = np.pad(state.radii, (0, len(archive) - len(state.radii)), constant_values=_FIRST_RADIUS)
    done = ~np.isin(state.children, list(archive.pending))
    parents, children = state.parents[done], state.children[done]
    succeeded = np.isin(children, front.rows) & (children != parents)
    np.multiply.at(radii, parents, np.where(succeeded, _GROW, _SHRINK))
    radii[children] = radii[parents]
    radii = np.where(radii < _LEAST_RADIUS, _FIRST_RADIUS, radii.clip(max=_WIDEST_RADIUS))
    return MosaicState(radii, state.parents[~done], state.children[~done])


def _searches(
    count: int, front: Front, far: int | None, youth: float, archive: Archive, rng: Random
) -> tuple[Tiles, np.ndarray]:
    """One for each end of the front, `count` on random rays, and one more, with their rows."""
    k, values = archive.objectives, front.values
    rays = torch.cat([values.new_ones(k, k), random_rays(count + 1, k, _FOCUS * youth, rng)])
    # An origin far behind in an objective leaves that objective out.
    origins = torch.cat([10 * (values.new_ones(k).diag() - 1), front.ideal.expand(count + 1, k)])
    ends = (values + AUGMENT * values.sum(1, keepdim=True)).argmax(0)
    leaders = torch.cat([ends, reaches(values - front.ideal, rays[k:]).argmax(0)]).cpu().numpy()
    if not archive.feasible.any():
        leaders = np.minimum(rng.numpy.geometric(0.5, len(rays)), len(values)) - 1
    rows = front.rows[leaders]
    if far is not None:  # it goes for the objective in which it leads most
        known, data = archive.outputs_by_row()
        lead = (front.scaled(data.y[int(known.searchsorted(far)), :k]) - front.ideal).argmax(
            0, keepdim=True
        )
        rows[-1], rays[-1:], origins[-1:] = far, rays[lead], origins[lead]
    return Tiles.around(rows, rays, origins, front, archive, rng), rows


def _chosen(
    x: Tensor,
    kinds: np.ndarray,
    tiles: Tiles,
    front: Front,
    youth: float,
    archive: Archive,
    rng: Random,
) -> Tensor:
    """Of the candidates (b, 2, d), flattened, one of each kind that is asked for."""
    k, y = archive.objectives, tiles.outputs(x)
    is_known = squared_distances(x.flatten(0, 1), archive.x).amin(1) < 1e-10
    costs = tiles.violations(y).sum(-1).flatten().clamp_max(1e3) + 1e6 * is_known
    rays, values = random_rays(_RAYS, k, _FOCUS * youth, rng), y[..., :k].flatten(0, 1)
    if rng.numpy.random() < max(_BY_R2, youth):
        own, record = ((t - front.ideal).clamp_max(0) for t in (values, front.values))
        greedy = Greedy(reaches(own, rays), reaches(record, rays).amax(0), costs, None)
    else:
        greedy = Greedy(reaches(values, rays), reaches(front.values, rays).amax(0), costs, k)
    search, is_mutant = np.divmod(np.arange(len(values)), 2)
    eligible = {
        DESCENT: lambda: search >= 0,
        MUTANT: lambda: is_mutant == 1,
        END: lambda: search == rng.numpy.integers(k),
        OUTPOST: lambda: (search == search[-1]) & (is_mutant == 0),
    }
    picks = [greedy.take(rng.tensor(eligible[kind](), torch.bool)) for kind in np.sort(kinds)[::-1]]
    return torch.cat([archive.indices([]), *picks])


def _leaps(count: int, front: Front, archive: Archive, rng: Random) -> Tensor:
    """Points of the front with one influential variable drawn afresh, to find its other parts."""
    dim = archive.dim
    x, y = (tensor[: 3 * dim + 20] for tensor in archive.outputs())  # these are the most spread out
    y = y[:, : archive.objectives].argsort(0).argsort(0).to(x.dtype)
    x, y = x - x.mean(0), y - y.mean(0)
    lower = torch.linalg.cholesky_ex(x.mT @ x + 0.1 * x.new_ones(dim).diag()).L
    slopes = torch.cholesky_solve(x.mT @ y, lower).square()
    influence = (slopes / slopes.sum(0).clamp_min(1e-100)).amax(1).cpu().numpy()
    odds = influence**2 + 0.1 / dim**2
    redrawn = rng.numpy.choice(dim, (count, 1), p=odds / odds.sum()) == np.arange(dim)
    if archive.simulates_constraints:
        redrawn |= rng.numpy.random((count, dim)) < rng.numpy.uniform(0, _WIDEST_LEAP, (count, 1))
    starts = archive.x[archive.indices(rng.numpy.choice(front.rows, count))]
    return rng.uniform(count, dim).where(rng.tensor(redrawn, torch.bool), starts)
