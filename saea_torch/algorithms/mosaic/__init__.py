"""Mosaic, this library's own method for several objectives. See docs/reference/default.md."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.mosaic.front import TRADE, Front, outpost
from saea_torch.algorithms.mosaic.rays import Greedy, random_rays, reaches
from saea_torch.algorithms.mosaic.tiles import Tiles
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.models.neighbourhood import (
    Kernel,
    LocalModel,
    Neighbourhood,
    teaching_rows,
)
from saea_torch.algorithms.portfolio.regions import SPREAD, SuccessRule, Trials
from saea_torch.algorithms.protocol.algorithm import Algorithm, Step
from saea_torch.algorithms.protocol.archive import Archive

_RULE = SuccessRule(rate=0.45)  # a success is a child on the front
_DESIGN = 1.5  # points per variable
_YOUTH = 10  # evaluations per variable, for which the searches keep to the middle of the front
_FOCUS = 0.7  # how far they keep to it at first; spread out, they would all converge slowly
_CORRECTIONS = 3  # of a point that misses an equality
_RAYS = 512  # that measure a candidate's worth
_BEHIND = 10  # a ray from this far behind in an objective leaves that objective out
_WIDEST_LEAP = 0.3  # of the variables

# What fills a batch, with the shares: the best descent or mutant, the search for an end of the
# front or from an outpost, or a leap that no model has judged.
DESCENT, MUTANT, END, OUTPOST, LEAP = range(5)
_SHARES = np.array([0.42, 0.32, 0.05, 0.08, 0.13])


class MosaicState(NamedTuple):
    kernel: Kernel  # of the local search's model, for formulas
    radii: np.ndarray = np.zeros(0)  # (rows,): of the searches that start from each point
    trials: Trials = Trials()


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
        return max(2, min(int(_DESIGN * dim) + _YOUTH, budget // 3))

    def gains_from_a_gpu(self, dim: int) -> bool:
        return False  # hundreds of small operations an evaluation

    def start(self, archive: Archive, rng: Random) -> MosaicState:
        return MosaicState(Kernel.usual(0))

    def step(self, state: MosaicState, archive: Archive, rng: Random) -> Step[MosaicState]:
        front, count = Front.of(archive), max(self.batch, archive.wanted)
        state, far = _reviewed(state, front, archive), outpost(front, archive, rng)
        if archive.composite is not None and not archive.noisy and rng.numpy.integers(2):
            return (yield from _through_formulas(state, front, count, archive, rng))
        # Simulated constraints cut the space into pieces. Then it leaps sooner and more often.
        haste = 2 if archive.constraints else 1
        youth = float(np.exp(-((haste * len(archive) / (_YOUTH * archive.dim)) ** 2)))
        shares = _SHARES * [1, 1, 1 - youth, far is not None, haste * (1 - youth**4)]
        kinds = rng.numpy.choice(len(shares), count, p=shares / shares.sum())

        tiles, parents = _searches(max(self.searches, count), front, far, youth, archive, rng)
        is_outpost = parents == far
        radii = rng.tensor(np.where(is_outpost, _RULE.widest, state.radii[parents]))
        mutants = tiles.best_mutants(radii, archive.x[archive.indices(front.rows)], rng)
        starts = mutants if archive.has_choices else tiles.centres
        x = torch.stack([tiles.descended(starts, radii, is_outpost, rng), mutants], 1)
        if archive.equalities.any():
            x = tiles.on_the_equalities(x)

        chosen = _chosen(x, kinds[kinds != LEAP], tiles, front, youth, rng)
        leaps = _leaps((kinds == LEAP).sum(), front, archive, rng)
        rows = yield "local models", torch.cat([x.flatten(0, 1)[chosen], leaps])
        born, chosen = torch.stack([rows[: len(chosen)], chosen]).cpu().numpy()
        if archive.equalities.any():
            born = yield from _corrected(born, front, archive, rng)
        return state._replace(trials=state.trials.and_also(born, parents[chosen // 2]))


def _through_formulas(
    state: MosaicState, front: Front, count: int, archive: Archive, rng: Random
) -> Step[MosaicState]:
    """From one point of the front, along rays near its own, as far as the figures' models go."""
    place = int(rng.numpy.integers(len(front.rows)))
    row, k = int(front.rows[place]), archive.objectives
    if row not in teaching_rows(archive):
        return state
    rays, extent = rng.numpy.dirichlet(np.ones(k), count) + TRADE, front.extent.cpu().numpy()
    slack = rng.numpy.exponential(state.radii[row], (count, k)) * (rays < 1 / k)
    scalarisation = archive.raw[row, :k] + slack * extent, rays * extent
    radii = state.radii[row] / 2 * archive.dim**0.5 * rng.numpy.lognormal(0, SPREAD, count)
    kernel = state.kernel if state.kernel.metric.size else Kernel.usual(archive.dim)
    centre = archive.x[row].cpu().numpy()
    local = Neighbourhood(LocalModel(), kernel, archive, centre, radii.mean(), row)
    local.keep_from_failures()
    local.keep_the_rules()
    found = yield from local.solved(radii, scalarisation=scalarisation)
    born = (yield "formulas", rng.tensor(local.points(found.steps))).cpu().numpy()
    return state._replace(trials=state.trials.and_also(born, row), kernel=local.learnt())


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
    radii = np.pad(state.radii, (0, len(archive) - len(state.radii)))
    radii, (done, waiting) = _RULE.restarted(radii), state.trials.reviewed(archive)
    succeeded = np.isin(done.rows, front.rows) & (done.rows != done.parents)
    np.multiply.at(radii, done.parents, _RULE.factors(succeeded, 1))
    radii[done.rows] = radii[done.parents]
    return state._replace(radii=_RULE.restarted(radii), trials=waiting)


