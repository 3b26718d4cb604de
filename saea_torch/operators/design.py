"""Choosing points that are spread out."""

import numpy as np
import torch
from torch import Tensor

from saea_kernels.radial import squared_distances
from saea_kernels.reference import pick
from saea_torch._random import Random

_LLOYD_STEPS = 5
_LARGEST_SUBSET = 20


def latin_hypercube(count: int, dim: int, rng: Random) -> Tensor:
    """The points of SciPy's `qmc.LatinHypercube`, whose import would take 0.4 s of each `ask`."""
    (own,) = rng.numpy.spawn(1)
    offsets = own.uniform(size=(count, dim))
    strata = own.permuted(np.tile(np.arange(1, count + 1), (dim, 1)), axis=1).T
    return rng.tensor((strata - offsets) / count)


def latin_hypercubes(runs: int, count: int, dim: int, rng: Random) -> Tensor:
    """A design for each run, (runs, count, d). The columns of one hypercube are shared out."""
    return latin_hypercube(count, runs * dim, rng).view(count, runs, dim).transpose(0, 1)


def perturbation(x: Tensor, rng: Random) -> Tensor:
    """A point near x (1, d): a few variables move, by 0.1% to 30% of their range."""
    dim = x.shape[1]
    moves = rng.numpy.random(dim) < 3 / dim
    moves[rng.numpy.integers(dim)] = True
    step = 10 ** rng.numpy.uniform(-3, -0.5) * rng.numpy.standard_normal(dim) * moves
    return (1 - (1 - (x + rng.tensor(step)).abs()).abs()).clamp(0, 1)  # reflected at the bounds


def subsets(count: int, dim: int, rng: Random) -> np.ndarray:
    """Masks (count, d) of variables to move. Half are neighbours, as related ones tend to be."""
    draw = rng.numpy
    sizes = np.exp(draw.uniform(0, np.log(min(_LARGEST_SUBSET, dim)), (count, 1))).round()
    in_a_row = (np.arange(dim) - draw.integers(dim, size=(count, 1))) % dim
    at_random = draw.random((count, dim)).argsort(1)
    return np.where(draw.random((count, 1)) < 0.5, in_a_row, at_random) < sizes


def across_clusters(x: Tensor, count: int, clusters: int, rng: Random) -> Tensor:
    """`count` points of each x (r, n, d), taken at random from its k-means clusters in turn.

    The k-means steps are written in torch, so that x stays on its device.
    """
    shuffled = rng.numpy.permuted(np.indices(x.shape[:2])[1], axis=1)
    x = pick(x, rng.tensor(shuffled, torch.int64))
    squares = x.square().sum(2)
    means = x[:, :clusters]
    labels = rng.tensor(np.arange(means.shape[1])[:, None], torch.int64)
    for _ in range(_LLOYD_STEPS):
        nearest = squared_distances(means, x, squares).min(1, keepdim=True).indices
        is_member = (nearest == labels).to(x.dtype)  # (r, clusters, n)
        sizes = is_member.sum(2, keepdim=True)
        means = torch.where(sizes > 0, is_member @ x / sizes, means)
    turn = (is_member.cumsum(2) * is_member).sum(1)  # each point's place within its cluster
    return pick(x, turn.argsort(stable=True)[:, :count])
