"""Mosaic, this library's own method for several objectives. See docs/reference/default.md."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch._device import CACHE_BYTES
from saea_torch._random import Random
from saea_torch.algorithms.mosaic.front import TRADE_OFF, Front, Greedy, random_rays, reaches
from saea_torch.algorithms.mosaic.models import neighbourhood_size, ridge_regression
from saea_torch.algorithms.mosaic.searches import CORRECTIONS, RaySearches
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.models.local_model import Kernel, LocalModel, training_rows
from saea_torch.algorithms.portfolio.success_rule import SPREAD, WIDEST, SuccessRule, Trials
from saea_torch.algorithms.protocol.algorithm import Algorithm, Step
from saea_torch.algorithms.protocol.archive import Archive

_RULE = SuccessRule(rate=0.45)  # a success is a child on the front
_CENTRE_BIAS = 0.7  # of the rays at first; spread out, the searches would all converge slowly
_ANNEALING = 10  # evaluations per variable, over which that bias fades
_WIDEST_RESET = 0.3  # share of the variables, under constraints
_RAYS = 512  # over which a candidate's gain is averaged

# The moves that fill a batch, and their shares: the best of all candidates; the best mutant; one
# for an end of the front; the descent from an infeasible point; a mutation that no model judges.
BEST, MUTANT, END, INFEASIBLE_START, RANDOM_RESET = range(5)
_SHARES = np.array([0.42, 0.32, 0.05, 0.08, 0.13])


class _Starts(NamedTuple):
    """Of b searches: one for each of the k ends of the front, and then those on random rays."""

    rows: np.ndarray  # (b,)
    is_infeasible_start: np.ndarray  # (b,)
    rays: Tensor  # (b, k)
    origins: Tensor  # (b, k)


class MosaicState(NamedTuple):
    kernel: Kernel = Kernel.usual(0)  # of the local search's model, for formulas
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
        return max(2, min(2 * (dim + 1), budget // 3))

    def gains_from_a_gpu(self, dim: int) -> bool:
        return False  # hundreds of small operations an evaluation

    def start(self, archive: Archive, rng: Random) -> MosaicState:
        return MosaicState()

    def step(self, state: MosaicState, archive: Archive, rng: Random) -> Step[MosaicState]:
        front = Front.of(archive)
        count = max(self.batch, archive.wanted)
        state = _adapt_radii(state, front, archive)
        infeasible = front.infeasible_start(archive, rng)
        if archive.composite is not None and not archive.noisy and rng.numpy.integers(2):
            return (yield from _formula_step(state, front, count, archive, rng))

        # Simulated constraints cut the space into pieces, so it explores sooner and more often.
        anneal_rate = 2 if archive.constraints else 1
        early = float(np.exp(-((anneal_rate * len(archive) / (_ANNEALING * archive.dim)) ** 2)))
        shares = _SHARES * [1, 1, 1 - early, 1, anneal_rate * (1 - early**4)]
        if infeasible is None:
            shares[INFEASIBLE_START] = 0
        moves = rng.numpy.choice(len(shares), count, p=shares / shares.sum())
        is_reset = moves == RANDOM_RESET

        starts = _draw_starts(max(self.searches, count), front, infeasible, early, archive, rng)
        radii = np.where(starts.is_infeasible_start, WIDEST, state.radii[starts.rows])
        x, values, violations = _search(starts, radii, front, archive, rng)
        costs = violations.clamp_max(1e5) + 1e6 * Encoding(archive).is_known(x)
        chosen = _choose(values, costs, moves[~is_reset], front, early, rng)
        resets = _random_resets(is_reset.sum(), front, archive, rng)
        rows = yield "local models", torch.cat([x[archive.indices(chosen)], resets])
        children = rows[: len(chosen)].cpu().numpy()
        if archive.equalities.any():
            children = yield from _correct_equalities(children, front, archive, rng)
        return state._replace(trials=state.trials.plus(children, starts.rows[chosen // 2]))


def _formula_step(
    state: MosaicState, front: Front, count: int, archive: Archive, rng: Random
) -> Step[MosaicState]:
    """From one point of the front, along rays near its own, as far as the outputs' models go."""
    k, draw = archive.objectives, rng.numpy
    row = int(front.rows[draw.integers(len(front.rows))])
    if row not in (rows := training_rows(archive)):
        return state
    extent = front.extent.cpu().numpy()
    rays = draw.dirichlet(np.ones(k), count) + TRADE_OFF
    slack = draw.exponential(state.radii[row], (count, k)) * (rays < 1 / k)
    scalarisation = archive.raw[row, :k] + slack * extent, rays * extent
    radii = state.radii[row] / 2 * archive.dim**0.5 * draw.lognormal(0, SPREAD, count)
    kernel = state.kernel if state.kernel.metric.size else Kernel.usual(archive.dim)
    centre = archive.x[row].cpu().numpy()
    model = LocalModel(archive, kernel, centre, radii.mean(), rows, row=row, avoids_failures=True)
    result = yield from model.solve(radii, scalarisation=scalarisation)
    children = (yield "formulas", model.points(result.steps)).cpu().numpy()
    return state._replace(trials=state.trials.plus(children, row), kernel=model.next_kernel(result))


