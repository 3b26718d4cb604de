"""Runs that share an evaluator. Each has its own ledger, method and run file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from saea_torch.engine.loop import Demand
from saea_torch.engine.monitor import Monitor
from saea_torch.engine.run import Run
from saea_torch.evaluation.objective import Request
from saea_torch.formulation.outputs.outcome import Outcome
from saea_torch.results.ledger import Ledger

if TYPE_CHECKING:
    from saea_torch.engine.batches.shared_jobs import SharedJobs


class Order(NamedTuple):
    """Rows of one ledger that are to be evaluated."""

    number: int  # of the run
    ledger: Ledger
    rows: list[int]

    @property
    def request(self) -> Request:
        return Request(self.ledger.x(self.rows), self.rows, self.ledger.is_coarse)


class Arrival(NamedTuple):
    order: Order
    outcomes: list[Outcome]
    saved_at: int | None = None  # its position in the history, if it is on disk already

    @property
    def size(self) -> int:
        return len(self.outcomes)


class Batch:
    def __init__(self, monitors: Mapping[int, Monitor], sharing: SharedJobs | None = None) -> None:
        """Each run's monitor, by its number. With `sharing`, their methods compute together."""
        self._monitors, self._sharing = monitors, sharing

    def take(self, demand: Demand) -> list[Order]:
        while runs := {n: each.run for n, each in self._monitors.items() if each.run.unclaimed}:
            if demand.points and demand.is_exact:
                orders = _shares(runs, demand.points)
            else:
                ready = self._sharing.ready(runs) if self._sharing else runs
                orders = [Order(number, *runs[number].take(demand.points)) for number in ready]
            if orders := [order for order in orders if order.rows]:
                return orders
        return []

    def save_early(self, arrival: Arrival, position: int | None) -> Arrival:
        """Put one row's result on disk from any thread, before `store` gets to it."""
        (number, ledger, (row,)), (outcome,) = arrival.order, self._admitted(arrival)
        position = ledger.next_position() if position is None else position
        self._monitors[number].run.save_early(ledger, row, outcome, position)
        return Arrival(arrival.order, [outcome], position)

    def store(self, arrival: Arrival) -> None:
        number, ledger, rows = arrival.order
        outcomes = self._admitted(arrival) if arrival.saved_at is None else arrival.outcomes
        self._monitors[number].run.finish(ledger, rows, outcomes, arrival.saved_at)

    def review(self, arrival: Arrival) -> None:
        number, ledger, rows = arrival.order
        try:
            self._monitors[number].update(ledger, rows)
        except Exception as error:
            if len(self._monitors) > 1:
                error.add_note(f"This is about run {number}.")
            raise

    def _admitted(self, arrival: Arrival) -> list[Outcome]:
        number, ledger, rows = arrival.order
        return self._monitors[number].admitted(ledger, rows, arrival.outcomes)


def _shares(runs: Mapping[int, Run], count: int) -> list[Order]:
    """`count` points in all, from the runs that have spent least."""
    chosen = sorted(runs, key=lambda number: -runs[number].unclaimed)[:count]
    orders = []
    for place, number in enumerate(reversed(chosen)):
        taken = runs[number].take_places(count // (len(chosen) - place))
        count -= len(taken)
        for ledger in runs[number].ledgers:
            orders.append(Order(number, ledger, [row for own, row in taken if own is ledger]))
    return orders
