"""Local worker processes. Each can be killed, with all that it started, and replaced."""

import math
import os
import queue
import threading
import time
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import cloudpickle

from saea_torch import _checks
from saea_torch._imports import import_dependency
from saea_torch.evaluation.objective import (
    Attempt,
    Objective,
    Request,
    was_terminated,
    with_retries,
)
from saea_torch.evaluation.worker_process import end_family, serve
from saea_torch.storage.records import Outcome

_THREAD_LIMITS = [f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "NUMEXPR", "NUMBA")]
_MOST_PROCESSES = 2000
_FAREWELL = 10.0  # seconds for an idle worker to flush its files and run its exit handlers
_PULSE = 0.5  # seconds between checks that a worker is alive


def usable_cores() -> int:
    """Within the CPU affinity, the cgroup's quota, and what Slurm gave this task."""
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    cores = import_dependency("loky").cpu_count()
    return min(cores, int(granted)) if granted.isdigit() else cores


def worker_count(workers: int | None) -> int | None:
    if workers is None:
        return None
    return usable_cores() if workers == -1 else _checks.count("workers", workers)


def thread_limits(workers: int) -> dict[str, str]:
    """The environment that gives each worker its share of the cores, or the user's if less."""
    share = max(1, usable_cores() // workers)
    specs = {
        name: os.environ.get(name, os.environ.get("OMP_NUM_THREADS", "")) for name in _THREAD_LIMITS
    }
    return {
        name: str(min(share, int(spec)) if spec.isdigit() else share)
        for name, spec in specs.items()
    }


class LocalWorkers:
    """A thread for each worker waits on it, and so can time it."""

    def __init__(self, objective: Objective, count: int, timeout: float | None) -> None:
        _checks.count("workers", count, limit=_MOST_PROCESSES)
        try:
            pickled = cloudpickle.dumps(objective)
        except Exception as error:
            raise TypeError(
                f"The objective cannot be sent to a worker process ({error}). Open files and "
                "connections inside it, or use executor=ThreadPoolExecutor(n)."
            ) from error
        environment = thread_limits(count) if count > 1 else {}
        self._workers = [_Worker(objective, pickled, timeout, environment) for _ in range(count)]
        self._idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
        for worker in self._workers:
            self._idle.put(worker)
        self._threads = ThreadPoolExecutor(count, "saea-torch-worker")

    def capacity(self) -> int:
        return len(self._workers)

    def submit(self, points: Request) -> Future[list[Outcome]]:
        return self._threads.submit(self._evaluate, points)

    def close(self) -> None:
        for worker in self._workers:
            worker.dismiss()
        self._threads.shutdown(cancel_futures=True)
        for worker in self._workers:
            worker.hang_up()
        for worker in self._workers:
            worker.stop(_FAREWELL)

    def _evaluate(self, points: Request) -> list[Outcome]:
        worker = self._idle.get()
        try:
            return worker.evaluate(points)
        finally:
            self._idle.put(worker)


class _Worker:
    def __init__(
        self, objective: Objective, pickled: bytes, timeout: float | None, env: dict[str, str]
    ) -> None:
        self._objective, self._pickled, self._timeout, self._env = objective, pickled, timeout, env
        self._context = import_dependency("loky.backend").get_context("loky")
        self._process: Any = None
        self._line: Any = None
        self._dismissed = threading.Event()

    def evaluate(self, points: Request) -> list[Outcome]:
        return with_retries(partial(self._attempt, points), self._objective.retries, self._pause)

    def _attempt(self, points: Request, is_last: bool) -> Attempt:
        self._prepare()
        start = time.perf_counter()
        try:
            return self._request((points, is_last), self._timeout)
        except _Late:
            self.stop()
            fault = f"Timed out after {self._timeout:g} s."
            return Attempt(self._objective.failures(points, fault, time.perf_counter() - start))
        except _Dead:
            death = self._objective.failures(
                points, "The worker process died.", time.perf_counter() - start
            )
            return Attempt(death, True, was_terminated(self.stop(_PULSE)))

    def _pause(self, seconds: float) -> None:
        if self._dismissed.wait(seconds):
            raise CancelledError

    def dismiss(self) -> None:
        """End the evaluation in progress, from another thread."""
        self._dismissed.set()

    def hang_up(self) -> None:
        if self._process is not None:
            with suppress(OSError):
                self._line.send(None)

    def stop(self, patience: float = 0) -> int | None:
        """End the process and all that it started. Gives its exit code."""
        process, self._process = self._process, None
        if process is None:
            return None
        deadline = time.monotonic() + patience
        while process.is_alive() and time.monotonic() < deadline:
            time.sleep(0.005)
        end_family(process.pid)
        process.join()
        self._line.close()
        return process.exitcode

    def _prepare(self) -> None:
        """Have a live process that holds the objective. Its imports are not timed."""
        for _ in range(2):
            if self._process is not None and self._process.is_alive():
                return
            self.stop()  # if it died while idle, that is no point's fault
            self._start()
            try:
                self._request(self._pickled, None)
                return
            except _Dead:
                exit_code = self.stop(_PULSE)
            except BaseException:
                self.stop()
                raise
        raise RuntimeError(f"A worker ended with code {exit_code} while it loaded the objective.")

    def _start(self) -> None:
        context = self._context
        try:
            self._line, theirs = context.Pipe()
            with theirs:
                process = context.Process(target=serve, args=(theirs, os.getpid()), env=self._env)
                process.start()
        except (OSError, AssertionError) as error:  # the second in a daemon process
            raise RuntimeError(
                f"A worker process cannot start here: {error}. Leave out workers and timeout, or "
                "use executor=ThreadPoolExecutor(n)."
            ) from error
        self._process = process  # only now has it a pid

    def _request(self, message: Any, timeout: float | None) -> Any:
        deadline = time.monotonic() + (timeout or math.inf)
        try:
            self._line.send(message)
            while not self._line.poll(min(_PULSE / 5, max(0, deadline - time.monotonic()))):
                if self._dismissed.is_set():
                    self.stop()
                    raise CancelledError
                if time.monotonic() >= deadline:
                    raise _Late
                if not (self._process.is_alive() or self._line.poll()):  # a child holds its line
                    raise _Dead
            answer = self._line.recv_bytes()
        except (EOFError, OSError):
            raise _Dead from None
        attempt, error, trace = cloudpickle.loads(answer)
        if error is not None:
            raise error from RuntimeError(f"In the worker:\n{trace}")
        return attempt


class _Dead(Exception):
    pass


class _Late(Exception):
    pass
