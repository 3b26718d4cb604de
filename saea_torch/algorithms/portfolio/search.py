"""What a search implements, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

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
        is_warm: Whether the user or a coarse model supplied a design that is near a minimum.
    """

    centre: int = -1
    radius: float = np.inf
    is_warm: bool = False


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


class Search(ABC, Generic[S]):
    """One way to look for better points: a frozen dataclass, whose fields are its settings.

    Its state is a number, an array, a tensor or None, or a tuple or NamedTuple of those. The run
    file keeps it. An object of another class is a search too if it has a `name`, `prior`, `start`
    and `step`. It may also have a `promise` and a `weight`.

    Attributes:
        name: Its label in `history.source`.
    """

    name: ClassVar[str]
    takes_a_coarse_model: ClassVar[bool] = False

    @abstractmethod
    def prior(self, context: Context) -> float:
        """Its odds before any gain: about 1, or 0 if it cannot help now. `inf` takes the turn."""

    @abstractmethod
    def start(self, at: Start, context: Context) -> S:
        """Its first state."""

    @abstractmethod
    def step(self, state: S, context: Context, rng: Random) -> Step[S]:
        """`rows = yield self.name, points` has points (n, d) of the unit cube evaluated."""

    def promise(self, state: S, context: Context) -> float:
        """The gain per evaluation that it expects, though it has not shown it yet."""
        return 0

    def weight(self, context: Context) -> float:
        """A factor on its odds and on its gains."""
        return 1

    def favourite(self, state: S, context: Context) -> Tensor | None:
        """Under noise, the point (d,) that it believes best."""
        return None

    def new_start(self, before: S, after: S, context: Context) -> Start | None:
        """After its step: where all the other searches should start afresh."""
        return None


def is_a_search(thing: Any) -> bool:
    return all(hasattr(thing, name) for name in ("name", *Search.__abstractmethods__))


def with_defaults(search: Any) -> Search[Any]:
    return search if isinstance(search, Search) else _Adapter(search)


class _Adapter(Search[Any]):
    """A search of another class. Its members take the place of those of `Search`."""

    prior = start = step = None  # type: ignore[assignment]

    def __init__(self, search: Any) -> None:
        members = "name", "prior", "start", "step", "promise", "weight"
        vars(self).update({key: getattr(search, key) for key in members if hasattr(search, key)})
