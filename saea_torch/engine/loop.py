"""The one run loop. A batch of runs hands out points, and an evaluator brings back their results.

A single run is a batch of one. The batches are `Batch` and `TensorBatch`, and the evaluators are
`InProcess` and `OnWorkers`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Protocol

from saea_torch.storage.run_file import RunFileError


class Demand(NamedTuple):
    """How many points an evaluator can start on."""

    points: int | None = None  # None for as many as the methods propose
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
    unstored = []
    try:
        while True:
            arrivals: Sequence[Any] = ()
            with _noted(errors):
                if not errors:
                    evaluator.start(batch.take)
                if not evaluator.is_busy:
                    break
                arrivals, failure = evaluator.collect()
                if failure is not None:
                    errors.append(failure)
            for arrival in arrivals:
                unstored.append(arrival)
                with _noted(errors):
                    batch.store(arrival)
                    unstored.pop()
            for arrival in arrivals:
                with _noted(errors):
                    batch.review(arrival)
            if bar is not None:
                bar.update(sum(arrival.size for arrival in arrivals))
    finally:
        for arrival in [*unstored, *evaluator.close()]:
            with suppress(RunFileError):  # only reached while another error is on its way
                batch.store(arrival)
    if errors:
        raise errors[0]


@contextmanager
def _noted(errors: list[BaseException]) -> Iterator[None]:
    """An error in the block goes on the list, so that it costs no other result its turn."""
    try:
        yield
    except Exception as error:
        errors.append(error)
