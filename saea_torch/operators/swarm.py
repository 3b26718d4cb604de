"""The move of a particle swarm."""

from torch import Tensor

from saea_kernels.types import ACCELERATION, CONSTRICTION
from saea_torch._random import Random


def fly(
    x: Tensor, velocity: Tensor, own: Tensor, leader: Tensor, limit: Tensor | float, rng: Random
) -> tuple[Tensor, Tensor]:
    """New positions and velocities (..., p, d), by Clerc and Kennedy's constriction rule."""
    first, second = rng.uniform(2, *x.shape[:-1], 1)  # for each particle, not for each variable
    pull = first * (own - x) + second * (leader - x)
    velocity = (CONSTRICTION * (velocity + ACCELERATION * pull)).clamp_min(-limit).clamp_max(limit)
    return (x + velocity).clamp(0, 1), velocity
