"""Selection, crossover and mutation."""

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random


def rank_selection(size: int, count: int | tuple[int, ...], rng: Random) -> Tensor:
    """Random rows of a population sorted best first, with chances in proportion to size - rank."""
    chances = np.arange(size, 0, -1)
    return rng.tensor(rng.numpy.choice(size, count, p=chances / chances.sum()), torch.int64)


def uniform_crossover(parents: Tensor, swaps: Tensor) -> Tensor:
    """Two children of each pair from the two halves of `parents`, trading genes where `swaps`."""
    fathers, mothers = parents.chunk(2, -2)
    return torch.cat([mothers.where(swaps, fathers), fathers.where(swaps, mothers)], -2)


def uniform_mutation(x: Tensor, chance: Tensor | float, rng: Random) -> Tensor:
    """Redraw each gene with the given chance."""
    genes, draws = rng.uniform(2, *x.shape)
    return genes.where(draws < chance, x)


def differential_trials(
    x: Tensor, scale: float, crossover: float, rng: Random, base: Tensor | None = None
) -> Tensor:
    """A DE/rand/1/bin trial for each row of x (..., p, d), or DE/best/1/bin from a `base`.

    A variable that leaves the unit cube is redrawn.
    """
    *rows, dim = x.shape
    donors = rng.tensor(_three_others(rows, rng), torch.int64).unsqueeze(-1)
    a, b, c = x.gather(-2, donors.expand(*donors.shape[:-1], dim)).chunk(3, -2)
    mutant = (a if base is None else base).add(b - c, alpha=scale)
    mutant = mutant.where(mutant == mutant.clamp(0, 1), rng.uniform(*x.shape))
    is_crossed = rng.numpy.random(x.shape) < crossover
    is_crossed |= rng.numpy.integers(dim, size=(*rows, 1)) == np.arange(dim)  # at least one
    return mutant.where(rng.tensor(is_crossed, torch.bool), x)


def _three_others(shape: list[int], rng: Random) -> np.ndarray:
    """For populations of shape (..., p), the rows (..., 3p) that follow each in a random ring."""
    ring = rng.numpy.random(shape).argsort()
    places = ring.argsort()
    following = np.concatenate([places + 1, places + 2, places + 3], -1) % shape[-1]
    return np.take_along_axis(ring, following, -1)


def simulated_binary_crossover(parents: Tensor, chance: float, index: float, rng: Random) -> Tensor:
    """Deb and Agrawal's SBX, bounded. A pair crosses with `chance`, in half of its variables."""
    fathers, mothers = parents.chunk(2)
    low, high = torch.minimum(fathers, mothers), torch.maximum(fathers, mothers)
    gap, u = (high - low).clamp_min(1e-14), rng.uniform(*low.shape)

    def spread(room: Tensor) -> Tensor:
        scaled = u * (2 - (1 + 2 * room / gap) ** -(index + 1))
        return scaled.where(scaled <= 1, 1 / (2 - scaled)) ** (1 / (index + 1)) * gap / 2

    middle = (low + high) / 2
    children = torch.cat([middle - spread(low), middle + spread(1 - high)])
    children = uniform_crossover(children, rng.uniform(*low.shape) < 0.5).clamp(0, 1)
    crosses = (rng.uniform(len(low), 1) < chance) & (rng.uniform(*low.shape) < 0.5)
    return children.where(crosses.repeat(2, 1), parents)


def polynomial_mutation(x: Tensor, chance: float, index: float, rng: Random) -> Tensor:
    """Deb's polynomial mutation, bounded."""
    u, power = rng.uniform(*x.shape), index + 1
    down = (2 * u + (1 - 2 * u) * (1 - x) ** power) ** (1 / power) - 1
    up = 1 - (2 * (1 - u) + (2 * u - 1) * x**power) ** (1 / power)
    mutant = (x + down.where(u < 0.5, up)).clamp(0, 1)
    return mutant.where(rng.uniform(*x.shape) < chance, x)
