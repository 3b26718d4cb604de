"""Local worker processes. Each can be killed, with all that it started, and replaced."""

import os
import queue
import signal
import threading
import time
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import suppress

import cloudpickle
import loky
import numpy as np
import psutil

from saea_torch.runtime.objective import Objective
from saea_torch.runtime.records import Outcome


class LocalWorkers:
    """A thread for each worker waits on it, and so can time it."""

    def __init__(self, objective: Objective, count: int, timeout: float | None) -> None:
        try:
            pickled = cloudpickle.dumps(objective)
        except Exception as error:
            raise TypeError(
                f"The objective cannot be sent to a worker process ({error}). Open files and "
                "connections inside it, or use executor=ThreadPoolExecutor(n)."
            ) from error
        self._workers = [_Worker(objective, pickled, timeout) for _ in range(count)]
        self._idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
        for worker in self._workers:
            self._idle.put(worker)
        self._threads = ThreadPoolExecutor(count, "saea-torch-worker")

    def capacity(self) -> int:
        return len(self._workers)

    def submit(self, x: np.ndarray) -> Future[list[Outcome]]:
        return self._threads.submit(self._evaluate, x)

    def close(self) -> None:
        for worker in self._workers:
            worker.dismiss()
        self._threads.shutdown(cancel_futures=True)
        for worker in self._workers:
            worker.stop()

    def _evaluate(self, x: np.ndarray) -> list[Outcome]:
        worker = self._idle.get()
        try:
            return worker.evaluate(x)
        finally:
            self._idle.put(worker)


class _Worker:
    def __init__(self, objective: Objective, pickled: bytes, timeout: float | None) -> None:
        self._objective, self._pickled, self._timeout = objective, pickled, timeout
        self._pool: loky.ProcessPoolExecutor | None = None
        self._process: psutil.Process | None = None
        self._dismissed = False

    def evaluate(self, x: np.ndarray) -> list[Outcome]:
        pool = self._ready_pool()
        start, future = time.perf_counter(), pool.submit(_evaluate, x)
        if not wait([future], self._timeout).done:
            fault = f"Timed out after {self._timeout:g} s."
        elif isinstance(future.exception(), loky.process_executor.TerminatedWorkerError):
            fault = "The worker process died."
        else:
            return future.result()
        self.stop()
        if self._dismissed:
            raise CancelledError
        return self._objective.failures(len(x), fault, time.perf_counter() - start)

    def dismiss(self) -> None:
        """End the evaluation in progress, from another thread."""
        self._dismissed = True
        _kill_tree(self._process)

    def stop(self) -> None:
        _kill_tree(self._process)
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
        self._pool = self._process = None

    def _ready_pool(self) -> loky.ProcessPoolExecutor:
        if self._pool is not None:
            try:
                self._pool.submit(int).result()
            except loky.BrokenProcessPool:  # it died while idle, which is no point's fault
                self.stop()
        if self._pool is None and not self._dismissed:
            self._pool = loky.ProcessPoolExecutor(1)
            self._process = psutil.Process(self._pool.submit(_detach, os.getpid()).result())
            self._pool.submit(_load, self._pickled).result()  # its imports are not timed
        if self._dismissed:
            raise CancelledError
        return self._pool


def _kill_tree(process: psutil.Process | None) -> None:
    if process is None:
        return
    family = [process]
    with suppress(psutil.Error):
        family += process.children(recursive=True)
    if hasattr(os, "killpg"):  # the group also holds the orphans of a worker that has died
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    for member in family:
        with suppress(psutil.Error):
            member.kill()


# The rest runs in the worker.

_objective: Objective


def _detach(parent: int) -> int:
    """Leave the terminal's process group, so that Ctrl-C reaches the parent alone."""
    if hasattr(os, "setsid"):
        os.setsid()
    threading.Thread(target=_end_with, args=(psutil.Process(parent),), daemon=True).start()
    return os.getpid()


def _end_with(parent: psutil.Process) -> None:
    with suppress(psutil.Error):
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            child.kill()
    _kill_tree(psutil.Process())


def _load(pickled: bytes) -> None:
    global _objective
    _objective = cloudpickle.loads(pickled)


def _evaluate(x: np.ndarray) -> list[Outcome]:
    return _objective(x)
