"""What one evaluation gave. `scoring.py` makes it from what a function returned."""

from collections.abc import Mapping
from enum import Enum, StrEnum, auto
from typing import Any, NamedTuple

import numpy as np

from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.output import Measured

WITHDRAWN = "Withdrawn."

# The keys of an outcome's notes.
FOLDER = "folder"  # where a program ran
UNITS = "units"  # by output, the unit of its value
PRINTED = "printed"  # by output that was converted, the unit that the program printed
ORIGIN = "origin"  # the name of the sheet that it came from
UNKNOWN = "unknown"  # the variables that its problem did not have
SUSPECTS = "suspects"  # by output that it lacks as if by a mistake, the likely cause or ""
TEXTS = "texts"  # by name, the outputs that are no numbers
UNSETTLED = "unsettled"  # a sentence that names the setting which its reading still needs
RETIRED = "retired"  # by setting, the repr of a label of its case that no case has any more
WARNINGS = "warnings"  # for the user, and not for the run file


class Status(Enum):
    """How an evaluation ended. Behaviour follows this, and never the words of its error."""

    OK = auto()
    INCOMPLETE = auto()  # it returned, but a value that is needed is missing
    WRONG_SHAPE = auto()  # what it returned does not fit the outputs
    CRASHED = auto()  # it raised, timed out or died, and so returned nothing
    SET_UP_ERROR = auto()  # it raised what comes from the set-up, and seldom from a point


class Standing(StrEnum):
    """Why an outcome no longer counts, whatever its numbers. Unlike a status, it is set later."""

    SOUND = ""
    DOUBTFUL = "doubtful"  # of a problem that differs; it still informs the models
    STALE = "stale"  # of a function that has changed; the models leave it out
    WITHDRAWN = "withdrawn"
    OUTAGE = "outage"  # it failed through no fault of its point, and is tried again on resuming

    @classmethod
    def named(cls, cell: Any) -> "Standing":
        """From a table, where a sound one is blank. Other words are someone's own notes."""
        return cls(cell) if cell in list(cls) else cls.SOUND


class Outcome(NamedTuple):
    """It failed if it has an error text.

    Methods see only `y`. It follows from `measured` if the outputs have names, and else from the
    `residuals` or the numbers that were returned.
    """

    y: np.ndarray  # (columns,): the objectives and then the constraints, NaN where missing
    error: str = ""
    duration: float = float("nan")  # seconds
    residuals: np.ndarray | None = None
    unread: np.ndarray | None = None  # the numbers returned, if there were too many or too few
    standing: Standing = Standing.SOUND
    measured: Measured | None = None  # by name
    notes: Mapping[str, Any] = {}
    status: Status = Status.OK

    def noting(self, key: str, value: Any) -> "Outcome":
        return self._replace(notes={**self.notes, key: value}) if value else self

    @classmethod
    def withdrawn(cls, goal: Goal) -> "Outcome":
        return cls.failure(goal.n_columns, WITHDRAWN)._replace(standing=Standing.WITHDRAWN)

    @classmethod
    def failure(cls, outputs: int, error: str, duration: float = float("nan")) -> "Outcome":
        return cls(np.full(outputs, np.nan), error, duration, status=Status.CRASHED)

    @property
    def has_wrong_shape(self) -> bool:
        return self.status is Status.WRONG_SHAPE

    @property
    def broke_down(self) -> bool:
        """Whether the call raised, timed out or died, and so returned nothing."""
        return self.status in (Status.CRASHED, Status.SET_UP_ERROR)
