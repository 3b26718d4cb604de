"""GSGA. Cai, Gao and Li 2020, "Efficient generalized surrogate-assisted evolutionary algorithm
for high-dimensional expensive problems"."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from saea_kernels.reference import fittest
from saea_kernels.threads import all_threads
from saea_kernels.types import Swarm
from saea_torch._device import in_chunks, moved_together
from saea_torch._random import Random
from saea_torch.algorithms.protocol.archive import GLOBAL_POINTS, Archive
from saea_torch.algorithms.protocol.runs import Batched, OneRun, Runs, Steps
from saea_torch.algorithms.swapping import Swapped, check_swaps, fitted_copy, fitter
from saea_torch.operators.genetic import rank_selection, uniform_crossover, uniform_mutation
from saea_torch.search import descend
from saea_torch.search.boxes import around
from saea_torch.search.local import fills_a_gpu, guides, nearest, neighbourhood_size
from saea_torch.search.trust_region import next_radius
from saea_torch.surrogates import RBF, Kriging
from saea_torch.surrogates.improvement import log_expected_improvement
from saea_torch.surrogates.solve import scratch_bytes

_REMEMBERED = 3000  # the best points, among which local models seek theirs; so long runs stay quick


class GSGAState(NamedTuple):
    rows: Tensor  # (r, p): each run's population
    theta: Tensor  # (r,), of its last Kriging model; (0,) before the first


@dataclass(frozen=True, kw_only=True)
class GSGA(Batched[GSGAState]):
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
        local_surrogate: In place of the local RBFs: a `Surrogate`, or a name as for `GSSOMA`.
        global_surrogate: In place of Kriging. One without `predictive` screens by its prediction.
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
    local_surrogate: Swapped = None
    global_surrogate: Swapped = None

    state_type = GSGAState

    def __post_init__(self) -> None:
        self._check_counts(population=2, evaluated=1, local_steps=1, swarm_iterations=1)
        self._check_shares("crossover", "mutation")
        screens = self.prescreening and self.acquisition is None
        check_swaps(self, self.local_search or self.guided_crossover, screens)

    def design_size(self, dim: int, budget: int) -> int:
        return self.population

    def gains_from_a_gpu(self, dim: int) -> bool:
        return self.acquisition is not None or (
            self.guided_crossover and fills_a_gpu(self.population, dim)
        )

    def first_state(self, runs: Runs, rng: Random) -> GSGAState:
        return GSGAState(runs.best(self.population), runs.y.new_zeros(0))

    def adopt(self, state: GSGAState, rows: Tensor, archive: Archive) -> GSGAState:
        return state._replace(rows=OneRun(archive).fittest(self.population, state.rows, rows[None]))

    def generation(self, state: GSGAState, runs: Runs, rng: Random) -> Steps[GSGAState]:
        rows, theta = runs.fittest(self.population, state.rows), state.theta
        if self.local_search:
            best = yield from self._refine(rows[:, :1], runs, rng)  # Algorithm 2
            rows = torch.cat([best, rows[:, 1:]], 1)
        parents = runs.points(rows)
        if self.guided_crossover:  # Algorithm 3
            inner = Swarm(iterations=self.swarm_iterations or max(50, 2 * runs.dim // 5))
            fit = fitter(self.local_surrogate)
            parents = guides(
                parents, runs.values(rows), runs.training(_REMEMBERED), inner, rng, fit
            )
        children = self._breed(parents, rng)
        if self.prescreening:
            children, theta = self._prescreen(children, theta, runs)  # Algorithm 4
        born = yield "offspring", children
        survivors = rows[:, : max(1, rows.shape[1] - born.shape[1])]
        return GSGAState(torch.cat([survivors, born], 1), theta)

    def _refine(self, row: Tensor, runs: Runs, rng: Random) -> Steps[Tensor]:
        """One small model at a time would leave a GPU idle, so a single run's is on the host."""
        fit = fitter(self.local_surrogate)
        where = "cpu" if len(runs) == 1 and fit is None else row.device
        gain, last = runs.y.new_zeros(len(runs), 1), None
        for _ in range(self.local_steps):
            centre, data = runs.points(row), runs.training(_REMEMBERED)
            near = nearest(centre, data.x, neighbourhood_size(runs.dim), data.mask)
            x, y = data.x.take_along_dim(near.mT, 1), data.y.gather(1, near[:, 0])
            x, y, centre, gain = moved_together(where, x, y, centre[:, 0], gain)
            if last is None:  # half the way from the worst neighbour to the best
                radius = (fittest(x, -y) - fittest(x, y)).norm(dim=2) / 2
            else:
                step, promise = last
                radius = next_radius(radius, step, gain[:, 0], promise)
            model, box = (fit or RBF().fit)(x, y), around(centre, radius)
            seeds = torch.as_tensor(rng.numpy.integers(2**31, size=len(runs)), device=where)
            found = descend(model, *box, start=centre, iterations=15, seed=seeds)
            last = found.x - centre, model(centre.unsqueeze(1))[:, 0] - found.value
            trial = yield "trust region", found.x.unsqueeze(1)
            gain = runs.values(row) - runs.values(trial)
            row = trial.where(gain > 0, row)
        return row

    def _breed(self, parents: Tensor, rng: Random) -> Tensor:
        count, size, dim = parents.shape
        pairs = max(1, round(self.crossover * size) // 2)
        chosen = parents.take_along_dim(rank_selection(size, (count, 2 * pairs, 1), rng), 1)
        children = uniform_crossover(chosen, rng.uniform(count, pairs, dim) > self.crossover)
        mutants = rng.integers(2 * pairs, count, round(self.mutation * size), 1)
        chance = children.new_zeros(count, 2 * pairs, 1).scatter_(1, mutants, self.mutation)
        return uniform_mutation(children, chance, rng)

    def _prescreen(self, children: Tensor, theta: Tensor, runs: Runs) -> tuple[Tensor, Tensor]:
        x, y, mask = runs.training(GLOBAL_POINTS)
        if self.acquisition is not None:  # only in a single run
            with all_threads():
                with torch.enable_grad():  # to fit its model
                    acquisition = self.acquisition(x[0], -y.mT)
                promise = acquisition(children.transpose(0, 1))[None]
        elif self.global_surrogate is not None:
            promise = _promise_of(fitted_copy(self.global_surrogate, x, y), children, y[:, :1])
        else:
            masks = () if mask is None else (mask,)
            last = theta if len(theta) else y[:, :0]
            size = 4 * scratch_bytes(x)
            promise, theta = in_chunks(_promise, children, last, x, y, *masks, bytes_each=size)
        count = min(max(self.evaluated, runs.wanted), children.shape[1])
        return children.take_along_dim(promise.topk(count).indices.unsqueeze(2), 1), theta


def _promise_of(model: Any, children: Tensor, best: Tensor) -> Tensor:
    if not hasattr(model, "predictive"):
        return -model(children)
    normal = model.predictive(children)
    return log_expected_improvement(normal.mean, normal.variance, best)


def _promise(
    children: Tensor, theta: Tensor, x: Tensor, y: Tensor, *mask: Tensor
) -> tuple[Tensor, Tensor]:
    """Log expected improvement. θ drifts slowly, so it is sought only beside the last one."""
    model = (Kriging.beside(theta) if theta.numel() else Kriging()).fit(x, y, *mask)
    return model.log_expected_improvement(children, y[:, :1]), model.theta
