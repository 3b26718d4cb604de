"""When a run ends before its budget is spent.

A new rule is a field of `Stopping`, and a function that `reason_to_stop` calls. It returns a `Stop`
or None. To hold after a resume, it keeps no state, and reads `progress.run.ledger.entries`:
`position` is the order of finishing, `outcome.error` marks a failure, and a `source` of GIVEN costs
no budget. It is silent once `run.unclaimed` is 0, as the run is then ending. Evaluations that have
started always finish. If all have failed, the result says that in place of the rule's message.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from scipy.optimize import OptimizeResult

from saea_torch import _checks
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.problem import Formulation
from saea_torch.results.answer import incumbent
from saea_torch.results.result import Stop, named_points

if TYPE_CHECKING:
    from saea_torch.engine.run import Run

STOPPED_BY_CALLBACK = "The callback stopped the run."


@dataclass
class Progress:
    """What a rule may look at."""

    run: Run
    seconds: float  # since this call began

    @cached_property
    def best(self) -> dict[str, Any]:
        return incumbent(self.run.ledger)


@dataclass(frozen=True)
class Stopping:
    target: float | None = None
    max_time: float | None = None
    callback: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if self.target is not None:
            _checks.number("target", self.target, -math.inf, math.inf)
        if self.max_time is not None:
            _checks.positive("max_time", self.max_time)
        if self.callback is not None:
            if not callable(self.callback):
                raise TypeError(f"callback must be a function, got {self.callback!r}.")
            vars(self)["callback"] = _taking_results(self.callback)

    def check(self, formulation: Formulation) -> None:
        """Refuse a rule that cannot apply to this problem."""
        if self.target is not None and formulation.goal.n_objectives > 1:
            raise ValueError("target needs a single objective.")
        if self.target is not None and formulation.goal.has_only_limits:
            raise ValueError("target needs an output to minimize or maximize.")
        if self.target is not None and formulation.space.is_scattered.any():
            raise ValueError("target does not go with scatter: the end of the run finds the yield.")

    def reason_to_stop(self, progress: Progress) -> Stop | None:
        """Asked before the first evaluation, and whenever some have finished."""
        return self._target_is_reached(progress) or self._time_is_up(progress)

    def call_back(self, progress: Progress) -> Stop | None:
        if self.callback is None:
            return None
        params = named_points(progress.run.ledger.space, progress.best["x"])
        with suppress(StopIteration):
            answer = self.callback(OptimizeResult(progress.best, params=params))
            if not (str(answer) == "True" and answer):  # Python's or NumPy's
                return None
        return Stop(False, STOPPED_BY_CALLBACK)

    def target_for(self, goal: Goal) -> float | None:
        """With only limits, any design that meets them will do, unless noise was declared."""
        is_declared_noisy = goal.noisy and not goal.may_be_noisy
        return 0.0 if goal.has_only_limits and not is_declared_noisy else self.target

    def _target_is_reached(self, progress: Progress) -> Stop | None:
        goal = progress.run.settings.goal
        if (target := self.target_for(goal)) is None or progress.best.get("maxcv", 0) > 0:
            return None
        if progress.run.ledger.space.is_scattered.any():  # the end of the run finds the yield
            return None
        gap = goal.signs[0] * (progress.best["fun"] - target)
        is_reached = gap + 2 * progress.best.get("fun_error", 0) <= 0
        if not is_reached or progress.run.repeats.ask_for_a_check():
            return None
        if goal.has_only_limits:
            return Stop(True, "A design meets every limit.")
        return Stop(True, f"The target of {float(target):g} is reached.")

    def _time_is_up(self, progress: Progress) -> Stop | None:
        if self.max_time is None or progress.seconds < self.max_time or not progress.run.unclaimed:
            return None
        return Stop(True, "The time limit is reached. Raise max_time to go on.")


def _taking_results(callback: Callable[..., Any]) -> Callable[[OptimizeResult], Any]:
    """As in SciPy: a parameter named `intermediate_result` gets the result, and any other its x."""
    with suppress(ValueError):  # some built-in functions have no signature
        signature = inspect.signature(callback)
        if "intermediate_result" in signature.parameters:
            return lambda result: callback(intermediate_result=result)
        try:
            signature.bind(None)
        except TypeError:
            raise TypeError("callback must take one argument: x or intermediate_result.") from None
    return lambda result: callback(result.x)
