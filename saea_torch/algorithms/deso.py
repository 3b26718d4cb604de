"""DESO. Zhen, Gong and Wang 2021, "Data-driven evolutionary sampling optimization for expensive
problems"."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from torch import Tensor

from saea_kernels.reference import fittest
from saea_kernels.types import Evolution, Swarm
from saea_torch import _checks
from saea_torch._random import Random
from saea_torch.algorithms.protocol.algorithm import Stateless
from saea_torch.algorithms.protocol.runs import Batched, Runs, Some, Steps, Training
from saea_torch.algorithms.swapping import Swapped, check_surrogates, fit_copy
from saea_torch.operators.genetic import differential_trials
from saea_torch.search.boxes import enclosing
from saea_torch.search.jade import jade
from saea_torch.search.local import is_worth_a_gpu
from saea_torch.search.population import best_points
from saea_torch.surrogates import RBF, Surrogate

_SCREENING_POINTS = 300
_MOST_LOCAL_POINTS = 60
_PAPERS_FEWEST_VARIABLES = 20
_PATIENCE = 10  # generations without a better prediction, which end the inner DE


@dataclass(frozen=True, kw_only=True)
class DESO(Batched[Stateless]):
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
        greedy: Screen DE/best/1 trials, in place of the paper's DE/rand/1.
        local_points: Of the local RBF; by default 25 + d, and at most 60.
        local_surrogate: In place of the local RBF: a `Surrogate`, or a name as for `GSSOMA`.
        global_surrogate: In place of the RBF that screens.
    """

    design: int | None = None
    population: int = 50
    scale: float = 0.5
    crossover: float = 0.9
    strategy: str = "both"
    search: str = "de"
    greedy: bool = False
    local_points: int | None = None
    local_surrogate: Swapped = None
    global_surrogate: Swapped = None

    state_type = Stateless

    def __post_init__(self) -> None:
        self._check_counts(design=4, population=4, local_points=2)
        self._check_shares("crossover")
        self._check_choice("strategy", "both", "screening", "local")
        self._check_choice("search", "de", "pso", "jade")
        _checks.positive("scale", self.scale)
        check_surrogates(self, self.strategy != "screening", self.strategy != "local")

    def design_size(self, dim: int, budget: int) -> int:
        return self.design or max(4, min(100 if dim < 100 else 200, budget // 2))

    def gains_from_a_gpu(self, dim: int) -> bool:
        return False  # one small model at a time

    def batch_gains_from_a_gpu(self, dim: int, runs: int) -> bool:
        return is_worth_a_gpu(runs, dim)

    def first_state(self, runs: Runs, rng: Random) -> Stateless:
        return Stateless()

    def generation(self, state: Stateless, runs: Runs, rng: Random) -> Steps[Stateless]:
        if self.strategy == "both":
            screens = rng.numpy.random(len(runs)) < 0.5
        else:
            screens = np.full(len(runs), self.strategy == "screening")
        if screens.any():  # Algorithm 1, lines 7 to 11
            some = Some(screens, rng)
            parents = some.of(runs.points(runs.best(self.population)))
            data = some.of(runs.training(_SCREENING_POINTS))
            yield "screening", *some.wanting(self._best_trial(parents, data, rng))
        if not screens.all():  # lines 13 to 16
            some = Some(~screens, rng)
            count = self.local_points or min(25 + runs.dim, _MOST_LOCAL_POINTS)
            data = some.of(runs.training(count))
            yield "local model", *some.wanting(self._local_minimum(data, rng))
        return state

    def _best_trial(self, parents: Tensor, data: Training, rng: Random) -> Tensor:
        base = parents[:, :1] if self.greedy else None
        trials = differential_trials(parents, self.scale, self.crossover, rng, base)
        model = _model(self.global_surrogate, data)
        return fittest(trials, model(trials))[:, 0]

    def _local_minimum(self, data: Training, rng: Random) -> Tensor:
        count, _, dim = data.x.shape
        model = _model(self.local_surrogate, data)
        box = enclosing(data.x)
        seeds = rng.seeds(count)
        iterations = (1000 + 100 * dim) // self.population
        if self.search == "jade":
            return jade(model, *box, size=self.population, iterations=iterations, seed=seeds).x
        if self.search == "pso":
            return best_points(model, *box, Swarm(self.population, iterations), seeds)
        rates = float(self.scale), float(self.crossover)
        settings = Evolution(self.population, iterations, *rates, _PATIENCE)
        return best_points(model, *box, settings, seeds)


def _model(swapped: Swapped, data: Training) -> Surrogate:
    """c + Σ λ exp(-(0.8326 r / s)²), as MATLAB's `newrbe` fits it in the authors' program.

    The printed exp(-r² / s) does not converge, and Σ λ = 0 falls far short in many variables.
    But in few, the kernels are narrow and a free constant is erratic, so there Σ λ = 0.
    """
    if swapped is not None:
        return fit_copy(swapped, data.x, data.y)
    is_free = data.x.shape[2] >= _PAPERS_FEWEST_VARIABLES
    return _unfitted_rbf(is_free).copy().fit(*data)


@cache
def _unfitted_rbf(free_constant: bool) -> RBF:
    return RBF("gaussian", degree=0, width=1 / 0.8326, free_constant=free_constant)
