"""Watching a run: the progress bar, the callback, the target and the time limit."""

import inspect
import math
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from saea_torch import _checks
from saea_torch._imports import import_quietly
from saea_torch.engine.book import Book
from saea_torch.engine.folders import Folders
from saea_torch.engine.mistakes import Mistakes
from saea_torch.engine.outages import Outages
from saea_torch.engine.run import Run
from saea_torch.evaluation.objective import Objective
from saea_torch.evaluation.programs.program import Program
from saea_torch.formulation.outputs import Goal
from saea_torch.metrics import hypervolume, reference_point
from saea_torch.results.answer import incumbent
from saea_torch.results.result import Stop, named_points

STOPPED_BY_CALLBACK = "The callback stopped the run."


class Monitor:
    def __init__(
        self,
        goal: Goal,
        callback: Callable[..., Any] | None,
        target: float | None,
        max_time: float | None,
        progress: bool | None,
        objective: Objective,
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function, got {callback!r}.")
        if target is not None and goal.objectives > 1:
            raise ValueError("target needs a single objective.")
        self._callback = callback and _taking_results(callback)
        self._target = target and _checks.number("target", target, -math.inf, math.inf)
        self._seeks_any = goal.has_only_limits
        if self._seeks_any:
            if target is not None:
                raise ValueError("target needs an output to minimize or maximize.")
            self._target = None if goal.noisy else 0.0
        self._objective = objective
        self._folders: dict[Book, Folders] = {}
        seconds = math.inf if max_time is None else _checks.positive("max_time", max_time)
        self._deadline = time.monotonic() + seconds
        self._shows_bar = _is_interactive() if progress is None else progress
        self._bar: Any = None
        self._reference: Any = None
        self._failures = 0

    def begin(self, run: Run) -> None:
        self._run, self._outages = run, Outages(run)
        functions = self._objective.function, self._objective.coarse
        self._mistakes = {
            owner: Mistakes(run, owner, self._objective.skip_errors) for owner in run.books
        }
        for owner, program in zip(run.books, functions, strict=False):
            if isinstance(program, Program):
                self._folders[owner] = Folders(
                    program._simulator, run, owner, self._target is not None
                )
        if self._shows_bar:
            label = f"{run.settings.method} on {run.settings.device}"
            self._bar = progress_bar(True, label, run.settings.budget, run.ledger.spent)
        if self._target is not None:
            self._check_target(run, incumbent(run.ledger))

    def update(self, owner: Book, rows: list[int]) -> None:
        """Call this whenever evaluations of either model have finished."""
        run = self._run
        self._mistakes[owner].update(rows)
        if not owner.is_coarse:
            self._outages.update(rows)
        if owner in self._folders:
            self._folders[owner].tidy(rows)
        if time.monotonic() >= self._deadline and run.unclaimed:
            run.stop = Stop(True, "The time limit is reached. Raise max_time to go on.")
        if owner.is_coarse:
            return
        if self._bar is not None:
            self._failures += sum(bool(np.isnan(run.ledger.y[row]).any()) for row in rows)
        if self._bar is None and self._callback is None and self._target is None:
            return
        best = incumbent(run.ledger)
        self._check_target(run, best)
        if self._bar is not None:
            failed = f", {self._failures} failed" * bool(self._failures)
            self._bar.set_postfix_str(self._standing(run, best) + failed, refresh=False)
            left = run.settings.fine_budget(run.coarse.ledger.spent if run.coarse else 0)
            self._bar.update(run.settings.budget - left + run.ledger.spent - self._bar.n)
        if self._callback is not None:
            with suppress(StopIteration):
                answer = self._callback(
                    OptimizeResult(best, params=named_points(run.ledger.space, best["x"]))
                )
                if not (str(answer) == "True" and answer):  # Python's or NumPy's
                    return
            run.stop = run.stop or Stop(False, STOPPED_BY_CALLBACK)

    def end(self) -> None:
        if self._run.fine in self._folders:
            self._folders[self._run.fine].restore_the_answers()

    def close(self) -> None:
        for folders in self._folders.values():
            folders.close()
        if self._bar is not None:
            self._bar.close()

    def _check_target(self, run: Run, best: dict[str, Any]) -> None:
        if self._target is None or best.get("maxcv", 0) > 0:
            return
        doubt = 2 * best.get("fun_error", 0)
        if (
            run.settings.goal.signs[0] * (best["fun"] - self._target) + doubt <= 0
            and not run.ask_for_a_check()
        ):
            reached = f"The target of {self._target:g} is reached."
            run.stop = Stop(True, "A design meets every limit." if self._seeks_any else reached)

    def _standing(self, run: Run, best: dict[str, Any]) -> str:
        goal = run.settings.goal
        if best.get("maxcv", 0) > 0:
            return f"infeasible by {best['maxcv']:.3g}"
        if goal.objectives == 1:
            return f"best {best['fun']:.6g}" + (f" ± {best['fun_error']:.2g}" if goal.noisy else "")
        front = best["fun"] * goal.signs[: goal.objectives]
        if self._reference is None and len(front) > 1:  # it stays, so that the volume only grows
            seen = run.ledger.y[run.ledger.candidates()] * goal.signs
            self._reference = reference_point(seen[:, : goal.objectives])
        volume = 0 if self._reference is None else hypervolume(front, self._reference)
        return f"front of {len(front)}, hypervolume {volume:.6g}"


def progress_bar(shown: bool | None, label: str, total: int, done: int) -> Any:
    """By default only a terminal and Jupyter get one."""
    shown = _is_interactive() if shown is None else shown
    tqdm = import_quietly("tqdm.auto" if shown else "tqdm").tqdm
    return tqdm(desc=label, total=total, initial=done, disable=not shown)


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


def _is_interactive() -> bool:
    ipython = sys.modules.get("IPython")
    in_jupyter = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_jupyter or (sys.stderr is not None and sys.stderr.isatty())
