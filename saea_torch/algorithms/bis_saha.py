"""BiS-SAHA. Ren, Sun, Tan, Zhang and Qin 2021, "A bi-stage surrogate-assisted hybrid algorithm
for expensive optimization problems"."""

from dataclasses import dataclass

from torch import Tensor

from saea_torch._random import Random
from saea_torch.operators.design import across_clusters
from saea_torch.protocol.algorithm import Algorithm, Stateless, Step
from saea_torch.protocol.archive import GLOBAL_POINTS, Archive, Data
from saea_torch.search import differential_evolution
from saea_torch.search.boxes import enclosing
from saea_torch.search.local import nearest
from saea_torch.search.population import social_swarm
from saea_torch.surrogates import RBF


@dataclass(frozen=True, kw_only=True)
class BiSSAHA(Algorithm[Stateless]):
    """A global search on two RBFs, which a local search on one joins in the second stage.

    Args:
        design: The size of the initial design; by default 5/11 of the budget, up to 1000. The
            first stage is a fifth as long.
        population: Of the global search. The paper's is the size of the design.
        local_population: Of the local search. The paper's is 5d.
        iterations: Of the global search.
        stages: "both", "first" or "second" alone, or "swapped".
    """

    design: int | None = None
    population: int = 50
    local_population: int = 50
    iterations: int = 100
    stages: str = "both"

    state_type = Stateless

    def __post_init__(self) -> None:
        self._check_counts(design=2, population=2, local_population=4, iterations=1)
        self._check_choice("stages", "both", "first", "second", "swapped")

    def design_size(self, dim: int, budget: int) -> int:
        return self.design or min(max(2, 5 * budget // 11), GLOBAL_POINTS)

    def gains_from_a_gpu(self, dim: int) -> bool:
        return False  # hundreds of small operations an evaluation

    def start(self, archive: Archive, rng: Random) -> Stateless:
        return Stateless()

    def step(self, state: Stateless, archive: Archive, rng: Random) -> Step[Stateless]:
        data = archive.training_in_order(GLOBAL_POINTS)
        cubic = RBF().fit_all(*data)
        yield "global models", self._most_uncertain(cubic, data, rng)
        if self._in_second_stage(archive):
            yield "local model", self._local_minimum(cubic, archive, rng)
        return state

    def _in_second_stage(self, archive: Archive) -> bool:
        design = self.design_size(archive.dim, archive.budget)
        if self.stages == "both":
            return len(archive) > design + design // 5
        if self.stages == "swapped":
            return len(archive) < archive.budget - design // 5
        return self.stages == "second"

    def _most_uncertain(self, cubic: RBF, data: Data, rng: Random) -> Tensor:
        """Where the two models differ most, in a swarm that minimised the larger of them."""
        smooth = RBF("inverse-multiquadric").fit_all(*data)
        clusters = 10 if data.x.shape[1] >= 10 else 5
        start = data.x[across_clusters(data.x, self.population, clusters, rng)]
        x = social_swarm([cubic, smooth], start, self.iterations, rng.seeds(1))
        return x[(cubic(x) - smooth(x)).abs().argmax(0, keepdim=True)]

    def _local_minimum(self, cubic: RBF, archive: Archive, rng: Random) -> Tensor:
        data = archive.training(GLOBAL_POINTS)
        near = nearest(data.x[:1], data.x, max(5, archive.dim // 2))[0]
        return differential_evolution(
            cubic,
            *enclosing(data.x[near]),
            size=self.local_population,
            iterations=150,
            scale=0.8,
            crossover=0.8,
            patience=20,
            seed=rng.seeds(1),
        ).x
