"""What the engine asks of an algorithm."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
from torch import Tensor

from saea_torch import _checks
from saea_torch._random import Random
from saea_torch.algorithms.protocol import states
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.algorithms.protocol.jobs import Job

State = TypeVar("State")

# `rows = yield "label", points` has the points (n, d) evaluated, and gives their archive rows.
# `results = yield [job, ...]` has the engine compute those; see `jobs`.
Step = Generator[tuple[str, Tensor | np.ndarray] | list[Job], Any, State]

REPEAT = "repeat"  # the label that has a point evaluated again, in a noisy run


class ForCoarse(str):
    """A label that sends its points to the coarse model. Their rows are in `Archive.coarse`."""


class Exact(str):
    """A label whose points are in the user's units. They are not moved into what is allowed."""


class Algorithm(ABC, Generic[State]):
    """A method's settings, as a frozen dataclass. It proposes points in the unit cube.

    It never calls the objective and never counts the budget. All that it remembers between
    generations is its state: a NamedTuple of tensors and numbers, which the run file stores.
    """

    state_type: ClassVar[type]
    several_objectives: ClassVar[bool] = False
    computes_by_jobs: ClassVar[bool] = False  # if so, its archive stays on the host; see `jobs`
    takes_a_coarse_model: Any = False
    starts_at_once: ClassVar[bool] = False  # if so, it makes its own initial design
    idle_steps: ClassVar[int] = 1  # in a row without a new point, after which the engine picks one

    def __new__(cls, *args: Any, **options: Any) -> Self:
        if dataclasses.is_dataclass(cls):
            _checks.known_options(options, (field.name for field in dataclasses.fields(cls)))
        return super().__new__(cls)

    @abstractmethod
    def design_size(self, dim: int, budget: int) -> int:
        """How many points the archive must hold before `start`."""

    @abstractmethod
    def start(self, archive: Archive, rng: Random) -> State:
        """The first state."""

    @abstractmethod
    def step(self, state: State, archive: Archive, rng: Random) -> Step[State]:
        """One generation."""

    def gains_from_a_gpu(self, dim: int) -> bool:
        """Whether `device="auto"` should take one."""
        return True

    def adopt(self, state: State, rows: Tensor, archive: Archive) -> State:
        """Take in results that came too late for their generation, or were never asked for."""
        return state

    def favourite(self, state: State, archive: Archive) -> Tensor | None:
        """With noise, the point (d,) that it believes best, if it has an opinion."""
        return None

    def restored(self, fields: dict[str, Any], archive: Archive) -> State:
        """A saved state, from its flat data."""
        return states.restored(self.state_type, fields, archive.device)

    def _check_counts(self, **least: int) -> None:
        for name, bound in least.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, _checks.count(name, value, bound))

    def _check_shares(self, *names: str) -> None:
        for name in names:
            _checks.number(name, getattr(self, name), 0, 1)

    def _check_choice(self, name: str, *valid: str) -> None:
        object.__setattr__(self, name, _checks.choice(name, getattr(self, name), valid))


class Stateless(NamedTuple):
    """The state of a method that needs only the archive."""


class Population(NamedTuple):
    rows: Tensor  # (p,)
