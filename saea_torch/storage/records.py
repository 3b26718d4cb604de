"""The plain records that pass between the objective, the engine and the run file."""

from collections.abc import Iterable, Mapping
from enum import Enum, StrEnum, auto
from typing import Any, NamedTuple

import numpy as np

from saea_torch._arrays import brief
from saea_torch.formulation.outputs.by_name import (
    MAX_NUMBERS,
    NOTHING,
    misspellings,
    read_measured,
    returned_numbers,
    size_fault,
    split_by_point,
    with_formula_values,
)
from saea_torch.formulation.outputs.by_position import OutputShapeError, read_values
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.output import Measured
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

WITHDRAWN = "Withdrawn."
_MISSING = "The objective returned"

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

Fingerprint = Mapping[str, Mapping[str, str]]  # by model and by part, what the values depend on
FINE, COARSE = "fine", "coarse"


def reading_of(name: str) -> str:
    """The part of a fingerprint that says how an output is found, or scaled."""
    return f"how {name} is read"


class Returned(dict[str, Any]):
    """Outputs by name, with what a program or a host knows besides."""

    def __init__(self, error: str = "") -> None:
        super().__init__()
        self.error = error  # if the simulation broke down
        self.folder: str | None = None
        self.faults: dict[str, str] = {}  # by output, why it is missing
        self.unreadable: list[str] = []
        self.misspelt: dict[str, str] = {}
        self.units: dict[str, str] = {}
        self.warnings: list[str] = []
        self.origins: dict[str, Any] = {}  # by output, the lines that stated it

    def __or__(self, other: Any) -> Any:  # a subclass of `Program` may add outputs
        joined = Returned()
        vars(joined).update(vars(self))
        joined.update({**self, **other})
        return joined

    def notes(self, needed: Iterable[str]) -> dict[str, Any]:
        hints = {name: f"Did you mean {other!r}?" for name, other in self.misspelt.items()}
        hints |= {name: self.faults[name] for name in self.unreadable}
        suspects = {n: hints.get(n, "") for n in needed if n in hints or n not in self}
        tracked = [f"{name}: {hints[name]}" for name in self.unreadable if name not in suspects]
        found = {FOLDER: self.folder, UNITS: self.units, SUSPECTS: suspects}
        return {key: v for key, v in (found | {WARNINGS: self.warnings + tracked}).items() if v}


class Status(Enum):
    """How an evaluation ended. Behaviour follows this, and never the words of its error."""

    OK = auto()
    INCOMPLETE = auto()  # it returned, but a value that is needed is missing
    WRONG_SHAPE = auto()  # what it returned does not fit the outputs
    CRASHED = auto()  # it raised, timed out or died, and so returned nothing
    SET_UP_ERROR = auto()  # it raised what comes from the set-up, and seldom from a point


class Standing(StrEnum):
    """Why an outcome cannot be the answer, whatever its numbers."""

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
    """What one evaluation gave. It failed if it has an error text."""

    y: np.ndarray  # (outputs,), NaN where one is missing
    error: str = ""
    duration: float = float("nan")  # seconds
    residuals: np.ndarray | None = None
    unread: np.ndarray | None = None  # the numbers returned, if there were too many or too few
    standing: Standing = Standing.SOUND
    measured: Measured | None = None  # if the outputs have names; the numbers are a view of these
    notes: Mapping[str, Any] = {}
    status: Status = Status.OK

    def noting(self, key: str, value: Any) -> "Outcome":
        return self._replace(notes={**self.notes, key: value}) if value else self

    @classmethod
    def withdrawn(cls, goal: Goal) -> "Outcome":
        return cls.failure(goal.n_columns, WITHDRAWN)._replace(standing=Standing.WITHDRAWN)

    @classmethod
    def of(cls, numbers: np.ndarray, goal: Goal, duration: float = float("nan")) -> "Outcome":
        """Each output stands alone. An infinite constraint plainly holds or is violated."""
        if not goal.n_residuals and np.isfinite(numbers).all():
            return cls(numbers.copy(), "", duration)
        values, g = np.split(numbers, [goal.n_returned - goal.n_constraints])
        residuals = values if goal.n_residuals else None
        if goal.n_residuals:
            with np.errstate(over="ignore", invalid="ignore"):
                values = np.square(values).sum(keepdims=True)
        y = np.append(np.where(np.isfinite(values), values, np.nan), g)
        if np.isnan(y).any():
            return cls(y, _missing(numbers, goal), duration, residuals, status=Status.INCOMPLETE)
        return cls(y, "", duration, residuals)

    @classmethod
    def scored(
        cls,
        measured: Measured,
        goal: Goal,
        duration: float = float("nan"),
        x: np.ndarray | None = None,
    ) -> "Outcome":
        """Formulas need the design x (D,). The values of those that are functions are kept."""
        return _scored(measured, goal, duration, x)[0]

    def rescored(self, goal: Goal, x: np.ndarray) -> "Outcome":
        """By another goal, or at another design."""
        if self.measured is None:  # the call broke down
            return self._replace(y=np.full(goal.n_columns, np.nan), residuals=None)
        scored = Outcome.scored(self.measured, goal, self.duration, x)
        return scored._replace(standing=self.standing, notes=self.notes)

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


