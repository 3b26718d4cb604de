"""Triad's state, and a step of each of its searches on that state."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.triad import (
    basins,
    constrained,
    improvement,
    smoothing,
    trust_region,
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
from saea_torch.algorithms.triad.shared import best_row, is_plain
from saea_torch.algorithms.triad.smoothing import Smoothing
from saea_torch.algorithms.triad.start import Start
from saea_torch.algorithms.triad.trust_region import TrustRegion
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive


class TriadState(NamedTuple):
    start: Start
    turns: Turns
    smoothing: Smoothing
    trust_region: TrustRegion
    basins: Basins
    noise: Noise
    improvement: Improvement
    constrained: Constrained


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


def by_processes(few: bool, state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
    if archive.constraints:
        found = yield from constrained.step(state.constrained, archive, rng)
        return state._replace(constrained=found)
    improved = yield from improvement.step(state.improvement, few, archive, rng)
    return state._replace(improvement=improved)


STEPS: dict[int, Callable[[TriadState, Archive, Random], Step[TriadState]]] = {
    SMOOTHING: _wide,
    TRUST_REGION: _trust_region,
    BASINS: _basins,
    PROCESS: partial(by_processes, False),
    FEW_VARIABLES: partial(by_processes, True),
}
