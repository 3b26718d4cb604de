"""GSGA. Cai, Gao and Li 2020, "Efficient generalized surrogate-assisted evolutionary algorithm
for high-dimensional expensive problems"."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from saea_kernels.threads import all_threads
from saea_kernels.types import Swarm
from saea_torch._random import Random
from saea_torch.operators.genetic import rank_selection, uniform_crossover, uniform_mutation
from saea_torch.protocol.algorithm import Algorithm, Step, fittest_of
from saea_torch.protocol.archive import GLOBAL_POINTS, Archive
from saea_torch.search import descend
from saea_torch.search.boxes import around
from saea_torch.search.local import fills_a_gpu, guides, nearest, neighbourhood_size
from saea_torch.search.trust_region import next_radius
from saea_torch.surrogates import RBF, Kriging
from saea_torch.surrogates.kriging import THETA_RANGE


class GSGAState(NamedTuple):
    rows: Tensor  # (p,): the population
    theta: float = 0.0  # of the last Kriging model, or 0 before the first


@dataclass(frozen=True, kw_only=True)
class GSGA(Algorithm[GSGAState]):
    """A genetic algorithm that breeds from the predicted minima around its individuals.

    Args:
        population: N, which is also the size of the initial design.
        crossover: The chance that a child takes a gene from its own parent. As in the paper, it
            is also the number of children as a share of N.
        mutation: The share of N that is mutated, and the chance that such a child's gene is.
        evaluated: How many children pass the prescreening.
        local_steps: Trust-region evaluations in each generation.
        swarm_iterations: Of the search for each predicted minimum. Its scatter keeps the
            population diverse, so more is not better. By default 50, or 0.4 d if that is more.
        local_search: Refine the best individual in a trust region.
        guided_crossover: Breed from predicted local minima.
        prescreening: Evaluate only the children of highest expected improvement.
        acquisition: Prescreen with BoTorch instead. It takes the points (n, d) in the unit cube and
            their negated values (n, 1), and returns an acquisition function to maximise.
    """

    population: int = 50
    crossover: float = 0.9
    mutation: float = 0.1
    evaluated: int = 10
    local_steps: int = 3
    swarm_iterations: int | None = None
    local_search: bool = True
    guided_crossover: bool = True
    prescreening: bool = True
    acquisition: Callable[[Tensor, Tensor], Callable[[Tensor], Tensor]] | None = None

    state_type = GSGAState

    def __post_init__(self) -> None:
        self._check_counts(population=2, evaluated=1, local_steps=1, swarm_iterations=1)
        self._check_shares("crossover", "mutation")

    def design_size(self, dim: int, budget: int) -> int:
        return self.population

    def gains_from_a_gpu(self, dim: int) -> bool:
        return self.acquisition is not None or (
            self.guided_crossover and fills_a_gpu(self.population, dim)
        )

    def start(self, archive: Archive, rng: Random) -> GSGAState:
        return GSGAState(archive.best(self.population))

    def adopt(self, state: GSGAState, rows: Tensor, archive: Archive) -> GSGAState:
        return state._replace(rows=fittest_of(archive, self.population, state.rows, rows))

    def step(self, state: GSGAState, archive: Archive, rng: Random) -> Step[GSGAState]:
        rows, theta = fittest_of(archive, self.population, state.rows), state.theta
        if self.local_search:
            best = yield from self._refine(rows[:1], archive, rng)  # Algorithm 2
            rows = torch.cat([best, rows[1:]])
        parents = archive.x[rows]
        if self.guided_crossover:  # Algorithm 3
            iterations = self.swarm_iterations or max(50, 2 * archive.dim // 5)
            parents = guides(
                parents, archive.y[rows], *archive.training(), Swarm(iterations=iterations), rng
            )
        children = self._breed(parents, rng)
        if self.prescreening:
            children, theta = self._prescreen(children, theta, archive)  # Algorithm 4
        born = yield "offspring", children
        return GSGAState(torch.cat([rows[: max(1, len(rows) - len(born))], born]), theta)

    def _refine(self, best: Tensor, archive: Archive, rng: Random) -> Step[Tensor]:
        """One small model at a time would leave a GPU idle, so this runs on the host."""
        radius, row = None, int(best)
        for _ in range(self.local_steps):
            centre, data = archive.x[row : row + 1], archive.training()
            near = nearest(centre, data.x, neighbourhood_size(archive.dim))[0]
            centre, x, y = centre.cpu(), data.x[near].cpu(), data.y[near].cpu()
            if radius is None:  # half the way from the worst neighbour to the best
                radius = (x[y.argmax()] - x[y.argmin()]).norm().view(1, 1) / 2
            model, box = RBF().fit(x, y), around(centre, radius)
            seed = torch.from_numpy(rng.numpy.integers(2**31, size=1))
            found = descend(model, *box, start=centre, iterations=15, seed=seed)
            trial = int((yield "trust region", found.x))
            actual = y.new_tensor(archive.ranks[row] - archive.ranks[trial])
            radius = next_radius(radius, found.x - centre, actual, model(centre) - found.value)
            row = trial if actual > 0 else row
        return archive.indices([row])

    def _breed(self, parents: Tensor, rng: Random) -> Tensor:
        size, dim = parents.shape
        pairs = max(1, round(self.crossover * size) // 2)
        chosen = parents[rank_selection(size, 2 * pairs, rng)]
        children = uniform_crossover(chosen, rng.uniform(pairs, dim) > self.crossover)
        mutants = rng.integers(2 * pairs, round(self.mutation * size))
        chance = children.new_zeros(2 * pairs, 1).index_fill_(0, mutants, self.mutation)
        return uniform_mutation(children, chance, rng)

    def _prescreen(self, children: Tensor, theta: float, archive: Archive) -> tuple[Tensor, float]:
        data, (low, high) = archive.training(GLOBAL_POINTS), THETA_RANGE
        count = min(max(self.evaluated, archive.wanted), len(children))
        if self.acquisition is not None:
            with all_threads():
                with torch.enable_grad():  # to fit its model
                    acquisition = self.acquisition(data.x, -data.y.unsqueeze(1))
                return children[acquisition(children.unsqueeze(1)).topk(count).indices], theta
        if theta:  # θ drifts slowly, so look only beside the last one
            model = Kriging((max(low, theta / 2), min(high, 2 * theta)), grid=3, rounds=1)
        else:
            model = Kriging()
        promise = model.fit(*data).log_expected_improvement(children, data.y[0])
        return children[promise.topk(count).indices], float(model.theta)
