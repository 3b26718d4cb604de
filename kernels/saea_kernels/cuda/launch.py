"""Laying a batch of searches out for the Triton kernel."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from saea_kernels.cuda import programs
from saea_kernels.reference import fittest
from saea_kernels.types import Evolution, RadialModels, Swarm

# One stage, so that nothing is prefetched across a barrier. Without maxnreg, ptxas spills early.
OPTIONS = {"num_warps": 8, "num_stages": 1, "maxnreg": 255, "enable_fp_fusion": True}
OPTIONS["sanitize_overflow"] = False  # the hash overflows on purpose, also under TRITON_DEBUG

_CENTRES = 32
_SPLIT_CENTRES = 16
_WORTH_SPLITTING = 20_000  # centres times variables; below this a launch outweighs a turn
_INTERPRETED_PROCESSORS = 8


class Launch(NamedTuple):
    grid: tuple[int, int]
    arguments: dict[str, Any]
    turns: list[tuple[int, int]]  # the first and the last of each launch


def search(
    models: RadialModels,
    middle: Tensor,
    half: Tensor,
    seeds: Tensor,
    settings: Swarm | Evolution,
    dtype: torch.dtype,
) -> Tensor:
    """The best point (b, d) of each search, relative to the middle of its box."""
    grid, arguments, turns = plan(models.centred(middle, dtype), half.to(dtype), seeds, settings)
    with torch.cuda.device(half.device) if half.is_cuda else nullcontext():
        for first, last in turns:
            programs.search[grid](**arguments, first_turn=first, last_turn=last, **OPTIONS)
    return fittest(arguments["scratch"][:, 0, 0], arguments["best_y"][:, 0]).squeeze(1)


def plan(models: RadialModels, half: Tensor, seeds: Tensor, settings: Swarm | Evolution) -> Launch:
    (batch, count, dim), size = models.centres.shape, settings.size
    splits, last = 1, settings.iterations + 1
    if isinstance(settings, Swarm):
        rates, patience = half.new_zeros(2), last + 1
        if count * dim >= _WORTH_SPLITTING and 4 * batch <= _processors(half.device):
            splits = min(_processors(half.device) // batch, -(-count // _SPLIT_CENTRES))
    else:
        rates, patience = half.new_tensor([settings.scale, settings.crossover]), settings.patience
    tensors = {
        "centres": models.centres.mT,
        "norms": models.centres.square().sum(-1),
        "weights": models.weights,
        "shape": models.shape,
        "slope": models.slope,
        "halves": half,
        "seeds": seeds,
        "rates": rates,
        "scratch": half.new_zeros(batch, splits, 3, size, dim),
        "best_y": half.new_full((batch, splits, size), torch.inf),
        "sums": half.new_zeros(batch, 2, splits, size),
    }
    arguments = {name: tensor.contiguous() for name, tensor in tensors.items()} | {
        "size": size,
        "dim": dim,
        "count": count,
        "splits": splits,
        "iterations": settings.iterations,
        "patience": patience,
        "KIND": int(models.kinds[0]),
        "EVOLVE": isinstance(settings, Evolution),
        "CENTRES": _CENTRES if splits == 1 else _SPLIT_CENTRES,
        "POPULATION": max(32, 1 << (size - 1).bit_length()),
    }
    turns = [(0, last)] if splits == 1 else [(turn, turn) for turn in range(last + 1)]
    return Launch((batch, splits), arguments, turns)


def _processors(device: torch.device) -> int:
    if device.type != "cuda":
        return _INTERPRETED_PROCESSORS
    return torch.cuda.get_device_properties(device).multi_processor_count
