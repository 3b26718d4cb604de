"""ESPSO and PESPSO. Cai, Qiu, Gao, Jiang and Shao 2019, "An efficient surrogate-assisted particle
swarm optimization algorithm for high-dimensional expensive problems"."""

from dataclasses import dataclass

import torch
from torch import Tensor

from saea_kernels.reference import pick
from saea_kernels.types import CONSTRICTION, Swarm
from saea_torch._random import Random
from saea_torch.algorithms.particles import Particles, SwarmAlgorithm, move_particles
from saea_torch.algorithms.protocol.archive import GLOBAL_POINTS
from saea_torch.algorithms.protocol.runs import Runs, Steps, Training
from saea_torch.algorithms.swapping import Swapped, check_surrogates, fitter
from saea_torch.search import descend, swarm
from saea_torch.search.boxes import enclosing
from saea_torch.search.local import fit_global_rbf, guides, is_worth_a_gpu
from saea_torch.surrogates import Surrogate

# Equation 4, χ = 2k / |2 - φ - √(φ² - 4φ)|, with the paper's k = 0.729. The usual χ has k = 1.
_CONSTRICTION = 0.729 * CONSTRICTION
# Prescreening draws the swarm together. With the paper's χ, ours would collapse in a curved valley.
_CONSTRICTION_WITH_PRESCREENING = 0.58
_POLISH_ITERATIONS = 25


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
        check_surrogates(self, self.local_models, self.global_model or self.prescreening)

    def gains_from_a_gpu(self, dim: int) -> bool:
        return self.local_models and is_worth_a_gpu(self.population, dim)

    def generation(self, state: Particles, runs: Runs, rng: Random) -> Steps[Particles]:
        if self.global_model or self.prescreening:
            data = runs.training_in_order(GLOBAL_POINTS)
            model = (fitter(self.global_surrogate) or fit_global_rbf)(data.x, data.y)
        if self.global_model:  # equation 8
            yield "global model", self._global_minimum(model, data, rng)
        own = runs.points(state.best)
        if self.local_models:  # equation 9
            inner = Swarm(iterations=self.swarm_iterations, per_particle=True)
            seeds, fit = rng.seeds(state.best.numel()), fitter(self.local_surrogate)
            own = guides(own, runs.values(state.best), runs.training(), inner, seeds, fit)
        # The paper's leader forgets a good global minimum after one generation. Ours does not.
        leader = runs.points(runs.best())
        x, velocity = move_particles(  # equation 7
            state.x,
            state.velocity,
            own,
            leader,
            self.speed_limit,
            rng,
            per_particle=True,
            constriction=_CONSTRICTION_WITH_PRESCREENING if self.prescreening else _CONSTRICTION,
        )
        if self.prescreening:
            best = yield from self._evaluate_promising(x, model, state, runs)
        else:
            rows = yield "particle", x
            best = state.best_after_own(rows, runs)
        return Particles(x, velocity, best)

    def _global_minimum(self, model: Surrogate, data: Training, rng: Random) -> Tensor:
        """The paper's swarm ends far from the minimum in many variables, so a descent follows."""
        box = enclosing(data.x)
        seeds = rng.seeds(len(data.x))
        start = swarm(model, *box, iterations=self.global_iterations, per_particle=True, seed=seeds)
        found = descend(
            model, *box, start=start.x, starts=1, iterations=_POLISH_ITERATIONS, seed=seeds
        )
        return found.x.unsqueeze(1)

    def _evaluate_promising(
        self, x: Tensor, model: Surrogate, state: Particles, runs: Runs
    ) -> Steps[Tensor]:
        """Equation 11: those predicted to beat their best point. Gives each one's best row.

        The paper has no least count, and can spend hundreds of generations on one evaluation each.
        """
        gains, owners = (runs.values(state.best) - model(x)).sort(descending=True, stable=True)
        counts = (gains > 0).sum(1).clamp_min(x.shape[1] // 5)
        rows = yield "particle", pick(x, owners), counts
        is_evaluated = torch.ones_like(owners).cumsum(1) <= counts.unsqueeze(1)
        return state.best_after(owners.where(is_evaluated, -1), rows, runs)
