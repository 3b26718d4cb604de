"""GS-SOMA. Lim, Jin, Ong and Sendhoff 2010, "Generalizing surrogate-assisted evolutionary
computation"."""

from dataclasses import dataclass

from torch import Tensor

from saea_kernels.reference import pick
from saea_torch._random import Random
from saea_torch.algorithms.memetic import Generation, Memetic
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.algorithms.protocol.runs import Batched, OneRun, Runs, Steps
from saea_torch.operators.genetic import rank_selection, uniform_crossover, uniform_mutation

_COPIES = 12  # of its neighbours, that a child's models hold at their peak


@dataclass(frozen=True, kw_only=True)
class GSSOMA(Memetic, Batched[Generation]):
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

    def bytes_for_a_run(self, dim: int) -> int:
        if not self.surrogates:
            return 0
        return 8 * _COPIES * self.population * self._neighbours(dim) * dim

    def first_state(self, runs: Runs, rng: Random) -> Generation:
        return Generation(runs.best(self.population))

    def adopt(self, state: Generation, rows: Tensor, archive: Archive) -> Generation:
        groups = state.rows.view(1, -1), rows[None]
        return state._replace(rows=OneRun(archive).fittest(self.population, *groups))

    def generation(self, state: Generation, runs: Runs, rng: Random) -> Steps[Generation]:
        parents = state.rows.view(len(runs), -1)  # earlier releases saved them as (p,)
        children = yield "offspring", self._breed(runs.points(parents), rng)
        if self._uses_surrogates(state, runs.budget):
            optima = yield from self._refine(children, runs.x.new_ones(1, 1), runs, rng)
            values = runs.y.expand(len(optima), -1, -1).gather(2, optima)
            children = optima.gather(0, values.argmin(0, keepdim=True))[0]  # Lamarckian
        return Generation(runs.fittest(self.population, parents, children), state.number + 1)

    def _breed(self, x: Tensor, rng: Random) -> Tensor:
        count, size, dim = x.shape
        pairs = (size + 1) // 2
        parents = pick(x, rank_selection(size, (count, 2 * pairs), rng))
        is_crossed = rng.uniform(count, pairs, 1) < self.crossover
        swaps = is_crossed & (rng.uniform(count, pairs, dim) < 0.5)
        children = uniform_crossover(parents, swaps)[:, :size]
        return uniform_mutation(children, self._mutation_chance(dim), rng)
