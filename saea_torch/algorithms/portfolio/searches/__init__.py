"""Each search as an entry of a list. It may read the others' states, and returns only its own."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.searches import (
    basins,
    constrained,
    improvement,
    noise,
    smoothing,
    trust_region,
    wide,
)
from saea_torch.algorithms.portfolio.task import best_row, is_plain
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive

SMOOTHING, TRUST_REGION, BASINS, PROCESS = range(4)


class Context(NamedTuple):
    archive: Archive
    credit: np.ndarray
    states: Any

    @property
    def region(self) -> trust_region.TrustRegion:
        """It waits again once smoothing has taken the lead."""
        own, seen = self.states.trust_region
        return own if seen == self.states.smoothing.leads else own.waiting(self.archive)


class Sampling(NamedTuple):
    gaussian: smoothing.Smoothing
    noise: noise.Noise
    leads: int = 0


class Region(NamedTuple):
    own: trust_region.TrustRegion
    leads_seen: int = 0


class Processes(NamedTuple):
    improvement: improvement.Improvement
    constrained: constrained.Constrained


@dataclass(frozen=True)
class SmoothingSearch:
    name = "smoothing"

    def step(self, state: Sampling, context: Context, rng: Random) -> Step[Sampling]:
        (archive, credit, _), region = context, context.region
        if not is_plain(archive):
            yield from wide.step(region.logarithmic, archive, rng)
            return state
        leader = best_row(archive)
        leads = leader != region.leader and leader < len(credit) and credit[leader] == SMOOTHING
        crowded = np.flatnonzero(np.isin(credit, (TRUST_REGION, BASINS)))
        gaussian = yield from smoothing.step(state.gaussian, crowded, 0, archive, rng)
        return state._replace(gaussian=gaussian, leads=state.leads + int(leads))

    def through_noise(
        self, state: Sampling, context: Context, rng: Random
    ) -> Step[Sampling | None]:
        archive, gaussian = context.archive, state.gaussian
        if noise.is_due(state.noise, archive):
            return state._replace(noise=(yield from noise.measured(state.noise, archive)))
        if state.noise.faint and noise.is_faint(state.noise, archive):
            return None
        if state.noise.faint and context.region.radius:
            gaussian = noise.around_the_latest(gaussian, archive)
        gaussian = yield from noise.step(state.noise, gaussian, archive, rng)
        return state._replace(noise=state.noise._replace(faint=False), gaussian=gaussian)


@dataclass(frozen=True)
class TrustRegionSearch:
    name = "trust_region"

    def step(self, _: Region, context: Context, rng: Random) -> Step[Region]:
        archive, region, sampling = context.archive, context.region, context.states.smoothing
        if not region.radius:  # at the best point, with a radius that its neighbours support
            base = best_row(archive)
            gaps = (archive.x - archive.x[base]).norm(dim=1).sort().values
            region = region.at(
                base, float(gaps[min(archive.dim // 2 + 1, len(gaps) - 1)]) / 2, archive
            )
            region = (
                region._replace(hessian=sampling.gaussian.hessian) if is_plain(archive) else region
            )
        return Region((yield from trust_region.step(region, archive, rng)), sampling.leads)


@dataclass(frozen=True)
class BasinSearch:
    name = "basins"

    def step(self, state: basins.Basins, context: Context, rng: Random) -> Step[basins.Basins]:
        return basins.step(state, context.archive, rng)


@dataclass(frozen=True)
class ProcessSearch:
    few: bool
    name = "processes"

    def step(self, state: Processes, context: Context, rng: Random) -> Step[Processes]:
        if context.archive.constraints:
            found = yield from constrained.step(state.constrained, context.archive, rng)
            return state._replace(constrained=found)
        improved = yield from improvement.step(state.improvement, self.few, context.archive, rng)
        return state._replace(improvement=improved)


SEARCHES: Any = (
    SmoothingSearch(),
    TrustRegionSearch(),
    BasinSearch(),
    ProcessSearch(False),
    ProcessSearch(True),
)
