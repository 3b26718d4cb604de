"""Spending the budget: in this process, or on a pool of workers."""

import queue
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Protocol

from saea_torch.engine.book import Book
from saea_torch.engine.monitor import Monitor
from saea_torch.engine.run import Run
from saea_torch.evaluation.objective import Objective, Request
from saea_torch.storage.records import Entry, Outcome
from saea_torch.storage.run_file import RunFileError

_LOOK_FOR_WORKERS = 1.0  # seconds


class Pool(Protocol):
    def capacity(self) -> int: ...
    def submit(self, points: Request) -> Future[list[Outcome]]: ...
    def close(self) -> None: ...


class _Place(NamedTuple):
    book: Book
    row: int


def run_here(run: Run, objective: Objective, monitor: Monitor, batch_size: int | None) -> None:
    for owner, rows in _batches(run, objective.vectorized, batch_size):
        outcomes = objective(_points(owner, rows))
        try:
            run.finish(owner, rows, outcomes)
        except KeyboardInterrupt:  # in the middle of saving
            run.finish(owner, rows, outcomes)
            raise
        monitor.update(owner, rows)


def _batches(run: Run, vectorized: bool, size: int | None) -> Iterator[tuple[Book, list[int]]]:
    while size is None and (taken := run.take(None if vectorized else 1))[1]:
        yield taken
    while size and (places := run.take_exactly(size)):
        for book in run.books:
            if rows := [row for owner, row in places if owner is book]:
                yield book, rows


def _points(book: Book, rows: list[int]) -> Request:
    return Request(book.ledger.x(rows), rows, book.is_coarse)


def _in_order(jobs: Iterable[_Place]) -> list[_Place]:
    return sorted(jobs, key=lambda job: (job.book.is_coarse, job.row))


class PoolLoop:
    """Gives a free worker new work at once or, if `synchronous`, in whole batches."""

    def __init__(self, run: Run, pool: Pool, monitor: Monitor, synchronous: bool) -> None:
        self._run, self._pool, self._monitor, self._synchronous = run, pool, monitor, synchronous
        self._out: set[_Place] = set()
        self._arrived: dict[_Place, list[Outcome]] = {}
        self._secured: dict[_Place, Entry] = {}
        self._news: queue.SimpleQueue[tuple[_Place, BaseException | None]] = queue.SimpleQueue()
        self._error: BaseException | None = None

    def run(self) -> None:
        """After an error, the evaluations under way are waited for. After Ctrl-C they are not."""
        try:
            while self._advance():
                pass
        finally:
            self._pool.close()
            for job in _in_order(self._arrived):
                with suppress(RunFileError):  # only reached while another error propagates
                    self._finish(job)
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
        while free > 0 and self._news.empty() and (taken := self._run.take(free))[1]:
            self._submit([(taken[0], row) for row in taken[1]])
            free -= len(taken[1])

    def _submit(self, jobs: list[tuple[Book, int]]) -> None:
        for job in map(_Place._make, jobs):
            future = self._pool.submit(_points(job.book, [job.row]))
            self._out.add(job)
            position = job.book.ledger.next_position() if self._synchronous else None
            future.add_done_callback(partial(self._arrive, job, position))

    def _arrive(self, job: _Place, position: int | None, future: Future[list[Outcome]]) -> None:
        """Runs in the pool's thread, so a result is on disk even while the method is thinking."""
        try:
            self._arrived[job] = future.result()
            self._secured[job] = self._run.secure(job, future.result()[0], position)
        except BaseException as error:
            self._news.put((job, error))
        else:
            self._news.put((job, None))

    def _collect(self) -> None:
        try:
            job, error = self._news.get(timeout=_LOOK_FOR_WORKERS)
        except queue.Empty:
            return
        self._out.remove(job)
        self._error = self._error or error
        ready = [job] if job in self._arrived else []
        if self._synchronous:
            ready = [] if self._out else _in_order(self._arrived)
        for job in ready:
            self._finish(job)
        for job in ready:
            self._monitor.update(job.book, [job.row])

    def _finish(self, job: _Place) -> None:
        if job in self._secured:
            self._run.settle(job, self._secured.pop(job))
        else:  # the disk has failed
            self._run.finish(job.book, [job.row], self._arrived[job])
        del self._arrived[job]
