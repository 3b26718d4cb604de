"""What the particle swarm methods share: their state, their start and their move."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from saea_kernels.types import ACCELERATION, CONSTRICTION
from saea_torch import _checks
from saea_torch._random import Random
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.algorithms.protocol.runs import Batched, OneRun, Runs
from saea_torch.operators.design import latin_hypercubes
from saea_torch.search.local import nearest


class Particles(NamedTuple):
    x: Tensor  # (r, p, d)
    velocity: Tensor  # (r, p, d)
    best: Tensor  # (r, p): the row of each particle's best point

    def best_after(self, owners: Tensor, rows: Tensor, runs: Runs) -> Tensor:
        """Each particle's best row, once particle owners[r, i] has visited rows[r, i]."""
        particles = torch.arange(self.x.shape[1], device=rows.device, dtype=torch.int64)
        is_owner = owners.unsqueeze(1) == particles.unsqueeze(1)  # (r, p, m)
        own = self.best.unsqueeze(2)
        visited = torch.cat([own, rows.unsqueeze(1).where(is_owner, own)], 2)
        values = runs.values(visited.flatten(1)).view_as(visited)
        return visited.gather(2, values.argmin(2, keepdim=True))[..., 0]

    def best_after_own(self, rows: Tensor, runs: Runs) -> Tensor:
        """The same, once each particle has visited its own row."""
        return rows.where(runs.values(rows) < runs.values(self.best), self.best)


@dataclass(frozen=True, kw_only=True)
class SwarmAlgorithm(Batched[Particles]):
    population: int = 30
    speed_limit: float = 0.2

    state_type = Particles

    def __post_init__(self) -> None:
        self._check_counts(population=2)
        _checks.positive("speed_limit", self.speed_limit)

    def design_size(self, dim: int, budget: int) -> int:
        return self.population

    def first_state(self, runs: Runs, rng: Random) -> Particles:
        best = runs.best(self.population)
        x = runs.points(best)
        spread = latin_hypercubes(len(runs), x.shape[1], runs.dim, rng)
        return Particles(x, self.speed_limit * (2 * spread - 1), best)

    def adopt(self, state: Particles, rows: Tensor, archive: Archive) -> Particles:
        owners = nearest(archive.x[rows], state.x[0], 1).mT
        return state._replace(best=state.best_after(owners, rows[None], OneRun(archive)))


def move_particles(
    x: Tensor,
    velocity: Tensor,
    own: Tensor,
    leader: Tensor,
    limit: float,
    rng: Random,
    *,
    per_particle: bool,
    constriction: float = CONSTRICTION,
) -> tuple[Tensor, Tensor]:
    """New positions and velocities (..., p, d), by Clerc and Kennedy's constriction rule.

    v = χ (v + c r₁ (own - x) + c r₂ (leader - x)), within ±limit. r₁ and r₂ are drawn once for
    each particle, or else once for each of its variables.
    """
    r1, r2 = rng.uniform(2, *x.shape[:-1], 1 if per_particle else x.shape[-1])
    pull = r1 * (own - x) + r2 * (leader - x)
    velocity = (constriction * (velocity + ACCELERATION * pull)).clamp(-limit, limit)
    return (x + velocity).clamp(0, 1), velocity
