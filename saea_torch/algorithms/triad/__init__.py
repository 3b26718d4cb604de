"""Triad, this library's own method: rival models and searches on one archive. See docs/triad.md."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.triad import (
    allocation,
    basins,
    constrained,
    improvement,
    noise,
    smoothing,
    start,
    trust_region,
    views,
    wide,
)
from saea_torch.algorithms.triad.allocation import (
    BASINS,
    FEW_VARIABLES,
    PROCESS,
    SMOOTHING,
    TRUST_REGION,
    Turns,
)
from saea_torch.algorithms.triad.basins import Basins
from saea_torch.algorithms.triad.constrained import Constrained
from saea_torch.algorithms.triad.improvement import Improvement
from saea_torch.algorithms.triad.noise import Noise
from saea_torch.algorithms.triad.shared import best_row, block_size, is_plain
from saea_torch.algorithms.triad.smoothing import Smoothing
from saea_torch.algorithms.triad.start import Start
from saea_torch.algorithms.triad.trust_region import TrustRegion
from saea_torch.operators.design import latin_hypercube
from saea_torch.protocol.algorithm import Algorithm, Step
from saea_torch.protocol.archive import Archive

_FIRST_SIGMA, _LEAST_SIGMA = 0.2, 0.04  # of smoothing: in the opening, and around a good design
_BATCH_OPENING = 1.4  # times as long with four workers or more, as samples lose least in batches
_SAMPLED = (
    0.25,
    0.5,
)  # the chance that smoothing gets a turn: in the opening, and while it gains most
_UNDER_EQUALITIES, _MOVING = 0.75, 3e-3  # the chance of the processes, while above this radius
_CLEAR, _SHARP = 0.3, 0.03  # blurs: below one it has the whole opening, below the other it is done
_FIRST_PROBES, _PROBE_STEP = 6, 0.1  # under constraints, beside one for every eight variables
_NEARBY = 0.03  # per variable: how far the fine minimum is taken to be from the coarse one
_ROOM = 2.5  # evaluations per variable, which make steps along the axes worth their cost
_AXIS_STEPS = 0.01, 0.1  # the shortest and the longest
_FIRST_TURN = 2  # evaluations per variable, for a trust region that has stepped along the axes


class TriadState(NamedTuple):
    start: Start
    turns: Turns
    smoothing: Smoothing
    trust_region: TrustRegion
    basins: Basins
    noise: Noise
    improvement: Improvement
    constrained: Constrained


@dataclass(frozen=True, kw_only=True)
class Triad(Algorithm[TriadState]):
    """Gaussian processes, quadratics and RBFs, with the budget shared out by their gains.

    Args:
        opening: Without a good `x0`, the share of a large budget in which smoothing samples the
            whole box. It grows to twice this as the budget falls to 10 evaluations a variable.
        quick: Leave the Gaussian processes out. It then thinks several times faster, and often
            needs more evaluations.
    """

    opening: float = 0.3
    quick: bool = False

    state_type = TriadState

    def __post_init__(self) -> None:
        self._check_shares("opening")
        if not isinstance(self.quick, bool):
            raise TypeError(f"quick must be True or False, got {self.quick!r}")

    def design_size(self, dim: int, budget: int) -> int:
        return 2  # the rest depends on whether there is an x0

    def gains_from_a_gpu(self, dim: int) -> bool:
        return False  # its matrices are small, and it often waits for them

    def start(self, archive: Archive, rng: Random) -> TriadState:
        return TriadState(
            Start(),
            Turns(),
            Smoothing.around(archive.x[0], _FIRST_SIGMA),
            TrustRegion.waiting(archive),
            Basins(),
            Noise(),
            Improvement(views.untuned(archive, len(views.VIEWS))),
            Constrained(views.untuned(archive, 1 + archive.constraints)),
        )

    def step(self, state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
        """Give the next block of evaluations to the search that has lately gained most."""
        before = len(archive)
        while not state.start.done:
            state = yield from self._begin(state, archive, rng)
            if len(archive) > before:
                return state
        turns, gaussian = state.turns, state.smoothing
        if archive.noisy and noise.is_due(state.noise, archive):
            return state._replace(noise=(yield from noise.measured(state.noise, archive)))
        if archive.noisy and not (state.noise.faint and noise.is_faint(state.noise, archive)):
            if state.noise.faint and state.trust_region.radius:
                gaussian = noise.around_the_latest(gaussian, archive)
            gaussian = yield from noise.step(state.noise, gaussian, archive, rng)
            return state._replace(noise=state.noise._replace(faint=False), smoothing=gaussian)
        if start.is_led_by_the_coarse_model(archive) and not state.trust_region.radius:
            return (yield from _near_the_coarse_minimum(state, archive, rng))
        turns = turns.crediting(before, archive)
        if before >= turns.end:
            search = self._next_search(state._replace(turns=turns), archive, rng)
            length = block_size(archive.dim) * (2 if search == TRUST_REGION else 1)
            turns = turns._replace(search=search, end=before + (1 if search >= PROCESS else length))
        if start.should_spread_out(archive, rng):
            yield (
                "design",
                latin_hypercube(max(block_size(archive.dim), archive.wanted), archive.dim, rng),
            )
            return state
        state = yield from _SEARCHES[turns.search](state, archive, rng)
        return state._replace(turns=turns.crediting(before, archive))

    def _next_search(self, state: TriadState, archive: Archive, rng: Random) -> int:
        credit, gaussian, plain = state.turns.credit, state.smoothing, is_plain(archive)
        opens, chance = plain and len(archive) < gaussian.opening, rng.numpy.random()
        if opens and (self.quick or gaussian.blur < _CLEAR or chance < _SAMPLED[0]):
            return SMOOTHING
        gains = allocation.recent_gains(credit, archive)
        shares = allocation.shares(archive, opens, self.quick)
        if not plain and shares[TRUST_REGION] and not state.trust_region.radius:
            return (
                TRUST_REGION  # outputs that are nearly linear are settled as soon as it can start
            )
        is_moving = (
            archive.equalities.any() and state.constrained.radius > _MOVING and not archive.lattice
        )
        if is_moving and shares[PROCESS] and chance < _UNDER_EQUALITIES:
            return PROCESS  # few points are feasible, so the best value hides its gains
        if allocation.should_look_elsewhere(gains, archive):
            return allocation.chosen(
                0 * gains, allocation.ELSEWHERE[int(plain)] * (shares > 0), rng
            )
        if plain:
            gains[SMOOTHING] = 0
            may_go_on = (
                not opens and gaussian.blur > _SHARP and (self.quick or chance < _SAMPLED[1])
            )
            if may_go_on and allocation.smoothing_gain(credit, archive) > gains.max():
                return SMOOTHING
        return allocation.chosen(gains, shares, rng)

    def favourite(self, state: TriadState, archive: Archive) -> Tensor | None:
        if state.noise.faint and is_plain(archive):
            return archive.x[best_row(archive)]
        return noise.favourite(state.smoothing, archive) if state.start.done else None

    def _begin(self, state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
        """Work outward from a good design, or else open with a sample of the box."""
        dim, budget = archive.dim, archive.budget
        if len(state.start.rows) == 0:
            return state._replace(start=(yield from start.first_points(archive, rng)))
        if start.is_waiting(state.start, archive) and (yield from _fills_the_wait(archive, rng)):
            return state
        state = state._replace(start=(verdict := start.judged(state.start, archive)))
        if np.isfinite(verdict.distance):
            gaussian = Smoothing.around(
                archive.x[verdict.centre], max(verdict.distance, _LEAST_SIGMA)
            )
            state = state._replace(smoothing=gaussian)
            if archive.noisy:
                return state
            if archive.constraints and not (self.quick or archive.residuals or archive.lattice):
                yield from _probes(verdict.centre, archive, rng)
                return state
            length = float(np.clip(verdict.distance, *_AXIS_STEPS))
            return (yield from _outward(state, verdict.centre, length, archive, rng))
        if verdict.centre >= 0:  # x0 is poor, so look around before settling near it
            yield "design", latin_hypercube(block_size(dim), dim, rng)
        opening = self.opening * (budget + min(budget, 10 * dim))
        opening *= _BATCH_OPENING if archive.wanted + len(archive.pending) >= 4 else 1
        mean = archive.training(max(dim, 4)).x.mean(0).clamp(0, 1)
        return state._replace(smoothing=Smoothing.around(mean, _FIRST_SIGMA, max(1.0, opening)))


def _fills_the_wait(archive: Archive, rng: Random) -> Step[bool]:
    before = len(archive)
    yield "design", latin_hypercube(archive.wanted, archive.dim, rng)
    return len(archive) > before


def _outward(
    state: TriadState, centre: int, length: float, archive: Archive, rng: Random
) -> Step[TriadState]:
    """Start the trust region at a row, with a step of this length along each axis."""
    region = state.trust_region.at(centre, length * archive.dim**0.5, archive)
    if not start.is_well_known(archive):
        yield "design", region.along_the_axes(length, archive, rng)
    end = len(archive) + _FIRST_TURN * archive.dim * (not archive.has_choices)
    turns = state.turns._replace(search=TRUST_REGION, end=end)
    return state._replace(trust_region=region, turns=turns.crediting(len(archive), archive))


def _near_the_coarse_minimum(state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
    """Steps along the axes, if there is room for them, give the slope that the coarse model lacks."""
    best, near = best_row(archive), _NEARBY
    state = state._replace(
        smoothing=Smoothing.around(archive.x[best], _LEAST_SIGMA),
        improvement=state.improvement._replace(radii=np.array([near, 3 * near])),
        constrained=state.constrained._replace(radius=near, centre=best),
    )
    if _ROOM * archive.dim < archive.budget:
        return (yield from _outward(state, best, near, archive, rng))
    state = state._replace(
        trust_region=state.trust_region.at(best, near * archive.dim**0.5, archive)
    )
    return (yield from _process(True, state, archive, rng))


def _probes(centre: int, archive: Archive, rng: Random) -> Step[None]:
    """A few steps in all the variables at once, which is enough for processes to start on."""
    if not start.is_well_known(archive):
        signs = rng.normal(_FIRST_PROBES + archive.dim // 8, archive.dim).sign()
        yield "design", (archive.x[centre] + _PROBE_STEP * signs).clamp(0, 1)


def _wide(state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
    region, credit, leader = state.trust_region, state.turns.credit, best_row(archive)
    if not is_plain(archive):
        yield from wide.step(region.logarithmic, archive, rng)
        return state
    if leader != region.leader and leader < len(credit) and credit[leader] == SMOOTHING:
        region = TrustRegion.waiting(archive)  # smoothing leads, so it will start from there
    gaussian = yield from smoothing.step(
        state.smoothing, np.flatnonzero(np.isin(credit, (TRUST_REGION, BASINS))), 0, archive, rng
    )
    return state._replace(smoothing=gaussian, trust_region=region)


def _trust_region(state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
    region, gaussian = state.trust_region, state.smoothing
    if not region.radius:  # at the best point, with a radius that its neighbours support
        base = best_row(archive)
        gaps = (archive.x - archive.x[base]).norm(dim=1).sort().values
        region = region.at(base, float(gaps[min(archive.dim // 2 + 1, len(gaps) - 1)]) / 2, archive)
        region = region._replace(hessian=gaussian.hessian) if is_plain(archive) else region
    return state._replace(trust_region=(yield from trust_region.step(region, archive, rng)))


def _basins(state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
    return state._replace(basins=(yield from basins.step(state.basins, archive, rng)))


def _process(few: bool, state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
    if archive.constraints:
        found = yield from constrained.step(state.constrained, archive, rng)
        return state._replace(constrained=found)
    improved = yield from improvement.step(state.improvement, few, archive, rng)
    return state._replace(improvement=improved)


_SEARCHES = {
    SMOOTHING: _wide,
    TRUST_REGION: _trust_region,
    BASINS: _basins,
    PROCESS: partial(_process, False),
    FEW_VARIABLES: partial(_process, True),
}