def _correct_equalities(
    rows: np.ndarray, front: Front, archive: Archive, rng: Random
) -> Step[np.ndarray]:
    """A point seldom meets an equality at once. A model through it does better, a little aside."""
    rows, k = rows.copy(), archive.objectives
    for _ in range(CORRECTIONS):
        missed = np.flatnonzero(archive.usable[rows] & ~archive.feasible[rows])
        if len(missed) == 0:
            break
        corrected, is_new = [], []
        for chunk in _chunks(rows[missed], archive):
            unused = archive.x.new_ones(len(chunk), k)
            searches = RaySearches.around(rows[missed[chunk]], unused, unused, front, archive, rng)
            x = searches.project_on_equalities(searches.centres.unsqueeze(1))
            corrected.append(x[:, 0])
            is_new.append(front.is_extended_by(searches.outputs(x)[:, 0, :k]))
        worthy = np.flatnonzero(torch.cat(is_new).cpu().numpy() | ~archive.feasible.any())
        answer = yield "corrections", torch.cat(corrected)[archive.indices(worthy)]
        rows[missed[worthy]] = answer.cpu().numpy()
    return rows


def _adapt_radii(state: MosaicState, front: Front, archive: Archive) -> MosaicState:
    """A child on the front widens its parent's radius, and any other narrows it. It inherits it."""
    radii = _RULE.bounded(np.pad(state.radii, (0, len(archive) - len(state.radii))))
    finished, pending = state.trials.split(archive)
    succeeded = np.isin(finished.rows, front.rows) & (finished.rows != finished.parents)
    np.multiply.at(radii, finished.parents, _RULE.factors(succeeded, 1))
    radii[finished.rows] = radii[finished.parents]
    return state._replace(radii=_RULE.bounded(radii), trials=pending)


def _draw_starts(
    count: int, front: Front, infeasible: int | None, early: float, archive: Archive, rng: Random
) -> _Starts:
    """One for each end of the front, `count` on random rays, and one that may be infeasible."""
    k, values = archive.objectives, front.values
    drawn = random_rays(count + 1, k, _CENTRE_BIAS * early, rng)
    rays = torch.cat([values.new_ones(k, k), drawn])
    # A ray from far behind in an objective leaves that objective out.
    behind = (values.new_ones(k).diag() - 1) / TRADE_OFF
    origins = torch.cat([behind, front.ideal.expand(count + 1, k)])
    ends = (values + TRADE_OFF * values.sum(1, keepdim=True)).argmax(0)
    leaders = torch.cat([ends, reaches(values - front.ideal, drawn).argmax(0)]).cpu().numpy()
    if not archive.feasible.any():
        leaders = np.minimum(rng.numpy.geometric(1 / 2, len(rays)), len(values)) - 1
    rows = front.rows[leaders]
    order = np.arange(len(rows))
    order[k:-1] = k + rows[k:-1].argsort(kind="stable")  # so that a chunk has few models to fit
    rows, rays = rows[order], rays[archive.indices(order)]
    if infeasible is not None:  # it goes for the objective in which it leads most
        lead = (front.scaled(archive.outputs_at([infeasible])[:, :k]) - front.ideal).argmax(1)
        rows[-1], rays[-1:], origins[-1:] = infeasible, rays[lead], origins[lead]
    return _Starts(rows, rows == infeasible, rays, origins)


