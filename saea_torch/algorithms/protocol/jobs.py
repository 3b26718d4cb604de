"""Tensor work that a method hands to the engine, so that many runs can share one batch.

A method that keeps its books on the host writes `found = yield from computed(function, arrays)`.
The function is written for a batch: each array reaches it as a float64 tensor with one more
dimension in front. Jobs with equal functions and shapes go together, whichever run they are from.
"""

from collections.abc import Callable, Generator, Hashable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch

from saea_kernels import usage
from saea_torch._device import BATCH_BYTES, GPU_BYTES, plain_torch

_COPIES = 16  # of its arrays, and of a matrix of all pairs of its points, that a job may hold


class Padded(NamedTuple):
    """An array whose length differs between jobs. The shorter ones get zeros in front."""

    array: np.ndarray


class Job(NamedTuple):
    function: Callable[[Any], Any]  # hashable; it maps a NamedTuple of tensors to another
    arrays: Any  # a NamedTuple of numbers, arrays and `Padded` arrays
    needs_autograd: bool = False


class Done(NamedTuple):
    results: list[Any]  # of each job
    kernels: set[str]  # the compiled ones that have run


def computed(function: Callable[[Any], Any], arrays: Any) -> Generator[Any, Any, Any]:
    """The function's results for these arrays, as arrays on the host."""
    return (yield [Job(function, arrays)])[0]


def results(jobs: Sequence[Job], device: torch.device | str) -> Done:
    """Every batch takes one copy to the device, and one back."""
    found: dict[int, Any] = {}
    kernels, device = set[str](), torch.device(device)
    for places in alike(jobs):
        budget = BATCH_BYTES // 4 if device.type == "cpu" else GPU_BYTES
        size = max(1, budget // max(_bytes(jobs[place]) for place in places))
        for start in range(0, len(places), size):
            batch = places[start : start + size]
            with plain_torch(device), usage.recorded(kernels):
                found.update(zip(batch, _batch([jobs[k] for k in batch], device), strict=True))
    return Done([found[place] for place in range(len(jobs))], kernels)


def alike(jobs: Sequence[Job]) -> list[list[int]]:
    """The places of the jobs, in groups that can share a batch."""
    if len(jobs) == 1:
        return [[0]]
    groups: dict[Hashable, list[int]] = {}
    for place, (function, arrays, _) in enumerate(jobs):
        shapes = tuple(a.array.shape[1:] if isinstance(a, Padded) else np.shape(a) for a in arrays)
        groups.setdefault((function, shapes), []).append(place)
    return list(groups.values())


def _bytes(job: Job) -> int:
    padded = [a.array for a in job.arrays if isinstance(a, Padded)]
    points = max(map(len, padded), default=1)
    return 8 * _COPIES * (points**2 + sum(array.size for array in padded))


def _batch(jobs: list[Job], device: torch.device) -> list[Any]:
    stacks = [_stacked(column) for column in zip(*(job.arrays for job in jobs), strict=True)]
    flat = np.concatenate(stacks, None, dtype=np.float64)
    parts = torch.as_tensor(flat, device=device).split([stack.size for stack in stacks])
    given = (part.view(stack.shape) for part, stack in zip(parts, stacks, strict=True))
    function, arrays, needs_autograd = jobs[0]
    # Small operations on the CPU are a quarter quicker in inference mode.
    is_plain = device.type == "cpu" and not needs_autograd
    with torch.inference_mode() if is_plain else nullcontext():
        found = function(type(arrays)(*given))

    table = torch.cat([tensor.reshape(len(jobs), -1) for tensor in found], 1).cpu().numpy()
    columns, start = [], 0
    for tensor in found:
        end = start + tensor.numel() // len(jobs)
        columns.append(table[:, start:end].reshape(tensor.shape))
        start = end
    return [type(found)(*(column[k].copy() for column in columns)) for k in range(len(jobs))]


def _stacked(column: Sequence[Any]) -> np.ndarray:
    if not isinstance(column[0], Padded):
        return np.asarray(column)
    length = max(len(own.array) for own in column)
    stack = np.zeros((len(column), length, *column[0].array.shape[1:]))
    for line, (array,) in zip(stack, column, strict=True):
        line[length - len(array) :] = array
    return stack
