"""The local step of GSGA and ESPSO: an RBF around every individual, each searched by a swarm."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from saea_kernels.radial import squared_distances
from saea_kernels.types import Swarm
from saea_torch._device import in_chunks
from saea_torch.search.boxes import Minima, around
from saea_torch.search.population import swarm
from saea_torch.surrogates import RBF

_ALPHA = 0.5
_GPU_WORK = 200_000  # models · points · variables; below this, launches outweigh the arithmetic


Fit = Callable[[Tensor, Tensor], Any] | None  # x (b, n, d), y (b, n) -> models; None for RBFs


def guides(
    population: Tensor, values: Tensor, data: Any, settings: Swarm, seeds: Tensor, fit: Fit = None
) -> Tensor:
    """Each individual (r, p, d), or the predicted minimum near it if that beats its value (r, p).

    `data` is each run's x, y and mask.
    """
    x, y, mask = data
    minima = neighbourhood_minima(population, x, y, settings, seeds, mask, fit)
    return minima.x.where((minima.value < values).unsqueeze(2), population)


def nearest(points: Tensor, x: Tensor, count: int, mask: Tensor | None = None) -> Tensor:
    """The rows of x (..., n, d) nearest to each of the points (..., b, d), nearest first."""
    if points.shape[-2] == 1:
        distances = (x - points).square_().sum(-1).unsqueeze(-2)
    else:
        middle = points.mean(-2, keepdim=True)
        distances = squared_distances(points - middle, x - middle)
    if mask is not None:
        distances.masked_fill_(~mask.unsqueeze(-2), torch.inf)
    return distances.topk(min(count, x.shape[-2]), largest=False).indices


def fit_global_rbf(x: Tensor, y: Tensor, kernel: str = "cubic") -> RBF:
    """A model for each run's points (r, n, d), which may have grown at their end."""
    rows = torch.arange(y.numel(), device=x.device, dtype=torch.int64).view(y.shape)
    return RBF(kernel).fit_rows(x.flatten(0, 1), y.flatten(), rows)


def neighbourhood_size(dim: int) -> int:
    """The papers' 5d points, capped where a model would cost more than a global one."""
    return min(5 * dim, max(1000, dim + 100))


def is_worth_a_gpu(models: int, dim: int) -> bool:
    """Whether a batch of this many local models is likely to be quicker on a GPU."""
    return models * neighbourhood_size(dim) * dim >= _GPU_WORK


def neighbourhood_radius(population: Tensor) -> Tensor:
    """r = α D_max / (√d (N - 1)^(1/d)), (..., p, 1). Cai et al. 2019, equation 10."""
    size, dim = population.shape[-2:]
    centred = population - population.mean(-2, keepdim=True)
    farthest = squared_distances(centred, centred).amax(-1, keepdim=True).sqrt()
    return _ALPHA * farthest / (dim**0.5 * (size - 1) ** (1 / dim))


def neighbourhood_minima(
    population: Tensor,
    x: Tensor,
    y: Tensor,
    settings: Swarm,
    seeds: Tensor,
    mask: Tensor | None = None,
    fit: Fit = None,
) -> Minima:
    """The predicted minimum near each individual (r, p, d), from its run's 5d nearest points."""
    runs, size, dim = x.shape
    count = neighbourhood_size(dim) if fit is None else min(neighbourhood_size(dim), size)
    boxes = [end.view(-1, dim) for end in around(population, neighbourhood_radius(population))]
    owners = torch.arange(len(seeds), device=x.device, dtype=torch.int64) // population.shape[1]
    is_shared = size <= count and fit is None  # all of a run's neighbourhoods are the same
    if is_shared:
        shared, rows = RBF().fit(x, y), owners
    else:
        rows = nearest(population, x, count, mask).view(-1, count) + size * owners.unsqueeze(1)
        x, y = x.flatten(0, 1), y.flatten()

    def search(rows: Tensor, low: Tensor, high: Tensor, seeds: Tensor) -> tuple[Tensor, ...]:
        if is_shared:
            models = shared if runs == 1 else shared.take(rows)
        else:
            models = RBF().fit_rows(x, y, rows) if fit is None else fit(x[rows], y[rows])
        return swarm(models, low, high, **settings._asdict(), seed=seeds)

    bytes_each = 64 * dim * (1 if is_shared and runs == 1 else count)
    if fit is not None:  # a user's model may keep several matrices
        bytes_each += 64 * count**2
    found, values = in_chunks(search, rows, *boxes, seeds, bytes_each=bytes_each)
    return Minima(found.view_as(population), values.view(population.shape[:2]))
