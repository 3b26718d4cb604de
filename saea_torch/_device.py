"""Choosing a device, and fitting work into its memory."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from saea_kernels import cuda
from saea_kernels.threads import kernel_threads, one_thread

CACHE_BYTES = 24 * 2**20  # CPU scratch this small is reused by the allocator and stays in cache
BATCH_BYTES = 256 * 2**20
GPU_BYTES = 2 * 2**30

T = TypeVar("T")


def resolve(device: str | torch.device, wants_a_gpu: bool = True) -> torch.device:
    """The device to run on. "auto" is CUDA when it is wanted and works, and the CPU otherwise.

    Without Triton a search is thousands of launches in place of one, so the CPU is quicker.
    """
    if device == "auto":
        has_a_gpu = wants_a_gpu and _has_gpu_kernels() and any_gpu() == "cuda"
        device = "cuda" if has_a_gpu and cuda.works(torch.device("cuda")) else "cpu"
    device = parsed(device)
    if fault := _fault(device):
        cause = "is full" if "out of memory" in fault else "cannot compute in float64"
        raise ValueError(f"device='{device}' {cause} ({fault}). Use device='cpu' or 'auto'.")
    return torch.empty(0, device=device, dtype=torch.float64).device  # with its index


def as_float64(values: Any, device: torch.device | None = None) -> Tensor:
    """On that device, or else where it is. Apple's GPU has no float64, so the host stands in."""
    if not isinstance(values, Tensor):
        return torch.as_tensor(values, device=device or "cpu", dtype=torch.float64)
    if values.dtype == torch.float64 and device in (None, values.device):
        return values
    values = values.cpu() if values.is_mps else values
    return values.to(device or values.device, torch.float64)


def any_gpu() -> str:
    """The name of a GPU that can compute, with or without Triton, or else of the CPU."""
    return "cuda" if torch.cuda.is_available() and not _fault(torch.device("cuda")) else "cpu"


def parsed(device: str | torch.device) -> torch.device:
    """Checks the name, and starts nothing on that device."""
    try:
        device = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"Unknown device {device!r}. Use 'auto', 'cpu' or 'cuda'.") from error
    if device.type == "cuda" and not torch.cuda.is_available():
        cause = "sees no GPU" if torch.version.cuda else "was built without CUDA"
        raise ValueError(
            f"device='{device}' is not available: this PyTorch ({torch.__version__}) {cause}. "
            "Use device='cpu' or 'auto'."
        )
    return device


def _has_gpu_kernels() -> bool:
    return torch.cuda.is_available() and cuda.is_installed()


def _fault(device: torch.device) -> str:
    try:
        with one_thread():  # OpenMP's pool, once started, would hang a forked child
            eye = torch.ones(2, device=device, dtype=torch.float64).diag()
            torch.linalg.cholesky_ex(eye @ eye).L.sum().item()  # on CUDA, cuBLAS and cuSOLVER
    except Exception as error:  # each backend has its own exception type
        return f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    return ""


@contextmanager
def plain_torch(device: torch.device) -> Iterator[None]:
    """Shield a computation from the caller's inference, gradient and autocast modes, and
    from other programs on the cores."""
    autocast = device.type in ("cpu", "cuda") and torch.is_autocast_enabled(device.type)
    with (
        torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext(),
        torch.no_grad(),
        one_thread(),
        torch.autocast(device.type, enabled=False) if autocast else nullcontext(),
    ):
        yield


def in_background(work: Callable[[], T], device: torch.device) -> Callable[[], T]:
    """A call that gives the work's result. If the CPU has a second thread, the work starts now."""
    if device.type != "cpu" or kernel_threads() == 1:
        return work
    pool = ThreadPoolExecutor(1)
    future = pool.submit(copy_context().run, plain_torch(device)(work))
    pool.shutdown(wait=False)
    return future.result


def moved_together(device: torch.device | str, *tensors: Tensor) -> Sequence[Tensor]:
    """Tensors of one dtype, moved by one copy. Each copy to or from a GPU waits for it."""
    if tensors[0].device == torch.device(device):
        return tensors
    packed = torch.cat([tensor.flatten() for tensor in tensors]).to(device)
    parts = packed.split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]


@cache
def keep_freed_memory() -> None:
    """glibc gives large scratch back to the system after each use, which can triple the time,
    until it has seen a larger block freed. This one is never touched, and so costs nothing."""
    torch.empty(CACHE_BYTES, device="cpu", dtype=torch.uint8)


def in_chunks(
    work: Callable[..., tuple[Tensor, ...]],
    *batches: Tensor,
    bytes_each: int,
    on_cpu: int = BATCH_BYTES,
) -> tuple[Tensor, ...]:
    """work(*batches), in slices along the first dimension of a fixed size in bytes.

    A slice's size can change the rounding, so it must not follow the memory that happens to be
    free: a resumed run would go another way. Only when memory runs out are the slices halved.
    """
    device, total = batches[0].device, len(batches[0])
    size = max(1, (GPU_BYTES if device.type == "cuda" else on_cpu) // max(1, bytes_each))
    if device.type == "cpu":
        keep_freed_memory()
        threads = kernel_threads()
        size = max(1, size // threads) * threads  # an equal share for each
    results, start = [], 0
    while start < total:
        size = min(size, total - start)
        try:
            results.append(work(*(batch[start : start + size] for batch in batches)))
            start += size
        except torch.OutOfMemoryError:
            if size == 1:
                raise
            size //= 2
    if len(results) == 1:
        return results[0]
    return tuple(torch.cat(parts) for parts in zip(*results, strict=True))


def lower_median(values: Tensor, dim: int) -> Tensor:
    """Keeps the dimension. On CUDA, deterministic mode refuses torch's own along a dimension."""
    return values.sort(dim).values.narrow(dim, (values.shape[dim] - 1) // 2, 1)
