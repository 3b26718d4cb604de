"""Who uses the cores: the kernels, and not torch's own thread pool.

That pool waits for its slowest thread after every small operation, so one busy core slows it many
times over. The kernels hand out whole models from a queue, and lose only that core's share.
"""

import ctypes
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import torch

_callers_threads: ContextVar[int | None] = ContextVar("callers_threads", default=None)


def kernel_threads() -> int:
    """torch's thread count, as the caller set it."""
    return _callers_threads.get() or torch.get_num_threads()


def one_thread() -> AbstractContextManager[None]:
    return _torch_threads(1)


def all_threads() -> AbstractContextManager[None]:
    """Undo `one_thread`, for the caller's own code."""
    return _torch_threads(kernel_threads())


@contextmanager
def _torch_threads(count: int) -> Iterator[None]:
    """For this thread alone. `torch.set_num_threads` would reach the caller's other threads too."""
    before, (openmp, mkl) = torch.get_num_threads(), _setters()
    token = _callers_threads.set(kernel_threads())
    openmp(count)
    mkl_before = mkl(count)
    try:
        yield
    finally:
        openmp(before)
        mkl(mkl_before)
        _callers_threads.reset(token)


@cache
def _setters() -> list[Any]:
    """Of the OpenMP and MKL inside torch. Where one cannot be reached, torch keeps its threads."""
    files = [torch._C.__file__]
    if os.name == "nt":  # where a library does not answer for those that it loads
        folder = Path(torch.__file__).with_name("lib")
        files += map(str, [*folder.glob("libiomp5md.dll"), *folder.glob("torch_cpu.dll")])
    libraries = list(map(ctypes.CDLL, files))
    return [
        next((getattr(lib, name) for lib in libraries if hasattr(lib, name)), lambda count: 0)
        for name in ("omp_set_num_threads", "MKL_Set_Num_Threads_Local")
    ]
