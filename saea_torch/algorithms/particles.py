"""What the particle swarm methods share: their state, their start and their memory."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from saea_torch import _checks
from saea_torch._random import Random
from saea_torch.operators.design import latin_hypercube
from saea_torch.protocol.algorithm import Algorithm
from saea_torch.protocol.archive import Archive
from saea_torch.search.local import nearest


class Particles(NamedTuple):
    x: Tensor  # (p, d)
    velocity: Tensor  # (p, d)
    best: Tensor  # (p,): the row of each particle's best point

    def remember(self, owners: Tensor, rows: Tensor, archive: Archive) -> Tensor:
        """Each particle's best row, once particle owners[i] has visited rows[i]."""
        everyone = torch.arange(len(self.x), device=rows.device, dtype=torch.int64).unsqueeze(1)
        visited = rows.where(owners == everyone, self.best.unsqueeze(1))
        visited = torch.cat([self.best.unsqueeze(1), visited], 1)
        return visited.gather(1, archive.y[visited].argmin(1, keepdim=True))[:, 0]


@dataclass(frozen=True, kw_only=True)
class SwarmAlgorithm(Algorithm[Particles]):
    population: int = 30
    speed_limit: float = 0.2

    state_type = Particles

    def __post_init__(self) -> None:
        self._check_counts(population=2)
        _checks.positive("speed_limit", self.speed_limit)

    def design_size(self, dim: int, budget: int) -> int:
        return self.population

    def start(self, archive: Archive, rng: Random) -> Particles:
        best = archive.best(self.population)
        x = archive.x[best]
        velocity = self.speed_limit * (2 * latin_hypercube(len(x), archive.dim, rng) - 1)
        return Particles(x, velocity, best)

    def adopt(self, state: Particles, rows: Tensor, archive: Archive) -> Particles:
        owners = nearest(archive.x[rows], state.x, 1)[:, 0]
        return state._replace(best=state.remember(owners, rows, archive))
