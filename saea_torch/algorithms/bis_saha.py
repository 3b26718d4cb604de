"""BiS-SAHA. Ren, Sun, Tan, Zhang and Qin 2021, "A bi-stage surrogate-assisted hybrid algorithm
for expensive optimization problems"."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from saea_kernels.reference import fittest, pick
from saea_torch._random import Random
from saea_torch.algorithms.protocol.algorithm import Stateless
from saea_torch.algorithms.protocol.archive import GLOBAL_POINTS
from saea_torch.algorithms.protocol.runs import Batched, Runs, Steps, Training
from saea_torch.algorithms.swapping import Swapped, check_surrogates, fitter
from saea_torch.operators.design import across_clusters
from saea_torch.search import differential_evolution
from saea_torch.search.boxes import enclosing
from saea_torch.search.local import fit_global_rbf, is_worth_a_gpu, nearest
from saea_torch.search.population import social_swarm
from saea_torch.surrogates import Surrogate


@dataclass(frozen=True, kw_only=True)
class BiSSAHA(Batched[Stateless]):
    """A global search on two RBFs, which a local search on one joins in the second stage.

    Args:
        design: The size of the initial design; by default 5/11 of the budget, up to 1000. The
            first stage is a fifth as long.
        population: Of the global search; by default 50, or 150 above 50 variables. The paper's is
            the size of the design.
        local_population: Of the local search. The paper's is 5d.
        iterations: Of the global search.
        stages: "both", "first" or "second" alone, or "swapped".
        local_surrogate: In place of the cubic RBF in the local search: a `Surrogate`, or a name as
            for `GSSOMA`. Like that, it gets all the points.
        global_surrogate: In its place in the global search.
    """

    design: int | None = None
    population: int | None = None
    local_population: int = 50
    iterations: int = 100
    stages: str = "both"
    local_surrogate: Swapped = None
    global_surrogate: Swapped = None

    state_type = Stateless

    def __post_init__(self) -> None:
        self._check_counts(design=2, population=2, local_population=4, iterations=1)
        self._check_choice("stages", "both", "first", "second", "swapped")
        check_surrogates(self, self.stages != "first", True)

    def design_size(self, dim: int, budget: int) -> int:
        return self.design or min(max(2, 5 * budget // 11), GLOBAL_POINTS)

    def gains_from_a_gpu(self, dim: int) -> bool:
        return False  # hundreds of small operations an evaluation

    def batch_gains_from_a_gpu(self, dim: int, runs: int) -> bool:
        return is_worth_a_gpu(runs, dim)

    def bytes_for_a_run(self, dim: int) -> int:
        return 64 * GLOBAL_POINTS * dim

    def first_state(self, runs: Runs, rng: Random) -> Stateless:
        return Stateless()

    def generation(self, state: Stateless, runs: Runs, rng: Random) -> Steps[Stateless]:
        data = runs.training_in_order(GLOBAL_POINTS)
        model = (fitter(self.global_surrogate) or fit_global_rbf)(data.x, data.y)
        yield "global models", self._most_uncertain(model, data, rng)
        is_second = self._in_second_stage(runs)
        if is_second.any():
            # The paper fits the cubic RBF again, with the one new point.
            if self.local_surrogate is not self.global_surrogate:
                model = (fitter(self.local_surrogate) or fit_global_rbf)(data.x, data.y)
            minima = self._local_minimum(model, runs, rng).unsqueeze(1)
            if is_second.all():
                yield "local model", minima
            else:
                yield "local model", minima, rng.tensor(is_second).long()
        return state

    def _in_second_stage(self, runs: Runs) -> np.ndarray:
        design = self.design_size(runs.dim, runs.budget)
        if self.stages == "both":
            return runs.counts > design + design // 5
        if self.stages == "swapped":
            return runs.counts < runs.budget - design // 5
        return np.full(len(runs), self.stages == "second")

    def _most_uncertain(self, cubic: Surrogate, data: Training, rng: Random) -> Tensor:
        """Where the two models differ most (equation 8), in a swarm that minimised the larger."""
        smooth = fit_global_rbf(data.x, data.y, "inverse-multiquadric")
        dim = data.x.shape[2]
        clusters = 10 if dim >= 10 else 5
        size = self.population or (50 if dim <= 50 else 150)
        start = across_clusters(data.x, size, clusters, rng)  # Algorithm 1
        x = social_swarm([cubic, smooth], start, self.iterations, rng.seeds(len(start)))
        return fittest(x, -(cubic(x) - smooth(x)).abs())

    def _local_minimum(self, cubic: Surrogate, runs: Runs, rng: Random) -> Tensor:
        """In the box around the d / 2 points nearest to the best one, and at least 5."""
        x, _, mask = runs.training(GLOBAL_POINTS)
        near = nearest(x[:, :1], x, max(5, runs.dim // 2), mask)
        return differential_evolution(
            cubic,
            *enclosing(pick(x, near[:, 0])),
            size=self.local_population,
            iterations=150,
            scale=0.8,
            crossover=0.8,
            patience=20,  # as in the authors' program
            seed=rng.seeds(len(runs)),
        ).x
