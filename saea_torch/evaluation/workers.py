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
from saea_torch.evaluation.worker_process import kill_tree, serve
from saea_torch.formulation.outputs.outcome import Outcome

_THREAD_LIMITS = [f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "NUMEXPR", "NUMBA")]
_MOST_PROCESSES = 2000
_EXIT_TIME = 10.0  # seconds for an idle worker to flush its files and run its exit handlers
_DYING_TIME = 0.5  # seconds for a worker that has hung up to give its own exit code
_POLL = 0.1  # seconds between checks that a worker is alive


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
        self._objective, self._timeout = objective, timeout
        self._closing = threading.Event()
        env = thread_limits(count) if count > 1 else {}
        self._workers = [_Worker(pickled, env, self._closing) for _ in range(count)]
        self._idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
        for worker in self._workers:
            self._idle.put(worker)
        self._threads = ThreadPoolExecutor(count, "saea-torch-worker")

    def capacity(self) -> int:
        return len(self._workers)

    def submit(self, points: Request) -> Future[list[Outcome]]:
        return self._threads.submit(self._evaluate, points)

    def close(self) -> None:
        self._closing.set()  # each thread kills its worker, if that is evaluating
        self._threads.shutdown(cancel_futures=True)
        for worker in self._workers:
            worker.ask_to_exit()
        for worker in self._workers:
            worker.stop(_EXIT_TIME)

    def _evaluate(self, points: Request) -> list[Outcome]:
        worker = self._idle.get()
        try:
            attempt = partial(self._attempt, worker, points)
            return with_retries(attempt, self._objective.retries, self._pause)
        finally:
            self._idle.put(worker)

    def _attempt(self, worker: "_Worker", points: Request, is_last: bool) -> Attempt:
        worker.start()  # its imports are not timed
        start = time.perf_counter()
        try:
            return worker.request((points, is_last), self._timeout)
        except _NoAnswer as silence:
            duration = time.perf_counter() - start
            failures = self._objective.failures(points, str(silence), duration)
            if isinstance(silence, _Died):
                return Attempt(failures, True, was_terminated(worker.stop(_DYING_TIME)))
            worker.stop()
            return Attempt(failures)

    def _pause(self, seconds: float) -> None:
        if self._closing.wait(seconds):
            raise CancelledError


class _NoAnswer(Exception):
    pass


class _Died(_NoAnswer):
    pass


class _Worker:
    """One process at a time, and the pipe to it."""

    def __init__(self, objective: bytes, env: dict[str, str], closing: threading.Event) -> None:
        self._objective, self._env, self._closing = objective, env, closing
        self._context = import_dependency("loky.backend").get_context("loky")
        self._process: Any = None
        self._pipe: Any = None

    def start(self) -> None:
        """Have a live process that holds the objective."""
        if self._process is not None and self._process.is_alive():
            return
        self.stop()  # if it died while idle, that is no point's fault
        for _ in range(2):
            self._spawn()
            try:
                self.request(self._objective, None)
                return
            except _Died:
                exit_code = self.stop(_DYING_TIME)
            except BaseException:
                self.stop()
                raise
        raise RuntimeError(f"A worker ended with code {exit_code} while it loaded the objective.")

    def request(self, message: Any, timeout: float | None) -> Any:
        deadline = time.monotonic() + (timeout or math.inf)
        try:
            self._pipe.send(message)
            while not self._pipe.poll(min(_POLL, max(0, deadline - time.monotonic()))):
                if self._closing.is_set():
                    self.stop()
                    raise CancelledError
                if time.monotonic() >= deadline:
                    raise _NoAnswer(f"Timed out after {timeout:g} s.")
                if not (self._process.is_alive() or self._pipe.poll()):  # a child holds its pipe
                    raise EOFError
            answer = self._pipe.recv_bytes()
        except (EOFError, OSError):
            raise _Died("The worker process died.") from None
        attempt, error, trace = cloudpickle.loads(answer)
        if error is not None:
            raise error from RuntimeError(f"In the worker:\n{trace}")
        return attempt

    def ask_to_exit(self) -> None:
        if self._process is not None:
            with suppress(OSError):
                self._pipe.send(None)

    def stop(self, patience: float = 0) -> int | None:
        """End the process and all that it started. Gives its exit code."""
        process, self._process = self._process, None
        if process is None:
            return None
        deadline = time.monotonic() + patience
        while process.is_alive() and time.monotonic() < deadline:
            time.sleep(0.005)
        kill_tree(process.pid)
        process.join()
        self._pipe.close()
        return process.exitcode

    def _spawn(self) -> None:
        try:
            self._pipe, theirs = self._context.Pipe()
            with theirs:
                arguments = theirs, os.getpid()
                process = self._context.Process(target=serve, args=arguments, env=self._env)
                process.start()
        except (OSError, AssertionError) as error:  # the second in a daemon process
            raise RuntimeError(
                f"A worker process cannot start here: {error}. Leave out workers and timeout, or "
                "use executor=ThreadPoolExecutor(n)."
            ) from error
        self._process = process  # only now has it a pid
