"""ESPSO and PESPSO. Cai, Qiu, Gao, Jiang and Shao 2019, "An efficient surrogate-assisted particle
swarm optimization algorithm for high-dimensional expensive problems"."""

from dataclasses import dataclass

import torch

from saea_torch._random import Random
from saea_torch.algorithms.archive import GLOBAL_POINTS, Archive
from saea_torch.algorithms.base import Step
from saea_torch.algorithms.particles import Particles, SwarmAlgorithm
from saea_torch.operators.swarm import fly
from saea_torch.search import swarm
from saea_torch.search.boxes import around
from saea_torch.search.local import guides
from saea_torch.surrogates import RBF


@dataclass(frozen=True, kw_only=True)
class ESPSO(SwarmAlgorithm):
    """A particle swarm that is drawn to the minima of a global RBF and of local ones.

    Args:
        population: The number of particles, which is also the size of the initial design.
        speed_limit: In each variable, as a share of its range.
        swarm_iterations: Of the search on each local model.
        global_model: Evaluate the global RBF's minimum, and follow it if it is the best point.
        local_models: Follow the predicted minimum near each particle's best point.
        prescreening: Evaluate only the particles that are predicted to improve. This is PESPSO.
    """

    swarm_iterations: int = 30
    global_model: bool = True
    local_models: bool = True
    prescreening: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_counts(swarm_iterations=0)

    def step(self, state: Particles, archive: Archive, rng: Random) -> Step[Particles]:
        leader, own = archive.best(1, among=state.best), archive.x[state.best]
        if self.global_model or self.prescreening:
            model = RBF().fit(*archive.training(GLOBAL_POINTS))
        if self.global_model:
            found = swarm(model, *around(own[:1], 1.0), iterations=500, seed=rng.seeds(1))
            row = yield "global model", found.x
            leader = archive.best(1, among=torch.cat([leader, row]))
        if self.local_models:
            own = guides(
                own, archive.y[state.best], *archive.training(), self.swarm_iterations, rng
            )
        x, velocity = fly(state.x, state.velocity, own, archive.x[leader], self.speed_limit, rng)
        movers = torch.arange(len(x), device=x.device, dtype=torch.int64)
        if self.prescreening:
            movers = movers[model(x) < archive.y[state.best]]
        rows = yield "particle", x[movers]
        return Particles(x, velocity, state.remember(movers, rows, archive))
