"""ESPSO and PESPSO. Cai, Qiu, Gao, Jiang and Shao 2019, "An efficient surrogate-assisted particle
swarm optimization algorithm for high-dimensional expensive problems"."""

from dataclasses import dataclass

import torch
from torch import Tensor

from saea_kernels.types import Swarm
from saea_torch._random import Random
from saea_torch.algorithms.particles import Particles, SwarmAlgorithm
from saea_torch.algorithms.protocol.archive import GLOBAL_POINTS
from saea_torch.algorithms.protocol.runs import Runs, Steps, Training
from saea_torch.algorithms.swapping import Swapped, check_swaps, fitter
from saea_torch.operators.swarm import fly
from saea_torch.search import descend, swarm
from saea_torch.search.boxes import enclosing
from saea_torch.search.local import fills_a_gpu, fitted_to_all, guides
from saea_torch.surrogates import Surrogate

_SPEED_PER_EXTENT = 0.55  # without this, the swarm stays wide long after its best points have met


@dataclass(frozen=True, kw_only=True)
class ESPSO(SwarmAlgorithm):
    """A particle swarm that is drawn to the minima of a global RBF and of local ones.

    Args:
        population: The number of particles, which is also the size of the initial design.
        speed_limit: In each variable, as a share of its range.
        swarm_iterations: Of the search on each local model.
        global_iterations: Of the search on the global model.
        global_model: Evaluate the global RBF's minimum, and follow it if it is the best point.
        local_models: Follow the predicted minimum near each particle's best point.
        prescreening: Evaluate only the particles that are predicted to improve, or else the most
            promising fifth. This is PESPSO.
        local_surrogate: In place of the local RBFs: a `Surrogate`, or a name as for `GSSOMA`.
        global_surrogate: In place of the global one.
    """

    swarm_iterations: int = 60
    global_iterations: int = 100
    global_model: bool = True
    local_models: bool = True
    prescreening: bool = False
    local_surrogate: Swapped = None
    global_surrogate: Swapped = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_counts(swarm_iterations=0, global_iterations=0)
        check_swaps(self, self.local_models, self.global_model or self.prescreening)

    def gains_from_a_gpu(self, dim: int) -> bool:
        return self.local_models and fills_a_gpu(self.population, dim)

    def generation(self, state: Particles, runs: Runs, rng: Random) -> Steps[Particles]:
        own = runs.points(state.best)
        extent = (own.amax(1, keepdim=True) - own.amin(1, keepdim=True)).mean(2, keepdim=True)
        limit = (_SPEED_PER_EXTENT * extent).clamp_max(self.speed_limit)
        if self.global_model or self.prescreening:
            data = runs.training_in_order(GLOBAL_POINTS)
            model = (fitter(self.global_surrogate) or fitted_to_all)(data.x, data.y)
        if self.global_model:
            yield "global model", self._global_minimum(model, data, rng)
        if self.local_models:
            inner = Swarm(iterations=self.swarm_iterations, per_particle=True)
            fit = fitter(self.local_surrogate)
            own = guides(own, runs.values(state.best), runs.training(), inner, rng, fit)
        leader = runs.points(runs.best())
        x, velocity = fly(state.x, state.velocity, own, leader, limit, rng, per_particle=True)
        if not self.prescreening:
            rows = yield "particle", x
            return Particles(x, velocity, state.after(rows, runs))
        gains, movers = (runs.values(state.best) - model(x)).sort(descending=True, stable=True)
        counts = (gains > 0).sum(1).clamp_min(x.shape[1] // 5)
        rows = yield "particle", x.take_along_dim(movers.unsqueeze(2), 1), counts
        has_moved = torch.ones_like(movers).cumsum(1) <= counts.unsqueeze(1)
        return Particles(x, velocity, state.remember(movers.where(has_moved, -1), rows, runs))

    def _global_minimum(self, model: Surrogate, data: Training, rng: Random) -> Tensor:
        """A swarm alone stays far from the minimum in many variables, so a descent follows it."""
        box, seeds = enclosing(data.x), rng.seeds(len(data.x))
        start = swarm(model, *box, iterations=self.global_iterations, per_particle=True, seed=seeds)
        found = descend(model, *box, start=start.x, starts=1, iterations=25, seed=seeds)
        return found.x.unsqueeze(1)
