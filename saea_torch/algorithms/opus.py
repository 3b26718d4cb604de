"""OPUS, a baseline of ESPSO's paper. Regis 2014, "Particle swarm with radial basis function
surrogates for expensive black-box optimization"."""

from dataclasses import dataclass

import torch

from saea_kernels.reference import fittest
from saea_torch._random import Random
from saea_torch.algorithms.particles import Particles, SwarmAlgorithm
from saea_torch.operators.swarm import fly
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import GLOBAL_POINTS, Archive
from saea_torch.search import descend
from saea_torch.search.boxes import around
from saea_torch.surrogates import RBF

_LOCAL_RADIUS = 0.1


@dataclass(frozen=True, kw_only=True)
class OPUS(SwarmAlgorithm):
    """A particle swarm in which each particle tries several moves on a global RBF.

    Args:
        population: The number of particles, which is also the size of the initial design.
        speed_limit: In each variable, as a share of its range.
        trials: The moves that each particle chooses from.
    """

    trials: int = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_counts(trials=1)

    def gains_from_a_gpu(self, dim: int) -> bool:
        return False  # one model at a time

    def step(self, state: Particles, archive: Archive, rng: Random) -> Step[Particles]:
        x, velocity, own = (
            t.unsqueeze(1).expand(-1, self.trials, -1)
            for t in (state.x, state.velocity, archive.x[state.best])
        )
        moves = fly(
            x, velocity, own, archive.x[archive.best()], self.speed_limit, rng, per_particle=False
        )
        predicted = RBF().fit(*archive.training(GLOBAL_POINTS))(moves[0])
        x, velocity = (fittest(t, predicted)[:, 0] for t in moves)
        rows = yield "particle", x
        everyone = torch.arange(len(x), device=x.device, dtype=torch.int64)
        best = state.remember(everyone, rows, archive)

        model, leader = RBF().fit(*archive.training(GLOBAL_POINTS)), archive.x[archive.best()]
        found = descend(model, *around(leader, _LOCAL_RADIUS), start=leader, seed=rng.seeds(1))
        yield "local model", found.x
        return Particles(x, velocity, best)
