"""Spending the budget: in this process, or on a pool of workers."""

import queue
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Protocol

import numpy as np

from saea_torch.driver.monitor import Monitor
from saea_torch.driver.run import Run
from saea_torch.runtime.objective import Objective
from saea_torch.runtime.records import Entry, Outcome
from saea_torch.runtime.run_file import RunFileError

_LOOK_FOR_WORKERS = 1.0  # seconds


class Pool(Protocol):
    def capacity(self) -> int: ...
    def submit(self, x: np.ndarray) -> Future[list[Outcome]]: ...
    def close(self) -> None: ...


def run_here(run: Run, objective: Objective, monitor: Monitor) -> None:
    while rows := run.take(None if objective.vectorized else 1):
        outcomes = objective(run.ledger.x(rows))
        try:
            run.finish(rows, outcomes)
        except KeyboardInterrupt:  # in the middle of saving
            run.finish(rows, outcomes)
            raise
        _refuse_misfits(outcomes)
        monitor.update(run, rows)


def _refuse_misfits(outcomes: list[Outcome]) -> None:
    """Called once they are stored, so that a corrected call can still use their numbers."""
    for outcome in outcomes:
        if outcome.misfit is not None:
            raise ValueError(f"{outcome.error} Its numbers are kept, for a call that they fit.")


class PoolLoop:
    """Gives a free worker new work at once or, if `synchronous`, in whole batches."""

    def __init__(self, run: Run, pool: Pool, monitor: Monitor, synchronous: bool) -> None:
        self._run, self._pool, self._monitor, self._synchronous = run, pool, monitor, synchronous
        self._out: set[int] = set()
        self._arrived: dict[int, list[Outcome]] = {}
        self._secured: dict[int, Entry] = {}
        self._news: queue.SimpleQueue[tuple[int, BaseException | None]] = queue.SimpleQueue()
        self._error: BaseException | None = None

    def run(self) -> None:
        """After an error, the evaluations under way are waited for. After Ctrl-C they are not."""
        try:
            while self._advance():
                pass
        finally:
            self._pool.close()
            for row in sorted(self._arrived):
                with suppress(RunFileError):  # only reached while another error propagates
                    self._finish(row)
        if self._error is not None:
            raise self._error

    def _advance(self) -> bool:
        try:
            if self._error is None:
                self._hand_out()
            if not self._out:
                return False
            self._collect()
        except Exception as error:
            self._error = self._error or error
        return True

    def _hand_out(self) -> None:
        free = self._pool.capacity() - len(self._out)
        if self._synchronous:
            self._submit([] if self._out else self._run.take_exactly(free))
            return
        while free > 0 and self._news.empty() and (rows := self._run.take(free)):
            self._submit(rows)
            free -= len(rows)

    def _submit(self, rows: list[int]) -> None:
        for row in rows:
            future = self._pool.submit(self._run.ledger.x([row]))
            self._out.add(row)
            position = self._run.ledger.next_position() if self._synchronous else None
            future.add_done_callback(partial(self._arrive, row, position))

    def _arrive(self, row: int, position: int | None, future: Future[list[Outcome]]) -> None:
        """Runs in the pool's thread, so a result is on disk even while the method is thinking."""
        try:
            self._arrived[row] = future.result()
            self._secured[row] = self._run.secure(row, future.result()[0], position)
            _refuse_misfits(future.result())
        except BaseException as error:
            self._news.put((row, error))
        else:
            self._news.put((row, None))

    def _collect(self) -> None:
        try:
            row, error = self._news.get(timeout=_LOOK_FOR_WORKERS)
        except queue.Empty:
            return
        self._out.remove(row)
        self._error = self._error or error
        ready = [row] if row in self._arrived else []
        if self._synchronous:
            ready = [] if self._out else sorted(self._arrived)
        for row in ready:
            self._finish(row)
            self._monitor.update(self._run, [row])

    def _finish(self, row: int) -> None:
        if row in self._secured:
            self._run.settle(row, self._secured.pop(row))
        else:  # the disk has failed
            self._run.finish([row], self._arrived[row])
        del self._arrived[row]
