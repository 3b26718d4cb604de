"""What a run file keeps: the points, the method's place, and the settings of the call."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.outcome import Outcome
from saea_torch.formulation.variables.space import Space

X0 = "x0"  # the source of a point that the user wants evaluated
GIVEN = "given"  # the source of a point that came with its value, and costs no budget
TOLD = "told"  # of a point that was never asked for
CHECK = "check"  # of a given point that is evaluated again
RECHECK = "recheck"  # of the best point, evaluated again since the function was edited
NOISE_CHECK = "noise check"  # of a point that is evaluated again, since the values look noisy
CONFIRMATION = "confirmation"  # of the fresh draws that end a noisy run
PROBE = "probe"  # of a point that tests whether the simulator works at all
SAMPLE = "sample"  # of a design as it may be built, which need not be an allowed one


Fingerprint = Mapping[str, Mapping[str, str]]  # by model and by part, what the values depend on
FINE, COARSE = "fine", "coarse"


def reading_of(name: str) -> str:
    """The part of a fingerprint that says how an output is found, or scaled."""
    return f"how {name} is read"


class Entry(NamedTuple):
    """A point that was proposed, told or given."""

    x: np.ndarray  # (D,), in the user's units
    source: str  # the part of the method that proposed it
    outcome: Outcome | None = None  # None until it is evaluated
    position: int | None = None  # in the history
    asked: np.ndarray | None = None  # what was asked for, if x was used in its place
    allowed: bool = True  # by the bounds and the cheap constraints
    handed_out: bool = False
    earlier: tuple[Outcome, ...] = ()  # what it held before it was amended or tried again


class Moment(NamedTuple):
    """What a method saw at one moment of a generation."""

    rows: int = 0
    pending: tuple[int, ...] = ()
    wanted: int = 1
    coarse_rows: int = 0
    coarse_pending: tuple[int, ...] = ()


class Snapshot(NamedTuple):
    """Where a method stood between two generations, and what it has seen since."""

    generation: int = 0
    unseen: tuple[int, ...] = ()  # entries whose values came, or will come, too late for it
    state: dict[str, Any] | None = None  # numbers and arrays; None during the initial design
    views: tuple[Moment, ...] = ()


class Settings(NamedTuple):
    """What a run file keeps of the call that wrote it."""

    space: Space
    goal: Goal
    budget: int
    seed: int
    method: str
    identity: str  # of the method's settings and the release, which a saved state must match
    device: str
    kernel: str
    coarse_cost: float = 0.0  # 0 without a coarse model
    fingerprint: Fingerprint = {}  # noqa: RUF012
    searched_from: int = 0  # how many results there were when the limits last changed
    ties: int = 0  # cheap equalities
    constraints: int = 0  # how many were passed as constraints=
    command: str = ""  # of the fine model's program, as the user wrote it

    def fine_budget(self, coarse_evaluations: int) -> int:
        return int(self.budget - self.coarse_cost * coarse_evaluations + 1e-9)
