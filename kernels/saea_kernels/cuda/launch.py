"""Laying a batch of searches out for the Triton kernels."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from saea_kernels.cuda import descent, programs, social
from saea_kernels.reference import fittest
from saea_kernels.types import Evolution, GradientDescent, Kind, RadialModels, SmoothModels, Swarm

# One stage, so that nothing is prefetched across a barrier.
OPTIONS = {"num_warps": 8, "num_stages": 1, "enable_fp_fusion": True}
OPTIONS["sanitize_overflow"] = False  # the hash overflows on purpose, also under TRITON_DEBUG

_SEARCH_REGISTERS = 128  # so that two programs of 256 threads fit a multiprocessor's 65,536
_CENTRES = 32
_SPLIT_CENTRES = 16
_WORTH_SPLITTING = 20_000  # centres times variables; below this a launch outweighs a turn
_DESCENT_TILE = 1024  # centres times variables
_INTERPRETED_PROCESSORS = 8


class Launch(NamedTuple):
    program: Any
    grid: tuple[int, int]  # CUDA allows only 65,535 along the second axis
    arguments: dict[str, Any]
    turns: list[dict[str, int]]  # the further arguments of each launch
    registers: int = 255  # of a thread, at most. Without a limit, ptxas spills early.

    @property
    def options(self) -> dict[str, Any]:
        """AMD's backend refuses an option that it does not know."""
        return OPTIONS if torch.version.hip else OPTIONS | {"maxnreg": self.registers}


def run(launch: Launch) -> dict[str, Any]:
    """Gives the arguments, which now hold the results."""
    first = next(value for value in launch.arguments.values() if isinstance(value, Tensor))
    with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
        for turn in launch.turns:
            launch.program[launch.grid](**launch.arguments, **turn, **launch.options)
    return launch.arguments


def search(*args: Any) -> Tensor:
    """The best point (b, d) of each search, relative to the middle of its box."""
    done = run(plan_search(*args))
    return fittest(done["scratch"][:, 0, 0], done["best_y"][:, 0]).squeeze(1)


def social_swarm(*args: Any) -> Tensor:
    """The last population (b, p, d), relative to the middle of its box."""
    done = run(plan_social_swarm(*args))
    return done["scratch"][:, 0, done["iterations"] % 2, 0]


def descend(*args: Any) -> tuple[Tensor, Tensor]:
    """Where each start ends (b, p, d), and its value (b, p) without the offset."""
    done = run(plan_descend(*args))
    return done["ends"], done["values"]


def plan_search(
    models: RadialModels,
    middle: Tensor,
    half: Tensor,
    seeds: Tensor,
    settings: Swarm | Evolution,
    dtype: torch.dtype,
) -> Launch:
    arguments = _radial(models.centred(middle, dtype), half, seeds)
    like = arguments["halves"]
    size, last = settings.size, settings.iterations + 1
    batch, parts = grid = len(half), arguments["splits"]
    if isinstance(settings, Swarm):
        rates = like  # never read
        patience, stride = last + 1, int(not settings.per_particle)
    else:
        rates = like.new_full((2,), settings.scale)
        rates[1:] = settings.crossover
        patience, stride = settings.patience, 1
    arguments |= {
        "rates": rates,
        "scratch": like.new_zeros(batch, parts, 3, size, half.shape[1]),
        "best_y": like.new_full((batch, parts, size), torch.inf),
        "sums": like.new_zeros(batch, 2, parts, size),
        "stalls": seeds.new_zeros(batch, parts),
        "size": size,
        "iterations": settings.iterations,
        "patience": patience,
        "draw_stride": stride,
        "KIND": int(models.kinds[0]),
        "EVOLVE": isinstance(settings, Evolution),
        "POPULATION": max(32, _power_of_two(size)),
    }
    return Launch(programs.search, grid, arguments, _turns(last, parts), _SEARCH_REGISTERS)


