"""Where the loop has its orders evaluated: in this process, or on a pool of workers."""

import queue
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any, Protocol

from saea_torch.engine.batch import Arrival, Order
from saea_torch.engine.loop import Collected, Demand, Take
from saea_torch.evaluation.objective import Request
from saea_torch.formulation.outputs.outcome import Outcome

_LOOK_FOR_WORKERS = 1.0  # seconds


class InProcess:
    """One call of `evaluate` at a time. It gets one order or, with `together`, all of them."""

    def __init__(
        self, evaluate: Callable[[list[Any]], Collected], demand: Demand, together: bool = False
    ) -> None:
        self._evaluate, self._demand, self._together = evaluate, demand, together
        self._taken: list[Any] = []
        self._started: list[Any] = []
        self._collected = Collected()

    @property
    def is_busy(self) -> bool:
        return bool(self._started)

    def start(self, take: Take) -> None:
        self._collected = Collected()
        taken = self._taken or take(self._demand)
        count = len(taken) if self._together else 1
        self._started, self._taken = taken[:count], taken[count:]

    def collect(self) -> Collected:
        orders, self._started = self._started, []
        self._collected = self._evaluate(orders)
        return self._collected

    def close(self) -> Sequence[Any]:
        return self._collected.arrivals


class Pool(Protocol):
    def capacity(self) -> int: ...
    def submit(self, points: Request) -> Future[list[Outcome]]: ...
    def close(self) -> None: ...


_Key = tuple[bool, int]  # whether a point is the coarse model's, and its row


class OnWorkers:
    """Gives a free worker new work at once or, if `synchronous`, in whole batches.

    `save_early` is called in the pool's threads, so a result is on disk while the method computes.
    """

    def __init__(
        self, pool: Pool, save_early: Callable[[Arrival, int | None], Arrival], synchronous: bool
    ) -> None:
        self._pool, self._save_early, self._synchronous = pool, save_early, synchronous
        self._busy = 0  # workers
        self._news: queue.SimpleQueue[tuple[_Key, BaseException | None]] = queue.SimpleQueue()
        self._arrived: dict[_Key, Arrival] = {}
        self._collected: list[_Key] = []  # these stay in `_arrived` until they are surely stored

    @property
    def is_busy(self) -> bool:
        return self._busy > 0

    def start(self, take: Take) -> None:
        capacity = self._pool.capacity()
        if self._synchronous:
            if not self.is_busy:
                self._submit(take(Demand(capacity, is_exact=True)))
            return
        while self._busy < capacity and self._news.empty():
            if not (orders := take(Demand(capacity - self._busy))):
                break
            self._submit(orders)

    def collect(self) -> Collected:
        while self._collected:
            del self._arrived[self._collected.pop()]
        try:
            key, error = self._news.get(timeout=_LOOK_FOR_WORKERS)
        except queue.Empty:
            return Collected()
        self._busy -= 1
        if self._synchronous:
            self._collected = [] if self.is_busy else sorted(self._arrived)
        elif key in self._arrived:
            self._collected = [key]
        return Collected([self._arrived[key] for key in self._collected], error)

    def close(self) -> Sequence[Arrival]:
        self._pool.close()
        return [self._arrived[key] for key in sorted(self._arrived)]

    def _submit(self, orders: list[Order]) -> None:
        for order in (whole._replace(rows=[row]) for whole in orders for row in whole.rows):
            future = self._pool.submit(order.request)
            self._busy += 1
            position = order.ledger.next_position() if self._synchronous else None
            future.add_done_callback(partial(self._arrive, order, position))

    def _arrive(self, order: Order, position: int | None, future: Future[list[Outcome]]) -> None:
        key = order.ledger.is_coarse, order.rows[0]
        try:
            self._arrived[key] = Arrival(order, future.result())  # in case the disk fails
            self._arrived[key] = self._save_early(self._arrived[key], position)
        except BaseException as error:
            self._news.put((key, error))
        else:
            self._news.put((key, None))
