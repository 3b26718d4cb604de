"""Counter-based random numbers, so that every backend draws the same values in any order.

Element i of draw t of a search is hash(seed + t · count + i), where count is the draw's size.
The hash constants are those of Chris Wellons's "lowbias32".
"""

import torch
from torch import Tensor

FIRST_MULTIPLIER = 0x7FEB352D
SECOND_MULTIPLIER = 0x846CA68B
UNIT = 2.0**-24

_WORD = 0xFFFFFFFF


def bits(seeds: Tensor, draw: int, size: int, dim: int) -> Tensor:
    """24 random bits in each of (b, size, dim) integers."""
    counter = torch.arange(size * dim, device=seeds.device, dtype=torch.int64).view(size, dim)
    state = (seeds.view(-1, 1, 1) + (counter + draw * size * dim)) & _WORD
    state = ((state ^ (state >> 16)) * FIRST_MULTIPLIER) & _WORD
    state = ((state ^ (state >> 15)) * (SECOND_MULTIPLIER - 2**32)) & _WORD  # fits in int64
    return (state ^ (state >> 16)) >> 8


def uniform(seeds: Tensor, draw: int, like: Tensor) -> Tensor:
    """Uniform numbers in [0, 1) with the shape (b, p, d) and the dtype of `like`."""
    return bits(seeds, draw, *like.shape[1:]).to(like.dtype) * UNIT
