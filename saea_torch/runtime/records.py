"""The plain records that pass between the objective, the driver and the run file."""

from typing import Any, NamedTuple

import numpy as np

from saea_torch.statement.outputs import Goal


class Outcome(NamedTuple):
    """What one evaluation gave. It failed if it has an error text."""

    y: np.ndarray  # (outputs,), NaN after a failure
    error: str = ""
    duration: float = float("nan")  # seconds

    @classmethod
    def of(cls, y: np.ndarray, duration: float = float("nan")) -> "Outcome":
        if np.isfinite(y).all():
            return cls(y, "", duration)
        return cls.failure(len(y), f"The objective returned {y.squeeze().tolist()}.", duration)

    @classmethod
    def failure(cls, outputs: int, error: str, duration: float = float("nan")) -> "Outcome":
        return cls(np.full(outputs, np.nan), error, duration)


class Entry(NamedTuple):
    """A point that was proposed, told or given."""

    x: np.ndarray  # (D,), in the user's units
    source: str  # the part of the method that proposed it
    outcome: Outcome | None = None  # None until it is evaluated
    position: int | None = None  # in the history


class Snapshot(NamedTuple):
    """Where a method stood between two generations."""

    generation: int = 0
    rows: int = 0  # how many entries it had seen
    unseen: tuple[int, ...] = ()  # entries whose values came, or will come, too late for it
    state: dict[str, Any] | None = None  # numbers and arrays; None during the initial design


GIVEN = "given"  # the source of a point that came with its value, and costs no budget


class Settings(NamedTuple):
    """What a run file keeps of the call that wrote it."""

    space: dict[str, Any]  # the arguments of Space
    goal: Goal
    budget: int
    seed: int
    method: str
    identity: str  # of the method's settings and the release, which a saved state must match
    device: str
    kernel: str
