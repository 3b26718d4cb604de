"""OPUS, a baseline of ESPSO's paper. Regis 2014, "Particle swarm with radial basis function
surrogates for expensive black-box optimization"."""

from dataclasses import dataclass

from saea_torch._random import Random
from saea_torch.algorithms.particles import Particles, SwarmAlgorithm, move_particles
from saea_torch.algorithms.protocol.archive import GLOBAL_POINTS
from saea_torch.algorithms.protocol.runs import Runs, Steps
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

    def generation(self, state: Particles, runs: Runs, rng: Random) -> Steps[Particles]:
        x, velocity, own = (  # (r, p, trials, d)
            t.unsqueeze(2).expand(-1, -1, self.trials, -1)
            for t in (state.x, state.velocity, runs.points(state.best))
        )
        leader = runs.points(runs.best()).unsqueeze(2)
        moves = move_particles(x, velocity, own, leader, self.speed_limit, rng, per_particle=False)
        predicted = RBF().fit(*runs.training(GLOBAL_POINTS))(moves[0].flatten(1, 2))
        chosen = predicted.view(x.shape[:3]).argmin(2)[..., None, None]
        x, velocity = (t.take_along_dim(chosen, 2)[:, :, 0] for t in moves)
        rows = yield "particle", x
        best = state.best_after_own(rows, runs)

        model = RBF().fit(*runs.training(GLOBAL_POINTS))
        leader = runs.points(runs.best())[:, 0]
        box = around(leader, _LOCAL_RADIUS)
        found = descend(model, *box, start=leader, seed=rng.seeds(len(runs)))
        yield "local model", found.x.unsqueeze(1)
        return Particles(x, velocity, best)
