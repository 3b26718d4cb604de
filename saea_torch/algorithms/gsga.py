"""GSGA. Cai, Gao and Li 2020, "Efficient generalized surrogate-assisted evolutionary algorithm
for high-dimensional expensive problems"."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from saea_kernels.reference import fittest, pick
from saea_kernels.threads import all_threads
from saea_kernels.types import Swarm
from saea_torch._device import in_background, in_chunks, moved_together
from saea_torch._random import Random
from saea_torch.algorithms.protocol.archive import GLOBAL_POINTS, Archive
from saea_torch.algorithms.protocol.runs import Batched, OneRun, Runs, Steps, Training
from saea_torch.algorithms.swapping import Swapped, check_surrogates, fit_copy, fitter
from saea_torch.operators.genetic import rank_selection, uniform_crossover
from saea_torch.search import descend
from saea_torch.search.boxes import around, next_radius
from saea_torch.search.local import guides, is_worth_a_gpu, nearest, neighbourhood_size
from saea_torch.surrogates import RBF, Kriging
from saea_torch.surrogates.kriging import log_expected_improvement
from saea_torch.surrogates.solve import scratch_bytes

# Three limits that the paper lacks. They keep the cost of a generation from growing with the run.
_LOCAL_POOL = 3000  # the best points, among which local models seek their neighbours
_KRIGING_POINTS = 500  # the best points, which Kriging is fitted to; or 10 d, if that is more
_THETA_POINTS = 200  # with n points, θ is sought in a share (this / n)² of the generations

_DESCENT_ITERATIONS = 15
_WORTH_A_THREAD = 200  # points of a single run's Kriging model

# From the children (r, m, d) to a score (r, m) of each, higher better, and Kriging's next θ.
Scoring = Callable[[Tensor], tuple[Tensor, ...]]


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
        check_surrogates(self, self.local_search or self.guided_crossover, screens)

    def design_size(self, dim: int, budget: int) -> int:
        return self.population

    def gains_from_a_gpu(self, dim: int) -> bool:
        return self.acquisition is not None or (
            self.guided_crossover and is_worth_a_gpu(self.population, dim)
        )

    def first_state(self, runs: Runs, rng: Random) -> GSGAState:
        return GSGAState(runs.best(self.population), runs.y.new_zeros(0))

    def adopt(self, state: GSGAState, rows: Tensor, archive: Archive) -> GSGAState:
        return state._replace(rows=OneRun(archive).fittest(self.population, state.rows, rows[None]))

    def generation(self, state: GSGAState, runs: Runs, rng: Random) -> Steps[GSGAState]:
        rows = runs.fittest(self.population, state.rows)
        if self.local_search:
            best = yield from self._refine(rows[:, :1], runs, rng)
            rows = torch.cat([best, rows[:, 1:]], 1)
        # What is random is drawn first, so that Kriging can be fitted beside the local models.
        seeds = rng.seeds(rows.numel()) if self.guided_crossover else None
        parents = runs.points(rows)
        breed = self._breeding(parents.shape, rng)
        score = self._scoring(state.theta, runs, rng) if self.prescreening else None
        if seeds is not None:  # equation 8
            inner = Swarm(iterations=self.swarm_iterations or max(50, 2 * runs.dim // 5))
            data, fit = runs.training(_LOCAL_POOL), fitter(self.local_surrogate)
            parents = guides(parents, runs.values(rows), data, inner, seeds, fit)
        children, theta = breed(parents), state.theta
        if score is not None:  # Algorithm 4
            scores, theta = score(children)
            count = min(max(self.evaluated, runs.wanted), children.shape[1])
            children = pick(children, scores.topk(count).indices)
        born = yield "offspring", children
        survivors = rows[:, : max(1, rows.shape[1] - born.shape[1])]
        return GSGAState(torch.cat([survivors, born], 1), theta)

    def _refine(self, row: Tensor, runs: Runs, rng: Random) -> Steps[Tensor]:
        """Algorithm 2: a trust-region search from each run's row (r, 1). Gives where it ends."""
        fit = fitter(self.local_surrogate) or RBF().fit
        # One small model at a time would leave a GPU idle, so a single run's is on the host.
        device = "cpu" if len(runs) == 1 and self.local_surrogate is None else row.device
        gain = runs.y.new_zeros(len(runs), 1)
        last_step = None
        for remaining in reversed(range(self.local_steps)):
            centre = runs.points(row)
            data = runs.training(_LOCAL_POOL)
            near = nearest(centre, data.x, neighbourhood_size(runs.dim), data.mask)[:, 0]
            x, y = pick(data.x, near), data.y.gather(1, near)
            x, y, centre, gain = moved_together(device, x, y, centre[:, 0], gain)
            if last_step is None:  # half the way from the worst neighbour to the best
                radius = (fittest(x, -y) - fittest(x, y)).norm(dim=2) / 2
            else:
                step, predicted_gain = last_step
                radius = next_radius(radius, step, gain[:, 0], predicted_gain)

            model = fit(x, y)
            box = around(centre, radius)
            seeds = torch.as_tensor(rng.numpy.integers(2**31, size=len(runs)), device=device)
            # The paper has SQP, from the same ten starts.
            found = descend(model, *box, start=centre, iterations=_DESCENT_ITERATIONS, seed=seeds)
            if remaining:
                last_step = found.x - centre, model(centre.unsqueeze(1))[:, 0] - found.value

            trial = yield "trust region", found.x.unsqueeze(1)
            gain = runs.values(row) - runs.values(trial)
            row = trial.where(gain > 0, row)
        return row

    def _breeding(self, shape: torch.Size, rng: Random) -> Callable[[Tensor], Tensor]:
        """From parents of that shape to their children, by Algorithm 3 from line 5.

        Its lines 19 to 23 are garbled; ours cross two guides.
        """
        count, size, dim = shape
        pairs = max(1, round(self.crossover * size) // 2)
        mates = rank_selection(size, (count, 2 * pairs), rng)
        swaps = rng.uniform(count, pairs, dim) > self.crossover
        mutants = rng.integers(2 * pairs, count, round(self.mutation * size), 1)
        genes, draws = rng.uniform(2, count, 2 * pairs, dim)
        mutates = draws < draws.new_zeros(count, 2 * pairs, 1).scatter_(1, mutants, self.mutation)
        return lambda parents: genes.where(mutates, uniform_crossover(pick(parents, mates), swaps))

    def _scoring(self, theta: Tensor, runs: Runs, rng: Random) -> Scoring:
        if self.acquisition is None and self.global_surrogate is None:
            count = min(max(_KRIGING_POINTS, 10 * runs.dim), GLOBAL_POINTS)
            return _kriging_scoring(theta, runs.training(count), rng)
        return lambda children: (self._users_scores(children, runs.training(GLOBAL_POINTS)), theta)

    def _users_scores(self, children: Tensor, data: Training) -> Tensor:
        x, y, _ = data
        if self.acquisition is not None:  # only in a single run
            with all_threads():
                with torch.enable_grad():  # to fit its model
                    acquisition = self.acquisition(x[0], -y.mT)
                return acquisition(children.transpose(0, 1))[None]
        assert self.global_surrogate is not None
        model: Any = fit_copy(self.global_surrogate, x, y)
        if not hasattr(model, "predictive"):
            return -model(children)
        normal = model.predictive(children)
        return log_expected_improvement(normal.mean, normal.variance, y[:, :1])


def _kriging_scoring(theta: Tensor, data: Training, rng: Random) -> Scoring:
    """By log expected improvement, since the paper's plain form underflows.

    The paper seeks θ afresh by DIRECT. It drifts slowly, so we seek it only beside the last one.
    """
    seeks_theta = rng.numpy.random() < (_THETA_POINTS / data.y.shape[1]) ** 2
    tensors = [tensor for tensor in data if tensor is not None]
    best = data.y[:, :1]

    def fit(last: Tensor, *training: Tensor) -> Kriging:
        if len(theta) == 0:
            return Kriging().fit(*training)
        return (Kriging.beside(last) if seeks_theta else Kriging.at(last)).fit(*training)

    def score(model: Kriging, children: Tensor, best: Tensor) -> tuple[Tensor, Tensor]:
        return model.log_expected_improvement(children, best), model.theta

    if len(best) == 1 and data.y.shape[1] >= _WORTH_A_THREAD:
        model = in_background(partial(fit, theta, *tensors), best.device)
        return lambda children: score(model(), children, best)

    def of_chunk(children: Tensor, best: Tensor, *rest: Tensor) -> tuple[Tensor, Tensor]:
        return score(fit(*rest), children, best)

    size = 4 * scratch_bytes(data.x)
    return lambda children: in_chunks(of_chunk, children, best, theta, *tensors, bytes_each=size)
