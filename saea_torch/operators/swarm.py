"""The move of a particle swarm."""

from torch import Tensor

from saea_kernels.types import ACCELERATION, CONSTRICTION
from saea_torch._random import Random


def fly(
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
