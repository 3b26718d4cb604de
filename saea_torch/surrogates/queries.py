"""Predicting any number of points in bounded memory.

A prediction at p points from n training points needs a few (p, n) matrices. Cut into chunks, they
stay in the CPU's cache, which is also several times quicker.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from saea_torch._device import keep_freed_memory

Predict = Callable[[Tensor], Sequence[Tensor]]  # (..., p, d) -> tensors (..., p) or (..., p, k)

_CPU_ENTRIES, _GPU_ENTRIES = 2**17, 2**25  # of one (models, p, n) tensor
_FEWEST_POINTS = 64  # of a chunk; with fewer, reading the models costs more than the arithmetic


def predict_in_chunks(
    predict: Predict, x: Tensor, batch: Sequence[int], entries_each: int
) -> Sequence[Tensor]:
    """predict(x), for a batch of models that each need so many entries for one query point."""
    limit = (_CPU_ENTRIES if x.is_cpu else _GPU_ENTRIES) // entries_each
    size = max(limit // math.prod(batch), _FEWEST_POINTS)
    if math.prod(x.shape[:-1]) <= size:
        return predict(x)

    def chunked(points: Tensor) -> Sequence[Tensor]:
        axis, total = len(batch), points.shape[-2]
        if total <= size:
            return predict(points)
        keep_freed_memory()
        # Results that were kept apart would pin the freed scratch between them, and the heap grows.
        results: list[Tensor] = []
        for index, chunk in enumerate(points.split(size, axis)):
            parts = predict(chunk)
            results = results or [t.new_empty((*batch, total, *t.shape[axis + 1 :])) for t in parts]
            for result, part in zip(results, parts, strict=True):
                result.narrow(axis, index * size, part.shape[axis]).copy_(part)
        return results

    return predict_broadcast(chunked, x, batch)


def predict_broadcast(predict: Predict, x: Tensor, batch: Sequence[int]) -> Sequence[Tensor]:
    """predict(x), where `predict` takes just (*batch, p, d).

    The dimensions of x along which the models are broadcast join its points.
    """
    if x.shape[:-2] == tuple(batch):
        return predict(x)
    shape = np.broadcast_shapes(x.shape[:-2], tuple(batch))
    padded = (1,) * (len(shape) - len(batch)) + tuple(batch)
    shared = [axis for axis, size in enumerate(padded) if size == 1]
    last = list(range(len(shape) - len(shared), len(shape)))
    points = x.expand(*shape, -1, -1).movedim(shared, last)
    count = math.prod(points.shape[len(shape) - len(shared) : -1])
    return [
        t.reshape(*points.shape[:-1], *t.shape[len(batch) + 1 :]).movedim(last, shared)
        for t in predict(points.reshape(*batch, count, x.shape[-1]))
    ]


def is_differentiated(x: Tensor) -> bool:
    """Whether autograd or `torch.func` follows x, which rules out kernels and work in place."""
    is_recorded = x.requires_grad and torch.is_grad_enabled()
    return is_recorded or torch._C._functorch.maybe_current_level() is not None
