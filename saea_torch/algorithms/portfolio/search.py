"""What a search implements, and what it is given."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.algorithms.protocol.algorithm import Step
from saea_torch.algorithms.protocol.archive import Archive

S = TypeVar("S")
NOW = np.inf  # the prior of a search that must have the next turn


class Start(NamedTuple):
    """Where the opening has ended.

    Attributes:
        centre: The row of the best point.
        radius: How far a minimum seems to be from it, per variable. Infinite if none is near.
    """

    centre: int = -1
    radius: float = np.inf


class Context(NamedTuple):
    """What a search may read. It changes nothing here.

    Attributes:
        task: What is asked, and the data for models.
        at: Where the opening ended.
        credit: (rows,): the place in `searches` of the one that proposed each point, or -1.
    """

    task: Task
    at: Start
    credit: np.ndarray
    searches: Sequence["Search[Any]"]
    states: Sequence[Any]

    @property
    def archive(self) -> Archive:
        """Every point so far. It is refreshed after each `yield`."""
        return self.task.archive

    def rows_of(self, search: "Search[Any]") -> np.ndarray:
        """The points that it has proposed."""
        return np.flatnonzero(self.credit == self._place_of(search))

    def state_of(self, search: "Search[S]") -> S:
        return self.states[self._place_of(search)]

    def _place_of(self, search: "Search[Any]") -> int:
        return list(map(id, self.searches)).index(id(search))


@runtime_checkable
class Search(Protocol[S]):
    """One way to look for better points: a frozen dataclass, whose fields are its tuned numbers.

    Its state is a number, an array, a tensor or None, or a tuple or NamedTuple of those. The run
    file keeps it. It may also define `promise(state, context)`, the gain per evaluation that it
    expects though it has not shown it yet, and `weight(context)`, a factor on its odds and gains.

    Attributes:
        name: Its label in `history.source`.
    """

    @property
    def name(self) -> str: ...

    def prior(self, context: Context) -> float:
        """Its odds before any gain: about 1, or 0 if it cannot help now. `inf` takes the turn."""

    def start(self, at: Start, context: Context) -> S:
        """Its first state."""

    def step(self, state: S, context: Context, rng: Random) -> Step[S]:
        """`rows = yield self.name, points` has points (n, d) of the unit cube evaluated."""
