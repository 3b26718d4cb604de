"""DESO. Zhen, Gong and Wang 2021, "Data-driven evolutionary sampling optimization for expensive
problems"."""

from dataclasses import dataclass

from torch import Tensor

from saea_torch import _checks
from saea_torch._random import Random
from saea_torch.operators.genetic import differential_trials
from saea_torch.protocol.algorithm import Algorithm, Stateless, Step
from saea_torch.protocol.archive import Archive, Data
from saea_torch.search import differential_evolution, swarm
from saea_torch.search.boxes import enclosing
from saea_torch.search.jade import jade
from saea_torch.surrogates import RBF

_SCREENING_POINTS = 300
_PATIENCE = 10  # generations, or d / 10 if that is more: a search in many variables starts slowly


@dataclass(frozen=True, kw_only=True)
class DESO(Algorithm[Stateless]):
    """One point at a time, from one of two strategies chosen at random.

    Args:
        design: The size of the initial design: by default 100, or 200 from 100 variables. It
            never takes more than half of the budget.
        population: Of the screening and of the inner search.
        scale: DE's F.
        crossover: DE's CR.
        strategy: "both", "screening" (the best DE trial on an RBF) or "local" (the minimum of an
            RBF of the best points).
        search: The local strategy's inner search: "de", "pso" or "jade".
        greedy: Screen DE/best/1 trials. The paper prints DE/rand/1, which converges more slowly.
        local_points: Of the local RBF; by default 25 + d. The paper stops at 60.
    """

    design: int | None = None
    population: int = 50
    scale: float = 0.5
    crossover: float = 0.9
    strategy: str = "both"
    search: str = "de"
    greedy: bool = True
    local_points: int | None = None

    state_type = Stateless

    def __post_init__(self) -> None:
        self._check_counts(design=4, population=4, local_points=2)
        self._check_shares("crossover")
        self._check_choice("strategy", "both", "screening", "local")
        self._check_choice("search", "de", "pso", "jade")
        _checks.positive("scale", self.scale)

    def design_size(self, dim: int, budget: int) -> int:
        return self.design or max(4, min(100 if dim < 100 else 200, budget // 2))

    def gains_from_a_gpu(self, dim: int) -> bool:
        return False  # one small model at a time

    def start(self, archive: Archive, rng: Random) -> Stateless:
        return Stateless()

    def step(self, state: Stateless, archive: Archive, rng: Random) -> Step[Stateless]:
        if self.strategy == "screening" or (self.strategy == "both" and rng.numpy.random() < 0.5):
            yield "screening", self._best_trial(archive, rng)
        else:
            yield "local model", self._local_minimum(archive, rng)
        return state

    def _best_trial(self, archive: Archive, rng: Random) -> Tensor:
        parents = archive.x[archive.best(self.population)]
        base = parents[0] if self.greedy else None
        trials = differential_trials(parents, self.scale, self.crossover, rng, base)
        predicted = _gaussian_rbf(archive.training(_SCREENING_POINTS))(trials)
        return trials[predicted.argmin(0, keepdim=True)]

    def _local_minimum(self, archive: Archive, rng: Random) -> Tensor:
        data = archive.training(self.local_points or 25 + archive.dim)
        model, box, seed = _gaussian_rbf(data), enclosing(data.x), rng.seeds(1)
        iterations = (1000 + 100 * archive.dim) // self.population
        if self.search != "de":
            search = swarm if self.search == "pso" else jade
            return search(model, *box, size=self.population, iterations=iterations, seed=seed).x
        return differential_evolution(
            model,
            *box,
            size=self.population,
            iterations=iterations,
            scale=self.scale,
            crossover=self.crossover,
            patience=max(_PATIENCE, archive.dim // 10),
            seed=seed,
        ).x


def _gaussian_rbf(data: Data) -> RBF:
    """exp(-(0.8326 r / s)²) plus a constant, as the authors run it; the printed kernel fails."""
    return RBF("gaussian", degree=0, width=1 / 0.8326).fit(*data)
