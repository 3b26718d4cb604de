"""The memory of the latest factorisations. It changes no result, only how soon one is reached."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from saea_kernels.cpu.cholesky import LANES, Workspace
from saea_kernels.cpu.lanes import BYTES

_STEP = 256  # points; a model can grow by this many in one workspace
_MOST_BYTES = 16 * 2**20  # of one that is kept
_MOST_KEPT = 4 + 2 * (os.cpu_count() or 1)

_idle: dict[tuple[int, ...], Workspace] = {}


@contextmanager
def workspace(kind: int, count: int, dim: int, worker: int) -> Iterator[Workspace]:
    """The one that this worker last used for such a model, unless another thread has it now."""
    capacity = -(-count // _STEP) * _STEP
    key = kind, capacity, dim, worker
    work = _idle.pop(key, None) or _fresh(capacity, dim)
    yield work
    if work.points.nbytes + work.upper.nbytes + work.basis.nbytes <= _MOST_BYTES:
        _idle[key] = work
    for old in list(_idle)[:-_MOST_KEPT]:
        _idle.pop(old, None)


def _fresh(capacity: int, dim: int) -> Workspace:
    mask, kept, norms, inverse_pivots = (_aligned(1, capacity) for _ in range(4))
    return Workspace(
        np.zeros(7),
        np.zeros(1, np.int64),
        _aligned(capacity, dim),
        mask,
        kept,
        norms,
        inverse_pivots,
        _aligned(capacity * (capacity // LANES + 1) // 2, LANES),
        _aligned(capacity * (dim // LANES + 1), LANES),
    )


def _aligned(rows: int, columns: int) -> np.ndarray:
    buffer = np.empty(rows * columns + LANES)
    start = -buffer.ctypes.data % BYTES // 8
    return buffer[start : start + rows * columns].reshape(rows, columns)
