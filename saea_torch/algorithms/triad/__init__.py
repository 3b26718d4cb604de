"""Triad, this library's own method: three searches on one archive. See docs/triad.md."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.triad import basins, smoothing, start, trust_region, wide
from saea_torch.algorithms.triad.allocation import BASINS, TRUST_REGION, WIDE, Turns, next_turn
from saea_torch.algorithms.triad.basins import Basins
from saea_torch.algorithms.triad.sizes import block_size
from saea_torch.algorithms.triad.smoothing import Smoothing
from saea_torch.algorithms.triad.start import Start
from saea_torch.algorithms.triad.trust_region import TrustRegion, best_row, is_plain
from saea_torch.operators.design import latin_hypercube
from saea_torch.protocol.algorithm import Algorithm, Step
from saea_torch.protocol.archive import Archive

_FIRST_SIGMA = 0.2
_FIRST_TURN = 2  # evaluations for each variable, for a trust region that starts from a design
_NO_BOWL = 0.5
_VERDICT = 0.4
_FINE = 0.02
_O = 1
_WIDER = 0.4


class TriadState(NamedTuple):
    start: Start
    turns: Turns
    smoothing: Smoothing
    trust_region: TrustRegion
    basins: Basins


@dataclass(frozen=True, kw_only=True)
class Triad(Algorithm[TriadState]):
    """A smoothing opening, and then blocks of evaluations for whichever search has gained most.

    Args:
        opening: The share of a large budget that goes to smoothing before the others start. It
            grows to twice this as the budget falls to 10 evaluations a variable.
    """

    opening: float = 0.3

    state_type = TriadState

    def __post_init__(self) -> None:
        self._check_shares("opening")

    def design_size(self, dim: int, budget: int) -> int:
        return 2  # the rest depends on whether there is an x0

    def start(self, archive: Archive, rng: Random) -> TriadState:
        gaussian = Smoothing.around(archive.x[0], _FIRST_SIGMA, 0)
        return TriadState(Start(), Turns(), gaussian, TrustRegion.waiting(archive), Basins())

    def step(self, state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
        """Give the next block of evaluations to the search that has lately gained most."""
        if not state.start.done:
            return (yield from self._begin(state, archive, rng))
        before, turns, gaussian = len(archive), state.turns, state.smoothing
        if turns.raced > 0 and before >= turns.end:
            best = np.minimum.accumulate(archive.ranks[:, 0])
            window = (before - turns.raced) // 2
            won = (best[turns.raced - 1] - best[-1]) / 2 > best[max(turns.raced - window, 0)] - best[turns.raced - 1]
            turns = turns._replace(raced=-1, rugged=True) if won else turns._replace(raced=-1, end=0, search=WIDE)
        if turns.end == 0 and before < gaussian.opening:
            if gaussian.flat > _NO_BOWL and not turns.raced and before > _VERDICT * gaussian.opening:
                verdict = Start(True, best_row(archive), state.start.pairs, _FINE)
                region = state.trust_region.at(verdict.centre, _FINE * archive.dim**0.5, archive)
                yield "design", trust_region.along_the_axes(region, _FINE, archive, rng)
                turns = turns._replace(raced=before, search=TRUST_REGION, end=len(archive) + int(_FIRST_TURN * archive.dim))
                return state._replace(trust_region=region, turns=turns.crediting(before, archive))
        elif before >= turns.end:
            turns = next_turn(turns, gaussian.blur, state.trust_region.radius > 0, archive, rng)
        state = yield from _SEARCHES[turns.search](state, archive, rng)
        return state._replace(turns=turns.crediting(before, archive))

    def _begin(self, state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
        """Work outward from a good design, or else open with smoothing."""
        if len(state.start.pairs) == 0:
            return state._replace(start=(yield from start.first_points(archive, rng)))
        if start.is_waiting(state.start, archive):
            yield "design", latin_hypercube(archive.wanted, archive.dim, rng)
            return state
        verdict, dim, budget = start.judged(state.start, archive), archive.dim, archive.budget
        state = state._replace(start=verdict)
        if np.isinf(verdict.distance) and start.is_on_a_plateau(archive):
            yield "design", latin_hypercube(budget // 10, dim, rng)
            gaussian = Smoothing.around(archive.training(max(dim // 2, 4)).x.mean(0), _FIRST_SIGMA, 0)._replace(blur=30.0)
            turns = Turns(rugged=True, search=BASINS, end=len(archive) + budget // 4)
            return state._replace(smoothing=gaussian, turns=turns.crediting(len(archive), archive))
        if np.isinf(verdict.distance):
            opening = max(1.0, _O * self.opening * (1 + _WIDER * (archive.wanted + len(archive.pending) >= 4)) * (budget + min(budget, 10 * dim)))
            mean = archive.training(max(dim, 4)).x.mean(0).clamp(0, 1)
            state = state._replace(smoothing=Smoothing.around(mean, _FIRST_SIGMA, opening))
            return (yield from self.step(state, archive, rng))
        region = yield from start.outward(verdict, state.trust_region, archive, rng)
        gaussian = Smoothing.around(archive.x[verdict.centre], max(verdict.distance, 0.03), 0)
        turns = Turns(search=TRUST_REGION, end=len(archive) + _FIRST_TURN * dim * (not archive.has_choices))
        state = state._replace(trust_region=region, smoothing=gaussian, turns=turns.crediting(len(archive), archive))
        return state if archive.pending or len(archive) <= 2 * dim + 8 else (yield from self.step(state, archive, rng))


def _wide(state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
    region, credit = state.trust_region, state.turns.credit
    if not is_plain(archive):
        yield from wide.step(region.logarithmic, archive, rng)
        return state
    leader = best_row(archive)
    if leader != region.leader and leader < len(credit) and credit[leader] == WIDE:
        region = TrustRegion.waiting(archive)  # smoothing leads, so it will start from there
    gaussian = yield from smoothing.step(state.smoothing, np.flatnonzero(credit > WIDE), archive, rng)
    return state._replace(smoothing=gaussian, trust_region=region)


def _trust_region(state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
    region, gaussian = state.trust_region, state.smoothing
    if not region.radius:  # at the best recent sample, with half the radius of the Gaussian
        recent = np.flatnonzero(state.turns.credit == WIDE)[-2 * archive.dim :]
        base = recent[archive.ranks[recent, 0].argmin()] if len(recent) else best_row(archive)
        region = region.at(int(base), gaussian.sigma * archive.dim**0.5 / 2, archive)
        region = region._replace(hessian=gaussian.hessian)
    return state._replace(trust_region=(yield from trust_region.step(region, archive, rng)))


def _basins(state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
    return state._replace(basins=(yield from basins.step(state.basins, archive, rng)))


_SEARCHES = {WIDE: _wide, TRUST_REGION: _trust_region, BASINS: _basins}
