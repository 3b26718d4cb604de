"""Methods that are written once, for a batch of runs. A single run is a batch of one.

Shapes: r runs, n rows of an archive, m proposed points, d variables.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.protocol.algorithm import Algorithm, State, Step
from saea_torch.protocol.archive import Archive

# `rows = yield "label", points` has the points (r, m, d) evaluated, and gives their rows (r, m).
# A third item (r,) says how many of them each run wants. The others' rows mean nothing.
Steps = Generator[tuple[Any, ...], Tensor, State]


class Training(NamedTuple):
    """A run with fewer points than others is padded at the end with copies of its first point."""

    x: Tensor  # (r, n, d)
    y: Tensor  # (r, n)
    mask: Tensor | None = None  # (r, n): true for real points; None if all are


class Runs(ABC):
    """What such a method knows: an `Archive` for each run."""

    x: Tensor  # (r, n, d)
    y: Tensor  # (r, n)
    wanted: int

    def __len__(self) -> int:
        return len(self.x)

    @property
    def dim(self) -> int:
        return self.x.shape[2]

    def points(self, rows: Tensor) -> Tensor:
        return self.x.take_along_dim(rows.unsqueeze(2), 1)

    def values(self, rows: Tensor) -> Tensor:
        return self.y.gather(1, rows)

    def best(self, count: int = 1) -> Tensor:
        """(r, count): the rows with the lowest values, best first."""
        return self.y.argsort(stable=True)[:, :count]

    def fittest(self, size: int, *groups: Tensor) -> Tensor:
        """The best `size` of the rows in `groups`. A row that is there twice ranks last."""
        rows = torch.cat(groups, 1)
        ordered, places = rows.sort(stable=True)
        repeated = (ordered.diff(prepend=ordered[:, :1] - 1) == 0).gather(1, places.argsort())
        values = self.values(rows).masked_fill(repeated, torch.inf)
        return rows.gather(1, values.argsort(stable=True)[:, :size])

    @abstractmethod
    def training(self, limit: int | None = None) -> Training:
        """The data to fit models to, best first."""

    @abstractmethod
    def training_in_order(self, limit: int) -> Training:
        """The same points, oldest first."""


class OneRun(Runs):
    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self.look()

    def look(self) -> None:
        self.x, self.y, self.wanted = (
            self._archive.x[None],
            self._archive.y[None],
            self._archive.wanted,
        )

    def training(self, limit: int | None = None) -> Training:
        x, y = self._archive.training(limit)
        return Training(x[None], y[None])

    def training_in_order(self, limit: int) -> Training:
        x, y = self._archive.training_in_order(limit)
        return Training(x[None], y[None])


class Batched(Algorithm[State]):
    """Every tensor of its state has the runs as its first dimension."""

    @abstractmethod
    def first_state(self, runs: Runs, rng: Random) -> State:
        """As `start`."""

    @abstractmethod
    def generation(self, state: State, runs: Runs, rng: Random) -> Steps[State]:
        """As `step`."""

    def start(self, archive: Archive, rng: Random) -> State:
        return self.first_state(OneRun(archive), rng)

    def step(self, state: State, archive: Archive, rng: Random) -> Step[State]:
        run, rows = OneRun(archive), None
        steps = self.generation(state, run, rng)
        while True:
            try:
                label, points, *count = steps.send(rows)  # type: ignore[arg-type]
            except StopIteration as end:
                return end.value
            rows = yield label, points[0, : int(count[0])] if count else points[0]
            if len(rows) < points.shape[1]:
                rows = torch.nn.functional.pad(rows, (0, points.shape[1] - len(rows)))
            rows = rows[None]
            run.look()