def _searches(
    count: int, front: Front, far: int | None, youth: float, archive: Archive, rng: Random
) -> tuple[Tiles, np.ndarray]:
    """One for each end of the front, `count` on random rays, and one more, with their rows."""
    k, values = archive.objectives, front.values
    rays = torch.cat([values.new_ones(k, k), random_rays(count + 1, k, _FOCUS * youth, rng)])
    behind = _BEHIND * (values.new_ones(k).diag() - 1)
    origins = torch.cat([behind, front.ideal.expand(count + 1, k)])
    ends = (values + TRADE * values.sum(1, keepdim=True)).argmax(0)
    leaders = torch.cat([ends, reaches(values - front.ideal, rays[k:]).argmax(0)]).cpu().numpy()
    if not archive.feasible.any():
        leaders = np.minimum(rng.numpy.geometric(1 / 2, len(rays)), len(values)) - 1
    rows = front.rows[leaders]
    if far is not None:  # it goes for the objective in which it leads most
        lead = (front.scaled(archive.outputs_at([far])[:, :k]) - front.ideal).argmax(1)
        rows[-1], rays[-1:], origins[-1:] = far, rays[lead], origins[lead]
    return Tiles.around(rows, rays, origins, front, archive, rng), rows


def _chosen(
    x: Tensor, kinds: np.ndarray, tiles: Tiles, front: Front, youth: float, rng: Random
) -> Tensor:
    """Of the candidates (b, 2, d), flattened, one of each kind that is asked for."""
    archive, y, k = tiles.encoding.archive, tiles.outputs(x), len(front.extent)
    is_known = Encoding(archive).is_known(x.flatten(0, 1))
    costs = tiles.violations(y).sum(-1).flatten().clamp_max(1e5) + 1e6 * is_known
    rays, values = random_rays(_RAYS, k, _FOCUS * youth, rng), y[..., :k].flatten(0, 1)
    if rng.numpy.random() < max(1 / 2, youth):  # by R2, and otherwise by hypervolume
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
    dim, draw = archive.dim, rng.numpy
    x, y = (tensor[: _YOUTH * dim // 2] for tensor in archive.outputs())  # the most spread out
    y = y[:, : archive.objectives].argsort(0).argsort(0).to(x.dtype)
    x, y = x - x.mean(0), y - y.mean(0)
    lower = torch.linalg.cholesky_ex(x.mT @ x + x.var(0).add(1e-9).diag()).L
    slopes = torch.cholesky_solve(x.mT @ y, lower).square()
    influence = (slopes / slopes.sum(0).clamp_min(1e-100)).amax(1).cpu().numpy()
    odds = influence**2 + 1 / (2 * dim) ** 2
    redrawn = draw.choice(dim, (count, 1), p=odds / odds.sum()) == np.arange(dim)
    if archive.constraints:
        redrawn |= draw.random((count, dim)) < draw.uniform(0, _WIDEST_LEAP, (count, 1))
    starts = archive.x[archive.indices(draw.choice(front.rows, count))]
    return rng.uniform(count, dim).where(rng.tensor(redrawn, torch.bool), starts)
