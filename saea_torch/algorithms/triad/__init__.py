"""Triad, this library's own method: three searches on one archive. See docs/triad.md."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.triad import basins, noise, smoothing, start, trust_region, wide
from saea_torch.algorithms.triad.allocation import BASINS, TRUST_REGION, WIDE, Turns, next_turn
from saea_torch.algorithms.triad.basins import Basins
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
_AXIS_STEPS = 0.01, 0.1  # the shortest and the longest
_FIRST_TURN = 2  # evaluations per variable, for a trust region that has stepped along the axes
_NO_BOWL, _RACE_AFTER, _RACE_STEP = 0.5, 0.4, 0.02  # flatness, share of the opening, axis step
_PLATEAU_DESIGN, _PLATEAU_TURN = 0.1, 0.25  # shares of the budget: spread out, and for the basins


class TriadState(NamedTuple):
    start: Start
    turns: Turns
    smoothing: Smoothing
    trust_region: TrustRegion
    basins: Basins
    noise: Noise


@dataclass(frozen=True, kw_only=True)
class Triad(Algorithm[TriadState]):
    """Smoothing, a trust region and several basins, with the budget shared out by their gains.

    Args:
        opening: Without a good `x0`, the share of a large budget that goes to smoothing first. It
            grows to twice this as the budget falls to 10 evaluations a variable.
    """

    opening: float = 0.3

    state_type = TriadState

    def __post_init__(self) -> None:
        self._check_shares("opening")

    def design_size(self, dim: int, budget: int) -> int:
        return 2  # the rest depends on whether there is an x0

    def gains_from_a_gpu(self, dim: int) -> bool:
        return False  # its matrices are small, and it often waits for them

    def start(self, archive: Archive, rng: Random) -> TriadState:
        gaussian, region = (
            Smoothing.around(archive.x[0], _FIRST_SIGMA),
            TrustRegion.waiting(archive),
        )
        return TriadState(Start(), Turns(), gaussian, region, Basins(), Noise())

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
        turns = turns.crediting(before, archive)
        if turns.race > 0 and before >= turns.end:
            turns = turns.after_the_race(archive)
        if turns.end or before >= gaussian.opening:
            if before >= turns.end:
                turns = next_turn(turns, gaussian.blur, state.trust_region.radius > 0, archive, rng)
        elif (
            gaussian.flat > _NO_BOWL and before > _RACE_AFTER * gaussian.opening and not turns.race
        ):
            state = state._replace(turns=turns._replace(race=before))
            return (yield from _outward(state, best_row(archive), _RACE_STEP, archive, rng))
        state = yield from _SEARCHES[turns.search](state, archive, rng)
        return state._replace(turns=turns.crediting(before, archive))

    def favourite(self, state: TriadState, archive: Archive) -> Tensor | None:
        if state.noise.faint and is_plain(archive):
            return archive.x[best_row(archive)]
        return noise.favourite(state.smoothing, archive) if state.start.done else None

    def _begin(self, state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
        """Work outward from a good design, spread out on a plateau, or else open with smoothing."""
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
            state, length = (
                state._replace(smoothing=gaussian),
                np.clip(verdict.distance, *_AXIS_STEPS),
            )
            return (
                state
                if archive.noisy
                else (yield from _outward(state, verdict.centre, float(length), archive, rng))
            )
        if verdict.centre >= 0:  # x0 is poor, so look around before settling near it
            yield "design", latin_hypercube(block_size(dim), dim, rng)
        opening = self.opening * (budget + min(budget, 10 * dim))
        opening *= _BATCH_OPENING if archive.wanted + len(archive.pending) >= 4 else 1
        if start.is_on_a_plateau(archive) and not archive.noisy:
            yield "design", latin_hypercube(1 + int(_PLATEAU_DESIGN * budget), dim, rng)
            turns = Turns(
                search=BASINS, end=len(archive) + int(_PLATEAU_TURN * budget), rugged=True
            )
            state, opening = state._replace(turns=turns.crediting(len(archive), archive)), 0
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
    region, before = state.trust_region.at(centre, length * archive.dim**0.5, archive), len(archive)
    if state.turns.race or not start.is_well_known(archive):
        yield "design", region.along_the_axes(length, archive, rng)
    end = len(archive) + _FIRST_TURN * archive.dim * (not archive.has_choices)
    turns = state.turns._replace(search=TRUST_REGION, end=end)
    return state._replace(
        trust_region=region, turns=turns.crediting(before if turns.race else len(archive), archive)
    )


def _wide(state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
    region, credit, leader = state.trust_region, state.turns.credit, best_row(archive)
    if not is_plain(archive):
        yield from wide.step(region.logarithmic, archive, rng)
        return state
    if leader != region.leader and leader < len(credit) and credit[leader] == WIDE:
        region = TrustRegion.waiting(archive)  # smoothing leads, so it will start from there
    gaussian = yield from smoothing.step(
        state.smoothing, np.flatnonzero(credit > WIDE), 0, archive, rng
    )
    return state._replace(smoothing=gaussian, trust_region=region)


def _trust_region(state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
    region, gaussian = state.trust_region, state.smoothing
    if not region.radius:  # at the best recent sample, with half the radius of the Gaussian
        recent = np.flatnonzero(state.turns.credit == WIDE)[-2 * archive.dim :]
        base = int(recent[archive.ranks[recent, 0].argmin()]) if len(recent) else best_row(archive)
        region = region.at(base, gaussian.sigma * archive.dim**0.5 / 2, archive)
        region = region._replace(hessian=gaussian.hessian)
    return state._replace(trust_region=(yield from trust_region.step(region, archive, rng)))


def _basins(state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
    return state._replace(basins=(yield from basins.step(state.basins, archive, rng)))


_SEARCHES = {WIDE: _wide, TRUST_REGION: _trust_region, BASINS: _basins}
