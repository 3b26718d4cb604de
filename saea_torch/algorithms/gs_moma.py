"""GS-MOMA. Lim, Jin, Ong and Sendhoff 2010, "Generalizing surrogate-assisted evolutionary
computation". With no surrogates it is NSGA-II (Deb, Pratap, Agarwal and Meyarivan 2002)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.memetic import Generation, Memetic
from saea_torch.algorithms.protocol.algorithm import Step
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.algorithms.protocol.runs import OneRun
from saea_torch.operators import genetic
from saea_torch.operators.pareto import crowded_order, crowded_tournament, dominates

_CROSSOVER_INDEX = 15
_MUTATION_INDEX = 20


@dataclass(frozen=True, kw_only=True)
class GSMOMA(Memetic):
    """NSGA-II whose every child is refined on models of a randomly weighted sum of objectives.

    The arguments are those of `GSSOMA`.
    """

    warm_up: int = 10
    local_steps: int = 2
    max_neighbours: int = 150

    several_objectives = True

    def start(self, archive: Archive, rng: Random) -> Generation:
        rows = torch.arange(len(archive), device=archive.device, dtype=torch.int64)
        return Generation(self._survivors(archive, rows))

    def adopt(self, state: Generation, rows: Tensor, archive: Archive) -> Generation:
        return state._replace(rows=self._survivors(archive, state.rows, rows))

    def step(self, state: Generation, archive: Archive, rng: Random) -> Step[Generation]:
        children = yield "offspring", self._breed(archive.x[state.rows], archive.y[state.rows], rng)
        if self._uses_surrogates(state, archive.budget):
            weights = self._random_weights(archive.y[torch.cat([state.rows, children])], rng)
            run = OneRun(archive)
            steps = self._refine(children[None], weights[: len(children)], run, rng)
            optima = (yield from run.taking(steps))[:, 0]
            # Replace and archive: of a child and its optima, keep all that the others do not beat.
            family = torch.cat([children.unsqueeze(0), optima])
            y = archive.y[family]
            children = family[~dominates(y.unsqueeze(1), y.unsqueeze(0)).any(0)]
        return Generation(self._survivors(archive, state.rows, children), state.number + 1)

    def _breed(self, x: Tensor, y: Tensor, rng: Random) -> Tensor:
        size, dim = x.shape
        parents = x[crowded_tournament(y, size + size % 2, rng)]
        crossed = genetic.simulated_binary_crossover(parents, self.crossover, _CROSSOVER_INDEX, rng)
        chance = self._mutation_chance(dim)
        return genetic.polynomial_mutation(crossed[:size], chance, _MUTATION_INDEX, rng)

    @staticmethod
    def _random_weights(y: Tensor, rng: Random) -> Tensor:
        """Uniform on the simplex, over each objective's extent, so that units do not matter."""
        extent = y.amax(0) - y.amin(0)
        return -rng.uniform(*y.shape).neg().log1p() / extent.masked_fill(extent == 0, 1)

    def _survivors(self, archive: Archive, *groups: Tensor) -> Tensor:
        rows = torch.cat(groups).unique()
        return rows[crowded_order(archive.y[rows])[: self.population]]
