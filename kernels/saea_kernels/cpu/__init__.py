"""The tuned CPU kernels, behind a tensor interface. Each thread takes whole models."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from saea_kernels.cpu import cholesky, searches
from saea_kernels.threads import kernel_threads
from saea_kernels.types import Covariance, Evolution, Factor, RadialModels, Swarm


def _for_each_model(kernel: Any, count: int, *args: Any) -> None:
    # Plain threads, since Numba's own pool resets OpenMP's thread count, which torch shares.
    todo = iter(range(count))

    def work() -> None:
        for model in todo:
            kernel(model, *args)

    helpers = min(kernel_threads(), count) - 1
    if helpers <= 0:
        return work()
    with ThreadPoolExecutor(helpers) as pool:
        futures = [pool.submit(work) for _ in range(helpers)]
        work()
        for future in futures:
            future.result()


def _arrays(*tensors: Tensor) -> tuple[np.ndarray, ...]:
    return tuple(tensor.detach().contiguous().numpy() for tensor in tensors)


def _run(
    kernel: Any, models: RadialModels, boxes: tuple[Tensor, ...], x: Tensor, last: Any
) -> Tensor:
    arrays = (np.array(models.kinds, dtype=np.int64), *_arrays(*models[1:]))
    _for_each_model(kernel, len(x), arrays, _arrays(*boxes), x.numpy(), last)
    return x


def search(
    models: RadialModels,
    middle: Tensor,
    half: Tensor,
    seeds: Tensor,
    settings: Swarm | Evolution,
    dtype: torch.dtype,
) -> Tensor:
    kernel = searches.swarm if isinstance(settings, Swarm) else searches.evolve
    out = middle.new_empty((len(middle), 1, middle.shape[1]), dtype=dtype)
    return _run(kernel, models, (middle, half, seeds), out, settings).squeeze(1)


def social_swarm(
    models: RadialModels, middle: Tensor, half: Tensor, seeds: Tensor, x: Tensor, iterations: int
) -> Tensor:
    out = x.clone(memory_format=torch.contiguous_format)
    return _run(searches.social_swarm, models, (middle, half, seeds), out, iterations)


def values(models: RadialModels, middle: Tensor, x: Tensor) -> Tensor:
    out = middle.new_empty(x.shape[:2])
    _run(searches.values, models, (middle, middle), x.contiguous(), out.numpy())
    return out


def factorise(x: Tensor, mask: Tensor, rhs: Tensor, covariance: Covariance) -> Factor:
    models, count = mask.shape
    factor = Factor(
        x.new_empty((models, count, count)),
        x.new_empty(rhs.shape),
        x.new_empty(mask.shape),
        x.new_empty(models, dtype=torch.bool),
    )
    data = _arrays(x, mask, rhs, covariance.shape, covariance.ridge)
    kernel = (int(covariance.kind), *map(float, covariance[3:]))
    _for_each_model(cholesky.factorise, models, data, kernel, _arrays(*factor))
    return factor
