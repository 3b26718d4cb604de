"""The local step of GSGA and ESPSO: an RBF around every individual, each searched by a swarm."""

from torch import Tensor

from saea_kernels.radial import squared_distances
from saea_kernels.types import Swarm
from saea_torch._device import in_chunks
from saea_torch._random import Random
from saea_torch.search.boxes import Minima, around
from saea_torch.search.population import swarm
from saea_torch.surrogates import RBF

_ALPHA = 0.5
_GPU_WORK = 200_000  # models · points · variables; below this, launches outweigh the arithmetic


def guides(
    population: Tensor, values: Tensor, x: Tensor, y: Tensor, settings: Swarm, rng: Random
) -> Tensor:
    """Each individual (b, d), or the predicted minimum near it if that beats its value (b,)."""
    minima = neighbourhood_minima(population, x, y, settings, rng.seeds(len(population)))
    return minima.x.where((minima.value < values).unsqueeze(1), population)


def nearest(points: Tensor, x: Tensor, count: int) -> Tensor:
    """The rows of x (n, d) nearest to each of the points (b, d), nearest first."""
    middle = points.mean(0)
    distances = squared_distances(points - middle, x - middle)
    return distances.topk(min(count, len(x)), largest=False).indices


def neighbourhood_size(dim: int) -> int:
    """The papers' 5d points, capped where a model would cost more than a global one."""
    return min(5 * dim, max(1000, dim + 100))


def fills_a_gpu(models: int, dim: int) -> bool:
    """Whether a batch of this many local models is likely to be quicker on a GPU."""
    return models * neighbourhood_size(dim) * dim >= _GPU_WORK


def neighbourhood_radius(population: Tensor) -> Tensor:
    """r = α D_max / (√d (N - 1)^(1/d)), (b, 1). Cai et al. 2019, equation 10."""
    size, dim = population.shape
    centred = population - population.mean(0)
    farthest = squared_distances(centred, centred).amax(1, keepdim=True).sqrt()
    return _ALPHA * farthest / (dim**0.5 * (size - 1) ** (1 / dim))


def neighbourhood_minima(
    population: Tensor, x: Tensor, y: Tensor, settings: Swarm, seeds: Tensor
) -> Minima:
    """The predicted minimum near each individual (b, d), from its 5d nearest data points."""
    dim, radius = x.shape[1], neighbourhood_radius(population)
    count = neighbourhood_size(dim)
    if len(x) <= count:  # all the neighbourhoods are the same
        return swarm(RBF().fit(x, y), *around(population, radius), **settings._asdict(), seed=seeds)

    def search(centres: Tensor, radius: Tensor, seeds: Tensor) -> tuple[Tensor, ...]:
        models = RBF().fit_rows(x, y, nearest(centres, x, count))
        return swarm(models, *around(centres, radius), **settings._asdict(), seed=seeds)

    return Minima(*in_chunks(search, population, radius, seeds, bytes_each=64 * count * dim))