def _chunks(rows: np.ndarray, archive: Archive) -> list[np.ndarray]:
    """The places of the searches from these rows, in as few groups as the memory allows."""
    points = min(neighbourhood_size(archive.dim), len(archive))
    features = len(Encoding(archive).owners)
    count = math.ceil(len(rows) * points * (points + features) * archive.x.itemsize / CACHE_BYTES)
    return np.array_split(np.arange(len(rows)), min(count, len(rows)))


def _search(
    starts: _Starts, radii: np.ndarray, front: Front, archive: Archive, rng: Random
) -> list[Tensor]:
    """Candidates (2b, d), with their predicted scaled objectives (2b, k) and violations (2b,).

    Each search gives two: its descent, and then its best mutant.
    """
    on_the_front = archive.x[archive.indices(front.rows)]
    found = []
    for chunk in _chunks(starts.rows, archive):
        own = slice(chunk[0], chunk[-1] + 1)
        rows, rays, origins = starts.rows[own], starts.rays[own], starts.origins[own]
        searches = RaySearches.around(rows, rays, origins, front, archive, rng)
        reach = rng.tensor(radii[own])
        mutants = searches.best_mutants(reach, on_the_front, rng)
        first = mutants if archive.has_choices else searches.centres
        minima = searches.descend(first, reach, starts.is_infeasible_start[own], rng)
        x = torch.stack([minima, mutants], 1)
        if archive.equalities.any():
            x = searches.project_on_equalities(x)
        y = searches.outputs(x)
        found.append((x, y[..., : archive.objectives], searches.violations(y).sum(-1)))
    return [torch.cat(parts).flatten(0, 1) for parts in zip(*found, strict=True)]


def _choose(
    values: Tensor, costs: Tensor, moves: np.ndarray, front: Front, early: float, rng: Random
) -> np.ndarray:
    """A candidate for each move, as its place among all 2b."""
    k = values.shape[1]
    rays = random_rays(_RAYS, k, _CENTRE_BIAS * early, rng)
    if rng.numpy.random() < max(1 / 2, early):  # by R2, and otherwise by hypervolume
        own, known = ((t - front.ideal).clamp_max(0) for t in (values, front.values))
        greedy = Greedy(reaches(own, rays), reaches(known, rays).amax(0), costs, None)
    else:
        greedy = Greedy(reaches(values, rays), reaches(front.values, rays).amax(0), costs, k)
    search, is_mutant = np.divmod(np.arange(len(values)), 2)

    def eligible(move: int) -> np.ndarray:
        if move == MUTANT:
            return is_mutant == 1
        if move == END:
            return search == rng.numpy.integers(k)
        if move == INFEASIBLE_START:
            return (search == search[-1]) & (is_mutant == 0)
        return search >= 0

    return np.array([greedy.take(eligible(move)) for move in np.sort(moves)[::-1]], int)


def _random_resets(count: int, front: Front, archive: Archive, rng: Random) -> Tensor:
    """Points of the front with one influential variable drawn afresh, to find its other parts."""
    dim, draw = archive.dim, rng.numpy
    x, y = (part[: _ANNEALING * dim // 2] for part in archive.outputs())  # the most spread out
    ranks = y[:, : archive.objectives].argsort(0).argsort(0).to(x.dtype)
    slopes = ridge_regression((x - x.mean(0))[None], ranks[None], x.var(0) + 1e-9)[0].square()
    influence = (slopes / slopes.sum(0).clamp_min(1e-100)).amax(1).cpu().numpy()
    weights = influence**2 + 1 / (2 * dim) ** 2
    redrawn = draw.choice(dim, (count, 1), p=weights / weights.sum()) == np.arange(dim)
    if archive.constraints:
        redrawn |= draw.random((count, dim)) < draw.uniform(0, _WIDEST_RESET, (count, 1))
    parents = archive.x[archive.indices(draw.choice(front.rows, count))]
    return rng.uniform(count, dim).where(rng.tensor(redrawn, torch.bool), parents)
