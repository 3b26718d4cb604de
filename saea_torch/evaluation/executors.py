"""Evaluating on the user's own executor or Dask client, which stays theirs to shut down."""

import math
import threading
from concurrent.futures import Future, ProcessPoolExecutor, wait
from typing import Any

from saea_torch import _checks
from saea_torch.evaluation.cluster import Cluster
from saea_torch.evaluation.objective import Attempt, Objective, Request, with_retries
from saea_torch.evaluation.workers import usable_cores
from saea_torch.formulation.outputs.outcome import Outcome

_UNBOUNDED_WORKERS = 64  # the room given to an adaptive cluster that has no maximum


class UserExecutor:
    def __init__(
        self, objective: Objective, executor: Any, count: int | None, timeout: float | None
    ) -> None:
        _checks.executor(executor)
        if hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        self._objective, self._executor = objective, executor
        self._count, self._timeout = count, timeout
        self._running: set[Future[list[Outcome]]] = set()

    def capacity(self) -> int:
        """Asked again and again, since a cluster can grow and shrink."""
        if self._count is not None:
            return self._count
        if isinstance(self._executor, Cluster):
            return self._executor.capacity()
        if (client := getattr(self._executor, "_client", None)) is not None:
            return _dask_capacity(client)
        return getattr(self._executor, "_max_workers", None) or usable_cores()

    def submit(self, points: Request) -> Future[list[Outcome]]:
        answer: Future[list[Outcome]] = Future()

        def relay(task: Future[list[Outcome]]) -> None:
            self._running.discard(task)
            try:
                answer.set_result(task.result())
            except BaseException as error:
                if type(error).__name__ == "KilledWorker":  # Dask has tried several workers
                    answer.set_result(self._objective.failures(points, "The worker process died."))
                else:
                    answer.set_exception(error)

        task = self._executor.submit(_evaluate, self._objective, points, self._timeout)
        self._running.add(task)
        task.add_done_callback(relay)
        return answer

    def close(self) -> None:
        for task in self._running.copy():
            task.cancel()


def fork_now(executor: Any) -> None:
    """Have a forking pool start its processes. Forked after CUDA starts, they could not use it."""
    context: Any = executor._mp_context if isinstance(executor, ProcessPoolExecutor) else None
    if context is not None and context.get_start_method() == "fork":
        executor.submit(int)  # the first task forks them all


def _dask_capacity(client: Any) -> int:
    """An adaptive cluster grows only for tasks that wait, so it gets as many as it may run."""
    threads = list(client.nthreads().values())
    adaptive = getattr(client.cluster, "_adaptive", None)
    if adaptive is None or getattr(adaptive, "state", "") == "stopped":
        return max(1, sum(threads))
    workers = _UNBOUNDED_WORKERS if adaptive.maximum == math.inf else int(adaptive.maximum)
    return max(1, sum(threads), workers * max(threads, default=1))


def _evaluate(objective: Objective, points: Request, timeout: float | None) -> list[Outcome]:
    """Runs in the executor, so that time spent in its queue does not count."""
    if timeout is None:
        return objective(points)

    def work(answer: Future[Attempt], is_last: bool) -> None:
        try:
            answer.set_result(objective.attempt(points, is_last))
        except BaseException as error:
            answer.set_exception(error)

    def attempt(is_last: bool) -> Attempt:
        """A thread cannot be ended, so one that is late is left behind."""
        answer: Future[Attempt] = Future()
        threading.Thread(target=work, args=(answer, is_last), daemon=True).start()
        if wait([answer], timeout).done:
            return answer.result()
        return Attempt(objective.failures(points, f"Timed out after {timeout:g} s.", timeout))

    return with_retries(attempt, objective.retries)
