"""What GS-SOMA and GS-MOMA share: a trust-region search for every individual and surrogate.

Lim, Jin, Ong and Sendhoff 2010, "Generalizing surrogate-assisted evolutionary computation".
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from saea_torch import _checks
from saea_torch._random import Random
from saea_torch.protocol.algorithm import Algorithm, Step
from saea_torch.protocol.archive import Archive
from saea_torch.search import descend
from saea_torch.search.boxes import around
from saea_torch.search.local import fills_a_gpu, nearest
from saea_torch.search.trust_region import next_radius
from saea_torch.surrogates import RBF, Ensemble, GaussianProcess, Quadratic, Surrogate
from saea_torch.surrogates.base import fitted

_LEAST_STEP = 1e-4  # of the radius; a shorter one means that the search is at its minimum

_SURROGATES = {
    "ensemble": lambda: Ensemble([GaussianProcess(), RBF("linear"), Quadratic()]),
    "quadratic": lambda: Quadratic(ridge=1.0),  # smooths, though points are as few as terms
    "gp": GaussianProcess,
    "linear-rbf": lambda: RBF("linear"),
    "cubic-rbf": RBF,
}


class Generation(NamedTuple):
    rows: Tensor  # (p,), best first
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
        object.__setattr__(self, "surrogates", tuple(map(_checked_surrogate, given)))

    def design_size(self, dim: int, budget: int) -> int:
        return self.population

    def gains_from_a_gpu(self, dim: int) -> bool:
        return fills_a_gpu(self.population * len(self.surrogates), dim)

    def _mutation_chance(self, dim: int) -> float:
        return min(self.mutation, 1 / dim)

    def _is_warm(self, state: Generation, archive: Archive) -> bool:
        plain_generations = min(self.warm_up, archive.budget // (4 * self.population))
        return bool(self.surrogates) and state.number >= plain_generations

    def _refine(self, rows: Tensor, weights: Tensor, archive: Archive, rng: Random) -> Step[Tensor]:
        """The rows (surrogates, p) where the searches end. Each minimises y · weights (p, k)."""

        def weighted(y: Tensor, rows: Tensor) -> Tensor:  # rows (..., p) -> (..., p)
            return (y.view(len(y), -1)[rows] * weights).sum(-1)

        dim, data = archive.dim, archive.training()
        count = min(dim + (dim + 1) * (dim + 2) // 2, self.max_neighbours)
        near = nearest(archive.x[rows], data.x, count)
        x, y = data.x[near], weighted(data.y, near.T).T
        models = [fitted(_fresh(surrogate), x, y) for surrogate in self.surrogates]
        best = rows.repeat(len(models), 1)
        radius = ((x.amax(1) - x.amin(1)) / 2).repeat(len(models), 1, 1)
        for _ in range(self.local_steps):
            centres, trials, predicted = archive.x[best], [], []
            for model, centre, reach in zip(models, centres, radius, strict=True):  # one or two
                box, seeds = around(centre, reach), rng.seeds(len(rows))
                found = descend(model, *box, start=centre, starts=1, iterations=20, seed=seeds)
                moved = ((found.x - centre).abs() > _LEAST_STEP * reach).any(1, keepdim=True)
                trials.append(found.x.where(moved, centre))  # the centre costs nothing
                predicted.append(model(centre.unsqueeze(1))[:, 0] - found.value)
            tried = (yield "local model", torch.cat(trials)).view_as(best)
            actual = weighted(archive.y, best) - weighted(archive.y, tried)
            radius = next_radius(radius, archive.x[tried] - centres, actual, torch.stack(predicted))
            best = tried.where(actual > 0, best)
        return best


def _checked_surrogate(surrogate: object) -> object:
    if isinstance(surrogate, str):
        return _checks.choice("surrogate", surrogate, _SURROGATES)
    if isinstance(surrogate, type) or not (callable(surrogate) and hasattr(surrogate, "fit")):
        raise TypeError(f"A surrogate is a name, or a module with fit(x, y); got {surrogate!r}.")
    return surrogate


def _fresh(surrogate: str | Surrogate) -> Surrogate:
    return _SURROGATES[surrogate]() if isinstance(surrogate, str) else copy.deepcopy(surrogate)
