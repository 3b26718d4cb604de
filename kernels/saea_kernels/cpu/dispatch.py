"""Running a kernel on every model. Each thread takes whole models from a queue."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from contextvars import copy_context
from typing import Any

from numba.core import event

from saea_kernels import notice, usage
from saea_kernels.threads import kernel_threads


class _Announcer(event.Listener):
    def on_start(self, _: Any) -> None:
        notice.compiling("CPU")

    def on_end(self, _: Any) -> None:
        pass


def for_each_model(
    kernel: Any, count: int, *args: Any, scratch: Callable[[int], Any] | None = None
) -> None:
    """kernel(model, *args), or kernel(model, memory, *args) within `scratch(worker)`."""
    # Plain threads, since Numba's own pool resets OpenMP's thread count, which torch shares.
    todo = iter(range(count))
    usage.note("numba")

    def work(worker: int) -> None:
        with scratch(worker) if scratch else nullcontext() as memory:
            rest = (memory, *args) if scratch else args
            for model in todo:
                kernel(model, *rest)

    workers = min(kernel_threads(), count)
    may_compile = not getattr(kernel, "overloads", True)  # at its first call, if it is not cached
    with event.install_listener("numba:compile", _Announcer()) if may_compile else nullcontext():
        if workers <= 1:
            return work(0)
        with ThreadPoolExecutor(workers - 1) as pool:
            futures = [pool.submit(copy_context().run, work, w) for w in range(1, workers)]
            work(0)
            for future in futures:
                future.result()
