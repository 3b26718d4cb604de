"""The move of a particle swarm."""

from torch import Tensor

from saea_kernels.types import ACCELERATION, CONSTRICTION
from saea_torch._random import Random


def fly(
    x: Tensor,
    velocity: Tensor,
    own: Tensor,
    leader: Tensor,
    limit: Tensor | float,
    rng: Random,
    per_particle: bool,
) -> tuple[Tensor, Tensor]:
    """New positions and velocities (..., p, d), by Clerc and Kennedy's constriction rule.

    A pull has one random number for each particle, or else one for each of its variables.
    """
    first, second = rng.uniform(2, *x.shape[:-1], 1 if per_particle else x.shape[-1])
    pull = first * (own - x) + second * (leader - x)
    velocity = (CONSTRICTION * (velocity + ACCELERATION * pull)).clamp_min(-limit).clamp_max(limit)
    return (x + velocity).clamp(0, 1), velocity
