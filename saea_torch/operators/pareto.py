"""Pareto ranking of objective vectors (p, k), all minimised."""

import torch
from torch import Tensor

from saea_torch._random import Random

_FRONTS_PER_WAIT = 32


def dominates(a: Tensor, b: Tensor) -> Tensor:
    return (a <= b).all(-1) & (a < b).any(-1)


def front_numbers(y: Tensor) -> Tensor:
    """0 for the non-dominated points, 1 for those dominated only by these, and so on."""
    beaten_by = dominates(y.unsqueeze(0), y.unsqueeze(1)).to(torch.float64)
    remaining, numbers = y.new_ones(len(y)), y.new_zeros(len(y))
    while remaining.any():
        for _ in range(_FRONTS_PER_WAIT):
            remaining = (beaten_by @ remaining).clamp_max(1)  # peel off one front
            numbers += remaining
    return numbers


def crowding_distances(y: Tensor, fronts: Tensor) -> Tensor:
    """NSGA-II's crowding distance within each front; infinite at a front's ends."""
    same = (fronts.unsqueeze(0) == fronts.unsqueeze(1)).unsqueeze(-1)  # (p, p, 1)
    place = y.argsort(dim=0, stable=True).argsort(dim=0)  # breaks ties
    above = y.where(same & (place > place.unsqueeze(1)), torch.inf).amin(1)
    below = y.where(same & (place < place.unsqueeze(1)), -torch.inf).amax(1)
    extent = y.where(same, -torch.inf).amax(1) - y.where(same, torch.inf).amin(1)
    return ((above - below) / extent.clamp_min(1e-300)).sum(1)


def crowded_order(y: Tensor) -> Tensor:
    """The rows of y, best first: by front, then the least crowded."""
    fronts = front_numbers(y)
    order = crowding_distances(y, fronts).argsort(descending=True, stable=True)
    return order[fronts[order].argsort(stable=True)]


def crowded_tournament(y: Tensor, count: int, rng: Random) -> Tensor:
    """Rows of y: of two at random, the one that dominates, or else the less crowded."""
    a, b = rng.integers(len(y), 2, count)
    room = crowding_distances(y, front_numbers(y))
    return a.where(dominates(y[a], y[b]) | ((room[a] >= room[b]) & ~dominates(y[b], y[a])), b)
