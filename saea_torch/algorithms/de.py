"""Differential evolution, the baseline of DESO's paper. Storn and Price 1997."""

from dataclasses import dataclass

from torch import Tensor

from saea_torch import _checks
from saea_torch._random import Random
from saea_torch.algorithms.protocol.algorithm import Algorithm, Population, Step
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.algorithms.protocol.runs import OneRun
from saea_torch.operators.genetic import differential_trials


@dataclass(frozen=True, kw_only=True)
class DE(Algorithm[Population]):
    """DE/rand/1/bin, with no surrogate.

    Args:
        population: Also the size of the initial design.
        scale: F, the weight of the difference vector.
        crossover: CR, the chance that a trial takes a variable from the mutant.
    """

    population: int = 50
    scale: float = 0.5
    crossover: float = 0.9

    state_type = Population

    def __post_init__(self) -> None:
        self._check_counts(population=4)
        self._check_shares("crossover")
        _checks.positive("scale", self.scale)

    def design_size(self, dim: int, budget: int) -> int:
        return self.population

    def gains_from_a_gpu(self, dim: int) -> bool:
        return False

    def start(self, archive: Archive, rng: Random) -> Population:
        return Population(archive.best(self.population))

    def adopt(self, state: Population, rows: Tensor, archive: Archive) -> Population:
        return Population(OneRun(archive).fittest(self.population, state.rows[None], rows[None])[0])

    def step(self, state: Population, archive: Archive, rng: Random) -> Step[Population]:
        trials = differential_trials(archive.x[state.rows], self.scale, self.crossover, rng)
        rows = yield "trial", trials
        return Population(rows.where(archive.y[rows] <= archive.y[state.rows], state.rows))
