"""The one run loop. A batch of runs hands out points, and an evaluator brings back their results.

A single run is a batch of one. The batches are `Batch` and `TensorBatch`, and the evaluators are
`InProcess` and `OnWorkers`.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

from saea_torch.storage.run_file import RunFileError


class Demand(NamedTuple):
    """How many points an evaluator can start on."""

    count: int | None = None  # None for as many as the methods propose
    is_exact: bool = False  # if so, it gets fewer only when the budgets end


class Collected(NamedTuple):
    arrivals: Sequence[Any] = ()
    error: BaseException | None = None  # it ends the loop, once the arrivals are stored


Take = Callable[[Demand], list[Any]]


class AnyBatch(Protocol):
    def take(self, demand: Demand) -> list[Any]:
        """The next orders for evaluations. There are none at the end."""

    def store(self, arrival: Any) -> None:
        """Keep an order's results. A second call for them must do no harm."""

    def review(self, arrival: Any) -> None:
        """React to stored results. This may stop a run, or raise."""


class Evaluator(Protocol):
    @property
    def is_busy(self) -> bool: ...

    def start(self, take: Take) -> None:
        """Take as many orders as there is room for."""

    def collect(self) -> Collected:
        """Wait for results."""

    def close(self) -> Sequence[Any]:
        """Drop the work under way. Gives the arrivals that may not have been stored."""


def spend(batch: AnyBatch, evaluator: Evaluator, bar: Any = None) -> None:
    """Go on until no run has a point left. A progress `bar` counts the evaluations of all runs.

    After an error, the evaluations under way are waited for. After Ctrl-C they are not.
    """
    errors: list[BaseException] = []
    try:
        while True:
            try:
                if not errors:
                    evaluator.start(batch.take)
                if not evaluator.is_busy:
                    break
                arrivals, failure = evaluator.collect()
            except Exception as error:
                errors.append(error)
                continue
            if failure is not None:
                errors.append(failure)
            errors += _for_each(batch.store, arrivals)
            errors += _for_each(batch.review, arrivals)
            if bar is not None:
                bar.update(sum(arrival.size for arrival in arrivals))
    except BaseException:
        for arrival in evaluator.close():
            with suppress(RunFileError):
                batch.store(arrival)
        raise
    evaluator.close()
    if errors:
        raise errors[0]


def _for_each(action: Callable[[Any], None], arrivals: Sequence[Any]) -> list[Exception]:
    """One arrival's error must not cost another its turn."""
    errors = []
    for arrival in arrivals:
        try:
            action(arrival)
        except Exception as error:
            errors.append(error)
    return errors
