"""What GS-SOMA and GS-MOMA share: a trust-region search for every individual and surrogate.

Lim, Jin, Ong and Sendhoff 2010, "Generalizing surrogate-assisted evolutionary computation".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.protocol.algorithm import Algorithm
from saea_torch.algorithms.protocol.runs import Runs, Steps
from saea_torch.algorithms.swapping import check_surrogate, fit_copy
from saea_torch.search import descend
from saea_torch.search.boxes import around, next_radius
from saea_torch.search.local import is_worth_a_gpu, nearest
from saea_torch.surrogates import Surrogate

_LEAST_STEP = 1e-4  # of the radius; a shorter one means that the search is at its minimum


class Generation(NamedTuple):
    rows: Tensor  # (p,) or (r, p), best first
    number: int = 1


@dataclass(frozen=True, kw_only=True)
class Memetic(Algorithm[Generation]):
    population: int = 100
    crossover: float = 0.9
    mutation: float = 0.1
    warm_up: int = 20
    local_steps: int = 3
    max_neighbours: int = 600
    surrogates: Sequence[str | Surrogate] = ("ensemble", "quadratic")

    state_type = Generation

    def __post_init__(self) -> None:
        self._check_counts(population=2, warm_up=0, local_steps=1, max_neighbours=2)
        self._check_shares("crossover", "mutation")
        given = self.surrogates if isinstance(self.surrogates, list | tuple) else [self.surrogates]
        object.__setattr__(self, "surrogates", tuple(map(check_surrogate, given)))

    def design_size(self, dim: int, budget: int) -> int:
        return self.population

    def gains_from_a_gpu(self, dim: int) -> bool:
        return is_worth_a_gpu(self.population * len(self.surrogates), dim)

    def _mutation_chance(self, dim: int) -> float:
        """The paper has no cap, and so mutates ever more genes of a child as d grows."""
        return min(self.mutation, 1 / dim)

    def _uses_surrogates(self, state: Generation, budget: int) -> bool:
        plain_generations = min(self.warm_up, budget // (4 * self.population))
        return bool(self.surrogates) and state.number >= plain_generations

    def _neighbours(self, dim: int) -> int:
        """The paper's d more than the terms of a full quadratic, with a cap."""
        return min(dim + (dim + 1) * (dim + 2) // 2, self.max_neighbours)

    def _refine(self, rows: Tensor, weights: Tensor, runs: Runs, rng: Random) -> Steps[Tensor]:
        """The rows (s, r, p) where the searches on s surrogates end, from the rows (r, p).

        Each minimises y · weights (p, k).
        """
        owners = torch.arange(len(runs), device=rows.device, dtype=torch.int64).unsqueeze(1)

        def weighted(y: Tensor, rows: Tensor) -> Tensor:  # rows (..., r, p) -> (..., r p)
            return (y.reshape(*y.shape[:2], -1)[owners, rows] * weights).sum(-1).flatten(-2)

        def points(rows: Tensor) -> Tensor:
            return runs.x[owners, rows].flatten(-3, -2)

        data = runs.training()
        near = nearest(runs.points(rows), data.x, self._neighbours(runs.dim), data.mask)
        x = data.x[owners.unsqueeze(2), near].flatten(0, 1)
        y = weighted(data.y, near.permute(2, 0, 1)).T
        models = [fit_copy(surrogate, x, y) for surrogate in self.surrogates]
        best = rows.repeat(len(models), 1, 1)
        radius = ((x.amax(1) - x.amin(1)) / 2).repeat(len(models), 1, 1)
        for _ in range(self.local_steps):
            centres = points(best)  # (s, r p, d)
            searches = zip(models, centres, radius, strict=True)  # one or two
            trials, predicted = zip(*(_step(*search, rng) for search in searches), strict=True)
            tried = yield "local model", torch.cat([t.view(*rows.shape, -1) for t in trials], 1)
            tried = torch.stack(tried.chunk(len(models), 1))
            actual = weighted(runs.y, best) - weighted(runs.y, tried)
            radius = next_radius(radius, points(tried) - centres, actual, torch.stack(predicted))
            best = tried.where(actual.view_as(best) > 0, best)
        return best


def _step(model: Surrogate, centre: Tensor, radius: Tensor, rng: Random) -> tuple[Tensor, Tensor]:
    """The minimum (b, d) of each model in its trust region, and the gain (b,) that it predicts.

    The paper has SQP. A search that hardly moves gives its centre, which costs no evaluation.
    """
    box = around(centre, radius)
    found = descend(model, *box, start=centre, starts=1, iterations=20, seed=rng.seeds(len(centre)))
    has_moved = ((found.x - centre).abs() > _LEAST_STEP * radius).any(1, keepdim=True)
    gain = model(centre.unsqueeze(1))[:, 0] - found.value
    return found.x.where(has_moved, centre), gain
