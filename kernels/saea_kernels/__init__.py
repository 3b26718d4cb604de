"""The hot loops of saea_torch: a torch reference, a CPU kernel and a CUDA kernel.

Each function here picks the fastest one that runs on its tensors' device. The package knows only
tensors, and is internal to saea_torch. `types` has the shape letters.
"""

from functools import cache, partial
from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from saea_kernels import cuda, radial, reference
from saea_kernels.types import (
    Evolution,
    GradientDescent,
    RadialModels,
    SmoothModels,
    Swarm,
)


def backend(device: torch.device) -> str:
    """The kernels that search on this device: "numba", "triton" or "torch"."""
    if device.type == "cpu":
        return "numba"
    return "triton" if device.type == "cuda" and cuda.is_usable(device) else "torch"


def backend_used(device: torch.device, ran: set[str]) -> str:
    """The device's backend if it is among those that `ran`, and has not been given up since."""
    name = backend(device) if ran - {"torch"} else "torch"
    return name if name in ran else "torch"


def fused(name: str, device: torch.device, *args: Any) -> Any:
    """The result of the kernel of that name in `cpu` or `cuda`, or None if it is left to torch."""
    if device.type == "cpu":
        return getattr(_cpu_kernels(), name)(*args)
    if hasattr(cuda, name) and backend(device) == "triton":
        return getattr(cuda, name)(*args)
    return None


@cache
def _cpu_kernels() -> ModuleType:
    return import_module("saea_kernels.cpu")  # only now, since Numba is slow to import


def values(models: RadialModels, x: Tensor) -> Tensor:
    """(b, p), at points (b, p, d) that lie around the origin."""
    found = fused("values", x.device, models, torch.zeros_like(x[:, 0]), x)
    return radial.values(models, x) if found is None else found


def minimise(
    models: RadialModels,
    low: Tensor,
    high: Tensor,
    seeds: Tensor,
    settings: Swarm | Evolution,
    dtype: torch.dtype,
) -> Tensor:
    """Search each box (b, d) in the precision `dtype`; returns the best points in float64."""
    middle, half = (low + high) / 2, (high - low) / 2
    found = fused("search", low.device, models, middle, half, seeds, settings, dtype)
    if found is None:
        f, half = _centred_objective(models, middle, half, dtype)
        found = reference.minimise(f, -half, half, seeds, settings)
    return (middle + found).clamp(low, high)


def social_swarm(
    models: RadialModels,
    low: Tensor,
    high: Tensor,
    seeds: Tensor,
    start: Tensor,
    iterations: int,
    dtype: torch.dtype,
) -> Tensor:
    """See `reference.social_swarm`."""
    middle, half = (low + high) / 2, (high - low) / 2
    x = start - middle.unsqueeze(1)
    found = fused("social_swarm", low.device, models, middle, half, seeds, x.to(dtype), iterations)
    if found is None:
        f, half = _centred_objective(models, middle, half, dtype)
        found = reference.social_swarm(f, -half, half, seeds, x.to(half.dtype), iterations)
    return (middle.unsqueeze(1) + found).clamp(low.unsqueeze(1), high.unsqueeze(1))


def descend(
    models: SmoothModels,
    low: Tensor,
    high: Tensor,
    seeds: Tensor,
    start: Tensor | None,
    settings: GradientDescent,
) -> tuple[Tensor, Tensor] | None:
    """The best end (b, d) of `reference.descend` and its value, if the device has a kernel."""
    origin = models.origin
    start = None if start is None else start.clamp(low, high) - origin
    box = (low - origin, high - origin)
    found = fused("descend", low.device, models, *box, seeds, start, settings)
    if found is None:
        return None
    z, values = found
    best = (origin + reference.fittest(z, values)[:, 0]).clamp(low, high)
    return best, values.amin(1) + models.offset


def _centred_objective(
    models: RadialModels, middle: Tensor, half: Tensor, dtype: torch.dtype
) -> tuple[reference.Objective, Tensor]:
    if not _has_exact_float32_products():
        dtype = torch.float64
    return partial(radial.values, models.centred(middle, dtype)), half.to(dtype)


def _has_exact_float32_products() -> bool:
    """False when the user allows TF32, whose 10 bits would drown the distances."""
    precision = getattr(torch.backends.cuda.matmul, "fp32_precision", None)  # from torch 2.9
    return not (torch.backends.cuda.matmul.allow_tf32 if precision is None else precision == "tf32")
