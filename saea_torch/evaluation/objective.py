"""Calling the user's function."""

import dataclasses
import os
import signal
import time
import traceback
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from saea_torch.formulation.outputs.by_position import OutputShapeError
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.outcome import SUSPECTS, Outcome, Status
from saea_torch.formulation.outputs.scoring import outcomes_of
from saea_torch.formulation.variables.space import Space

# A scheduler ends a job by signalling its processes in any order. So when another process has a
# part in a failure, we wait this many seconds for our own signal before we blame the point.
GRACE = 3.0
_SET_UP_ERRORS = (
    *(TypeError, IndexError, KeyError, NameError, AttributeError, ImportError),
    *(ModuleNotFoundError, FileNotFoundError, PermissionError),
)


class EvaluationError(RuntimeError):
    """Its message says it all, so it needs no traceback."""

    notes: Mapping[str, Any] = {}  # for the outcome


class TimedOut(EvaluationError):
    """From a function that times itself. It is a failed evaluation, like any timeout."""


class Request(NamedTuple):
    """What one call evaluates."""

    x: np.ndarray  # (n, D)
    ids: list[int]
    is_coarse: bool = False


class Design(dict[str, Any]):
    """The variables by name, for a function that `takes_ids`."""

    id: int


class Attempt(NamedTuple):
    outcomes: list[Outcome]
    suspect: bool = False  # whether it failed, and another process had a part in that
    terminated: bool = False  # whether that process was told to end, which earns a second try


def with_retries(
    attempt: Callable[[bool], Attempt], retries: int, pause: Callable[[float], Any] = time.sleep
) -> list[Outcome]:
    """Try again while a call breaks down. `attempt` is told whether it is the last."""
    for left in range(retries, -1, -1):
        for _ in range(2):
            outcomes, suspect, terminated = attempt(left == 0)
            if suspect:
                pause(GRACE)
            if not terminated:
                break
        if not outcomes[0].broke_down:
            break
    return outcomes


@dataclasses.dataclass
class Objective:
    """Unless the function is vectorized, it takes one point at a time."""

    function: Callable[[Any], Any]
    goal: Goal
    vectorized: bool = False
    device: str | None = None  # if set, the function takes tensors there
    skip_errors: bool = False
    space: Space | None = None  # if the function takes dicts, or some variables may not exist
    retries: int = 0
    named: bool = False
    coarse: Callable[[Any], Any] | None = None

    def __call__(self, points: Request) -> list[Outcome]:
        return with_retries(partial(self.attempt, points), self.retries)

    def failures(
        self, points: Request, error: str, duration: float = float("nan")
    ) -> list[Outcome]:
        count = len(points.x)
        return [Outcome.failure(self.goal.n_columns, error, duration / count)] * count

    def attempt(self, points: Request, is_last: bool = True) -> Attempt:
        before = _work_of_ended_children()
        outcomes, terminated = self._call(points, self.skip_errors or not is_last)
        failed = any(outcome.error and not outcome.has_wrong_shape for outcome in outcomes)
        suspect = terminated or (failed and _work_of_ended_children() != before)
        return Attempt(outcomes, suspect, terminated)

    def _call(self, points: Request, skip_errors: bool) -> tuple[list[Outcome], bool]:
        """The outcomes, and whether a program that the function ran ended by SIGTERM."""
        function = self.coarse if self.coarse and points.is_coarse else self.function
        argument, start = self._argument(points.x), time.perf_counter()
        if getattr(function, "takes_ids", False):
            argument = [Design(argument[0])]
            argument[0].id = points.ids[0]
        try:
            value = function(argument if self.vectorized else argument[0])
        except Exception as error:
            if not skip_errors and not isinstance(error, TimedOut):
                raise
            outcomes = self._raised(error, points, time.perf_counter() - start)
            return outcomes, was_terminated(getattr(error, "returncode", None))
        return self._returned(value, points, time.perf_counter() - start), False

    def _raised(self, error: Exception, points: Request, seconds: float) -> list[Outcome]:
        if isinstance(error, EvaluationError):
            failures = self.failures(points, str(error), seconds)
            return [failure._replace(notes=error.notes) for failure in failures]
        text = "".join(traceback.format_exception_only(error)).strip()
        status = Status.SET_UP_ERROR if type(error) in _SET_UP_ERRORS else Status.CRASHED
        return [failure._replace(status=status) for failure in self.failures(points, text, seconds)]

    def _returned(self, value: Any, points: Request, seconds: float) -> list[Outcome]:
        """Numbers of a wrong shape are kept, if each point's can be told apart."""
        x, duration = points.x, seconds / len(points.x)
        what = "The coarse model's result" if points.is_coarse else "The objective's result"
        try:
            return outcomes_of(value, len(x), self.goal, what, duration, x, self.vectorized)
        except OutputShapeError as wrong:
            if wrong.outcomes is not None:
                return wrong.outcomes
            if wrong.rows is None:
                raise
            failure = Outcome.failure(self.goal.n_columns, str(wrong), duration)
            if self.goal.n_residuals:
                failure = failure.noting(SUSPECTS, {"": ""})
            return [failure._replace(unread=row, status=Status.WRONG_SHAPE) for row in wrong.rows]

    def _argument(self, x: np.ndarray) -> Any:
        if self.space is not None and self.named:
            return [self.space.params(point) for point in x]
        x = x if self.space is None else self.space.mask_absent(x)
        if self.device is None:
            return x.copy()  # the function may overwrite it
        import torch

        return torch.tensor(x, device=self.device, dtype=torch.float64)

    def __reduce__(self) -> tuple[Any, ...]:
        # So that any executor can send a lambda or a closure.
        return _unpickled, (cloudpickle.dumps(vars(self)),)


def was_terminated(exit_code: Any) -> bool:
    return exit_code in (-signal.SIGTERM, 128 + signal.SIGTERM)  # the second is a shell's form


def _work_of_ended_children() -> Any:
    """Changes whenever this process has waited for another."""
    if os.name != "posix":
        return None
    import resource

    return tuple(resource.getrusage(resource.RUSAGE_CHILDREN))


def _unpickled(fields: bytes) -> Objective:
    return Objective(**cloudpickle.loads(fields))