def outcomes_of(
    value: Any,
    count: int,
    goal: Goal,
    what: str,
    duration: float = float("nan"),
    x: np.ndarray | None = None,
    is_a_batch: bool = False,
) -> list[Outcome]:
    """From what a function returned, or a user told, for `count` points x (count, D).

    The outputs of a batch have a row for each point, even if there is only one.
    """
    if not goal.by_name:
        return [Outcome.of(row, goal, duration) for row in read_values(value, count, goal, what)]
    results = split_by_point(value, count, goal, what, is_a_batch)
    rows = zip(results, [None] * count if x is None else x, strict=True)
    outcomes = [_by_name(row, goal, what, duration, design) for row, design in rows]
    if faults := [outcome.error for outcome in outcomes if outcome.has_wrong_shape]:
        wrong = OutputShapeError(faults[0])
        wrong.outcomes = outcomes
        raise wrong
    return outcomes


def _scored(
    measured: Measured, goal: Goal, duration: float, x: np.ndarray | None
) -> tuple[Outcome, dict[str, str], list[str]]:
    """Also gives what is wrong with the form of each output, and the names that formulas lack."""
    formulas = goal.formulas
    values, faults, inputs = formulas.evaluate(measured, x)
    values, faults = with_formula_values(measured, values, inputs), faults.copy()
    if x is not None:
        measured = measured | {name: values[name] for name in formulas.functions}
    for output in goal.listed:
        if fault := output.fault(np.asanyarray(values.get(output.name, np.nan))):
            faults[output.name] = fault
    absent = [
        n
        for names in inputs.values()
        for n in names
        if n not in values and n not in formulas.columns
    ]
    numbers = returned_numbers(values, goal.listed)
    if has_failed := measured.get(NOTHING) is not None:  # a formula of the variables has a value
        numbers = numbers * np.nan
    outcome = Outcome.of(numbers, goal, duration)._replace(measured=measured)
    if outcome.error:
        lacking = [f.name for f in goal.listed if f.is_needed and f.is_lacking_in(values)]
        cause = next(iter(faults.values()), "") or _residuals_missing(outcome.residuals)
        if lacking and {*lacking} <= {*formulas.names} and not (cause or absent or has_failed):
            cause = f"The formula {lacking[0]} is not a number there."
        names = ", ".join(dict.fromkeys(lacking + absent)) or "its outputs" * has_failed
        outcome = outcome._replace(
            error=f"{_MISSING} no value for {names or 'its misfit'}. {cause}".strip()
        )
    return outcome, faults, absent


def _by_name(value: Any, goal: Goal, what: str, duration: float, x: np.ndarray | None) -> Outcome:
    """What looks like a mistake, and not like a failure, has the status WRONG_SHAPE."""
    measured, texts, left_out = read_measured(value, goal, what)
    outcome, faults, absent = _scored(measured, goal, duration, x)
    fault = next(iter(faults.values()), "") or size_fault(measured, goal)
    needed = [output.name for output in goal.simulated if output.is_needed]
    needed += absent if goal.formulas.functions and outcome.error else []
    if not isinstance(value, Returned):
        overruled = [n for n in goal.formulas.names if hasattr(value, "keys") and n in value]
        value = Returned() | measured
        value.warnings = [
            f"{n} is a formula, so the value given for it is unused." for n in overruled
        ]
        value.warnings += [
            f"{name} is not kept: outputs that are not listed may hold {MAX_NUMBERS:,} numbers."
            for name in left_out
        ]
        stated = [output.name for output in goal.simulated if output.name not in texts]
        value.misspelt = misspellings(measured, [*stated, *absent])
        for name in value.misspelt:
            fault = f"it has no {name!r}, only {brief([*measured])}. A missing one is None."
    if value.error:
        return Outcome.failure(goal.n_columns, value.error, duration)
    causes = [value.faults[name] for name in needed if name in value.faults]
    fault = fault or " ".join(f"{n}: {value.faults[n]}" for n in needed if n in value.unreadable)
    for name in texts.keys() & set(needed):
        fault = f"{name} must be numbers in a regular shape, got {brief(texts[name])}."
    outcome = outcome._replace(notes=value.notes(needed)).noting(TEXTS, texts)
    if fault:
        outcome = outcome.noting(
            SUSPECTS, dict.fromkeys(faults, "") | outcome.notes.get(SUSPECTS, {})
        )
        return outcome._replace(
            status=Status.WRONG_SHAPE, error=f"{what} does not fit the outputs: {fault}"
        )
    return outcome._replace(error=" ".join([outcome.error, *causes])) if outcome.error else outcome


def _residuals_missing(residuals: np.ndarray | None) -> str:
    missing = [] if residuals is None else np.flatnonzero(np.isnan(residuals)).tolist()
    return f"Missing: residuals {brief(missing)}." if missing else ""


def _missing(numbers: np.ndarray, goal: Goal) -> str:
    text = f"{_MISSING} {brief(numbers.squeeze().tolist())}."
    count = len(numbers) - goal.n_constraints
    lacking = np.flatnonzero(np.append(~np.isfinite(numbers[:count]), np.isnan(numbers[count:])))
    if len(lacking) in (0, len(numbers)):
        return text
    names = [goal.name_of_returned(k) for k in lacking[:8].tolist()]
    return f"{text} Missing: {', '.join(names)}{', ...' * (len(lacking) > 8)}."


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
