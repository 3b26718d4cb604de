"""Methods that are written once, for a batch of runs. A single run is a batch of one.

Shapes: r runs, n rows of an archive, m proposed points, d variables.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_kernels.reference import pick
from saea_torch._device import as_float64
from saea_torch._random import Random
from saea_torch.algorithms.protocol.algorithm import Algorithm, State, Step
from saea_torch.algorithms.protocol.archive import Archive

# `rows = yield "label", points` has the points (r, m, d) evaluated, and gives their rows (r, m).
# A third item (r,) says how many of them each run wants. The others' rows mean nothing.
Steps = Generator[tuple[Any, ...], Tensor, State]


class Training(NamedTuple):
    """A run with fewer points than others is padded at the end with copies of its first point."""

    x: Tensor  # (r, n, d)
    y: Tensor  # (r, n)
    mask: Tensor | None = None  # (r, n): true for real points; None if all are


class Runs(ABC):
    """What a `Batched` method knows: the points and values of each of r runs.

    Attributes:
        x: (r, n, d), in the unit cube.
        y: (r, n), lower better. A failure ranks last, and so do the rows that a run lacks.
        counts: (r,), on the host: how many rows each has.
        budget: Of each.
        wanted: The points that the caller could start on right now.
    """

    x: Tensor
    y: Tensor
    counts: np.ndarray
    budget: int
    wanted: int

    def __len__(self) -> int:
        return self.x.shape[0]

    @property
    def dim(self) -> int:
        return self.x.shape[2]

    def points(self, rows: Tensor) -> Tensor:
        """(r, m) -> (r, m, d)."""
        return pick(self.x, rows)

    def values(self, rows: Tensor) -> Tensor:
        """(r, m) -> (r, m)."""
        return self.y.gather(1, rows)

    def best(self, count: int = 1) -> Tensor:
        """(r, count): the rows with the lowest values, best first."""
        return self.y.argsort(stable=True)[:, :count]

    def fittest(self, size: int, *groups: Tensor) -> Tensor:
        """The best `size` of the rows in `groups`. A row that is there twice ranks last."""
        rows = torch.cat(groups, 1)
        ordered, places = rows.sort(stable=True)
        is_repeat = ordered.diff(prepend=ordered[:, :1] - 1) == 0
        values = self.values(rows).masked_fill(is_repeat.gather(1, places.argsort()), torch.inf)
        return rows.gather(1, values.argsort(stable=True)[:, :size])

    @abstractmethod
    def training(self, limit: int | None = None) -> Training:
        """(x, y, mask) to fit models to, best first. The mask is None if no run is padded."""

    @abstractmethod
    def training_in_order(self, limit: int) -> Training:
        """The same points, oldest first."""


class OneRun(Runs):
    """An `Archive`, as a batch of one."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self.look()

    def look(self) -> None:
        """Catch up with the archive."""
        archive = self._archive
        self.x, self.y = archive.x[None], archive.y[None]
        self.counts = np.array([len(archive)])
        self.budget = archive.budget
        self.wanted = archive.wanted

    def best(self, count: int = 1) -> Tensor:
        return self._archive.best(count)[None]

    def taking(self, steps: Steps[State]) -> Step[State]:
        """The steps of a batch of one, as those of a single run."""
        rows = None
        while True:
            try:
                label, points, *count = checked(steps.send(rows), self)  # type: ignore[arg-type]
            except StopIteration as end:
                return end.value
            wanted = points[0, : int(count[0])] if count else points[0]
            rows = yield label, wanted
            if len(rows) < points.shape[1]:
                rows = torch.nn.functional.pad(rows, (0, points.shape[1] - len(rows)))
            rows = rows[None]
            self.look()

    def training(self, limit: int | None = None) -> Training:
        x, y = self._archive.training(limit)
        return Training(x[None], y[None])

    def training_in_order(self, limit: int) -> Training:
        x, y = self._archive.training_in_order(limit)
        return Training(x[None], y[None])


def checked(proposal: Any, runs: Runs) -> tuple[Any, ...]:
    """What a generation has yielded, with its points as a tensor of float64."""
    is_labelled = isinstance(proposal, tuple) and len(proposal) > 1 and isinstance(proposal[0], str)
    shape = tuple(getattr(proposal[1], "shape", ())) if is_labelled else None
    if shape is None or len(shape) != 3 or shape[::2] != (len(runs), runs.dim) or not shape[1]:
        raise ValueError(
            f"A generation must yield a label and points of shape ({len(runs)}, m, {runs.dim}), "
            f"but gave {'no label' if shape is None else f'the shape {shape}'}."
        )
    return proposal[0], as_float64(proposal[1]), *proposal[2:]


class Some:
    """The runs that take a step, from a mask (r,) on the host."""

    def __init__(self, chosen: np.ndarray, rng: Random) -> None:
        self._chosen = chosen
        self._rng = rng
        self._which = None if chosen.all() else rng.tensor(np.flatnonzero(chosen), torch.int64)

    def of(self, each: Any) -> Any:
        """Their part of a tensor (r, ...), or of a `Training`."""
        if self._which is None or each is None:
            return each
        if isinstance(each, Training):
            return Training(*map(self.of, each))
        return each.index_select(0, self._which)

    def wanting(self, points: Tensor) -> tuple[Tensor, ...]:
        """What to yield beside the label, for a point (d,) of each of them."""
        if self._which is None:
            return (points.unsqueeze(1),)
        everyone = points.new_zeros(len(self._chosen), points.shape[1])
        counts = self._rng.tensor(self._chosen, torch.int64)
        return everyone.index_copy(0, self._which, points).unsqueeze(1), counts


class Batched(Algorithm[State]):
    """A method that is written once, for one run or for many as one batch of tensors.

    Define `design_size`, `first_state` and `generation`. Every tensor of its state has the runs as
    its first dimension.
    """

    def bytes_for_a_run(self, dim: int) -> int:
        """Of models that it keeps across a `yield`. `minimize_many` sizes its chunks by it."""
        return 0

    def batch_gains_from_a_gpu(self, dim: int, runs: int) -> bool:
        """Whether `device="auto"` should take one for that many runs."""
        return self.gains_from_a_gpu(int(dim * runs**0.5))

    @abstractmethod
    def first_state(self, runs: Runs, rng: Random) -> State:
        """The state, once each run has its initial design."""

    @abstractmethod
    def generation(self, state: State, runs: Runs, rng: Random) -> Steps[State]:
        """Yields a label and points (r, m, d), gets their rows (r, m), and returns the next state.

        A third item (r,) says how many of them each run wants.
        """

    def start(self, archive: Archive, rng: Random) -> State:
        return self.first_state(OneRun(archive), rng)

    def step(self, state: State, archive: Archive, rng: Random) -> Step[State]:
        run = OneRun(archive)
        return run.taking(self.generation(state, run, rng))
