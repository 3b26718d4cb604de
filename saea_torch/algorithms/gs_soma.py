"""GS-SOMA. Lim, Jin, Ong and Sendhoff 2010, "Generalizing surrogate-assisted evolutionary
computation"."""

from dataclasses import dataclass

import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.memetic import Generation, Memetic
from saea_torch.operators.genetic import rank_selection, uniform_crossover, uniform_mutation
from saea_torch.protocol.algorithm import Step, fittest_of
from saea_torch.protocol.archive import Archive


@dataclass(frozen=True, kw_only=True)
class GSSOMA(Memetic):
    """A genetic algorithm whose every child is refined on an accurate and on a smooth model.

    Args:
        population: Also the size of the initial design.
        crossover: The chance that a pair of parents is crossed.
        mutation: The chance that a gene is mutated. It is capped at 1 / d.
        warm_up: Generations without surrogates. They take at most a quarter of the budget.
        local_steps: Evaluations in each trust-region search.
        max_neighbours: A cap on the paper's d + (d + 1)(d + 2)/2 points for each model.
        surrogates: Each child gets one search on each. They are `Surrogate`s of your own, or any
            of "ensemble", "quadratic", "gp", "linear-rbf" and "cubic-rbf".
    """

    def start(self, archive: Archive, rng: Random) -> Generation:
        return Generation(archive.best(self.population))

    def adopt(self, state: Generation, rows: Tensor, archive: Archive) -> Generation:
        return state._replace(rows=fittest_of(archive, self.population, state.rows, rows))

    def step(self, state: Generation, archive: Archive, rng: Random) -> Step[Generation]:
        children = yield "offspring", self._breed(archive.x[state.rows], rng)
        if self._is_warm(state, archive):
            weights = archive.x.new_ones(len(children), 1)
            optima = yield from self._refine(children, weights, archive, rng)
            children = optima.gather(0, archive.y[optima].argmin(0, keepdim=True))[0]  # Lamarckian
        survivors = fittest_of(archive, self.population, state.rows, children)
        return Generation(survivors, state.number + 1)

    def _breed(self, x: Tensor, rng: Random) -> Tensor:
        pairs, dim = (len(x) + 1) // 2, x.shape[1]
        parents = x[rank_selection(len(x), 2 * pairs, rng)]
        swaps = torch.logical_and(
            rng.uniform(pairs, 1) < self.crossover, rng.uniform(pairs, dim) < 0.5
        )
        children = uniform_crossover(parents, swaps)[: len(x)]
        return uniform_mutation(children, self._mutation_chance(dim), rng)