def plan_social_swarm(
    models: RadialModels, middle: Tensor, half: Tensor, seeds: Tensor, x: Tensor, iterations: int
) -> Launch:
    models = models.centred(middle, x.dtype)
    arguments = _radial(models, half, seeds)
    size, dim = x.shape[1:]
    batch, parts = grid = len(half), arguments["splits"]
    scratch = x.new_zeros(batch, parts, 2, 2, size, dim)
    scratch[:, :, 0, 0] = x.unsqueeze(1)
    arguments |= {
        "offset": models.offset.contiguous(),
        "scratch": scratch,
        "values": x.new_zeros(batch, parts, size),
        "order": seeds.new_zeros(batch, parts, size),
        "sums": x.new_zeros(batch, 2, len(models.kinds), parts, size),
        "size": size,
        "iterations": iterations,
        **_members(models.kinds),
    }
    return Launch(social.social_swarm, grid, arguments, _turns(iterations, parts))


def plan_descend(
    models: SmoothModels,
    low: Tensor,
    high: Tensor,
    seeds: Tensor,
    start: Tensor | None,
    settings: GradientDescent,
) -> Launch:
    batch, count, dim = models.centres.shape
    boxes, starts = len(low), settings.starts
    tensors = dict(zip(models._fields[2:-1], models[2:-1], strict=True))
    tensors |= {  # an empty tensor has no address, so one that is never read stands in
        name: low for name in ("metric", "weights", "curvature") if not tensors[name].numel()
    }
    tensors |= {
        "lows": low,
        "highs": high,
        "seeds": seeds,
        "start": low if start is None else start,
    }
    width = max(32, _power_of_two(dim))
    arguments = {name: tensor.contiguous() for name, tensor in tensors.items()} | {
        "ends": low.new_empty(boxes, starts, dim),
        "values": low.new_empty(boxes, starts),
        "models": batch,
        "starts": starts,
        "dim": dim,
        "count": count,
        "hessian_rows": models.curvature.shape[1],
        "given": int(start is not None),
        "iterations": settings.iterations,
        **_members(models.kinds),
        "CENTRES": max(1, _DESCENT_TILE // width),
        "WIDTH": width,
    }
    return Launch(descent.descend, (boxes * starts, 1), arguments, [{}])


def splits(batch: int, count: int, dim: int, device: torch.device) -> int:
    """How many programs share the centres of one model."""
    if count * dim < _WORTH_SPLITTING or 4 * batch > _processors(device):
        return 1
    return min(_processors(device) // batch, -(-count // _SPLIT_CENTRES))


def _radial(models: RadialModels, half: Tensor, seeds: Tensor) -> dict[str, Any]:
    """Of models that are centred on their boxes."""
    batch, count, dim = models.centres.shape
    tensors = {
        "centres": models.centres.mT,
        "norms": models.centres.square().sum(-1),
        "weights": models.weights,
        "shape": models.shape,
        "slope": models.slope,
        "halves": half.to(models.centres.dtype),
        "seeds": seeds,
    }
    return {name: tensor.contiguous() for name, tensor in tensors.items()} | {
        "dim": dim,
        "count": count,
        "splits": (parts := splits(batch, count, dim, half.device)),
        "CENTRES": _CENTRES if parts == 1 else _SPLIT_CENTRES,
    }


def _members(kinds: tuple[Kind, ...]) -> dict[str, int]:
    """The kinds as octal digits, which a program can take as one constant."""
    return {"KINDS": sum(kind << 3 * k for k, kind in enumerate(kinds)), "MEMBERS": len(kinds)}


def _turns(last: int, parts: int) -> list[dict[str, int]]:
    spans = [(0, last)] if parts == 1 else [(turn, turn) for turn in range(last + 1)]
    return [{"first_turn": first, "last_turn": end} for first, end in spans]


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _processors(device: torch.device) -> int:
    if device.type != "cuda":
        return _INTERPRETED_PROCESSORS
    return torch.cuda.get_device_properties(device).multi_processor_count
