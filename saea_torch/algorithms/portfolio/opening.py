"""How a run of Triad opens: outward from a good design, or with a sample of the box."""

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.portfolio import start
from saea_torch.algorithms.portfolio.schedule import FEW_VARIABLES, TRUST_REGION
from saea_torch.algorithms.portfolio.searches import Processes, Region
from saea_torch.algorithms.portfolio.searches.smoothing import Smoothing
from saea_torch.algorithms.portfolio.state import TriadState
from saea_torch.algorithms.portfolio.task import best_row, block_size, shares_batches
from saea_torch.operators.design import latin_hypercube
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive

FIRST_SIGMA, _LEAST_SIGMA = 0.2, 0.04  # of smoothing: in the opening, and around a good design
_BATCH_OPENING = 1.4  # times as long with four workers or more, as samples lose least in batches
_FIRST_PROBES, _PROBE_STEP = 6, 0.1  # under constraints, beside one for every eight variables
_AXIS_STEPS = 0.01, 0.1  # the shortest and the longest
_FIRST_TURN = 2  # evaluations per variable, for a trust region that has stepped along the axes
_NEARBY = 0.03  # per variable: how far the fine minimum is taken to be from the coarse one
_ROOM = 2.5  # evaluations per variable, which make steps along the axes worth their cost


def begun(
    state: TriadState, share: float, quick: bool, archive: Archive, rng: Random
) -> Step[TriadState]:
    """Work outward from a good design, or else open with a sample of the box."""
    dim, budget = archive.dim, archive.budget
    if len(state.start.rows) == 0:
        return state._replace(start=(yield from start.first_points(archive, rng)))
    if start.is_waiting(state.start, archive) and (yield from _fills_the_wait(archive, rng)):
        return state
    state = state._replace(start=(verdict := start.judged(state.start, archive)))
    if np.isfinite(verdict.distance):
        gaussian = Smoothing.around(archive.x[verdict.centre], max(verdict.distance, _LEAST_SIGMA))
        state = state._replace(smoothing=state.smoothing._replace(gaussian=gaussian))
        if archive.noisy:
            return state
        if archive.constraints and not (quick or archive.residuals or archive.lattice):
            yield from _probes(verdict.centre, archive, rng)
            return state
        length = float(np.clip(verdict.distance, *_AXIS_STEPS))
        return (yield from _outward(state, verdict.centre, length, archive, rng))
    if verdict.centre >= 0:  # x0 is poor, so look around before settling near it
        yield "design", latin_hypercube(block_size(dim), dim, rng)
    opening = share * (budget + min(budget, 10 * dim))
    opening *= _BATCH_OPENING if shares_batches(archive) else 1
    mean = archive.training(max(dim, 4)).x.mean(0).clamp(0, 1)
    return state._replace(
        smoothing=state.smoothing._replace(
            gaussian=Smoothing.around(mean, FIRST_SIGMA, max(1.0, opening))
        )
    )


def _fills_the_wait(archive: Archive, rng: Random) -> Step[bool]:
    before = len(archive)
    yield "design", latin_hypercube(archive.wanted, archive.dim, rng)
    return len(archive) > before


def _outward(
    state: TriadState, centre: int, length: float, archive: Archive, rng: Random
) -> Step[TriadState]:
    """Start the trust region at a row, with a step of this length along each axis."""
    region = state.context(archive).region.at(centre, length * archive.dim**0.5, archive)
    if not start.is_well_known(archive):
        yield "design", region.along_the_axes(length, archive, rng)
    end = len(archive) + _FIRST_TURN * archive.dim * (not archive.has_choices)
    turns = state.turns._replace(search=TRUST_REGION, end=end)
    return state._replace(
        trust_region=Region(region, state.smoothing.leads),
        turns=turns.crediting(len(archive), archive),
    )


def near_the_coarse_minimum(state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
    """Steps along the axes, if there is room, give the slope that the coarse model lacks."""
    best, near = best_row(archive), _NEARBY
    state = state._replace(
        smoothing=state.smoothing._replace(
            gaussian=Smoothing.around(archive.x[best], _LEAST_SIGMA)
        ),
        processes=Processes(
            state.processes.improvement._replace(radii=np.array([near, 3 * near])),
            state.processes.constrained._replace(radius=near, centre=best),
        ),
    )
    if _ROOM * archive.dim < archive.budget:
        return (yield from _outward(state, best, near, archive, rng))
    state = state._replace(
        trust_region=Region(
            state.context(archive).region.at(best, near * archive.dim**0.5, archive),
            state.smoothing.leads,
        )
    )
    return (yield from state.after_a_step_of(FEW_VARIABLES, archive, rng))


def _probes(centre: int, archive: Archive, rng: Random) -> Step[None]:
    """A few steps in all the variables at once, which is enough for processes to start on."""
    if not start.is_well_known(archive):
        signs = rng.normal(_FIRST_PROBES + archive.dim // 8, archive.dim).sign()
        yield "design", (archive.x[centre] + _PROBE_STEP * signs).clamp(0, 1)
