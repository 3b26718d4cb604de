"""Watching a run: its progress bar, its stopping rules, its mistakes and its folders."""

import sys
import time
from typing import Any

import numpy as np

from saea_torch._imports import import_quietly
from saea_torch.engine.failures.missing_outputs import Mistakes
from saea_torch.engine.failures.outages import Outages
from saea_torch.engine.folders import Folders
from saea_torch.engine.run import Run
from saea_torch.engine.stopping import Progress, Stopping
from saea_torch.evaluation.objective import Objective
from saea_torch.evaluation.programs.program import Program
from saea_torch.metrics import EXACT_OBJECTIVES, hypervolume, reference_point
from saea_torch.results.ledger import Ledger
from saea_torch.storage.records import Outcome


class Monitor:
    def __init__(
        self,
        run: Run,
        stopping: Stopping,
        objective: Objective,
        shows_bar: bool | None,
        began: float,
    ) -> None:
        """`began` is the `time.monotonic()` of the call."""
        self.run, self._stopping, self._began = run, stopping, began
        self._outages = Outages(run)
        self._mistakes = {each: Mistakes(run, each, objective.skip_errors) for each in run.ledgers}
        self._folders: dict[Ledger, Folders] = {}
        self._bar: Any = None
        self._reference: Any = None
        self._failures = 0
        has_a_target = stopping.target_for(run.settings.goal) is not None
        try:
            for ledger, fun in zip(
                run.ledgers, (objective.function, objective.coarse), strict=False
            ):
                if isinstance(fun, Program):
                    self._folders[ledger] = Folders(fun._simulator, run, ledger, has_a_target)
            if _is_interactive() if shows_bar is None else shows_bar:
                label = f"{run.settings.method} on {run.settings.device}"
                self._bar = progress_bar(True, label, run.settings.budget, run.ledger.spent)
            run.stop = stopping.verdict(Progress(run, 0)) or run.stop
        except BaseException:
            self.close()
            raise

    def admitted(self, ledger: Ledger, rows: list[int], outcomes: list[Outcome]) -> list[Outcome]:
        """As they are to be stored. Any thread may ask."""
        if (folders := self._folders.get(ledger)) is None:
            return outcomes
        return [
            folders.admit(outcome, ledger.entries[row].x)
            for row, outcome in zip(rows, outcomes, strict=True)
        ]

    def update(self, ledger: Ledger, rows: list[int]) -> None:
        """Call this whenever evaluations of either model have finished."""
        run = self.run
        self._mistakes[ledger].update(rows)
        if not ledger.is_coarse:
            self._outages.update(rows)
        if ledger in self._folders:
            self._folders[ledger].tidy(rows)
        progress = Progress(run, time.monotonic() - self._began)
        run.stop = self._stopping.verdict(progress) or run.stop
        if ledger.is_coarse:
            return
        if self._bar is not None:
            self._show(progress, rows)
        stop = self._stopping.call_back(progress)
        run.stop = run.stop or stop

    def end(self) -> None:
        if self.run.ledger in self._folders:
            self._folders[self.run.ledger].restore_the_answers()

    def close(self) -> None:
        for folders in self._folders.values():
            folders.close()
        if self._bar is not None:
            self._bar.close()

    def _show(self, progress: Progress, rows: list[int]) -> None:
        run = self.run
        self._failures += sum(bool(np.isnan(run.ledger.y[row]).any()) for row in rows)
        failed = f", {self._failures} failed" if self._failures else ""
        self._bar.set_postfix_str(self._standing(run, progress.best) + failed, refresh=False)
        self._bar.update(run.settings.budget - run.unspent - self._bar.n)

    def _standing(self, run: Run, best: dict[str, Any]) -> str:
        goal = run.settings.goal
        if best.get("maxcv", 0) > 0:
            return f"infeasible by {best['maxcv']:.3g}"
        if goal.n_objectives == 1:
            return f"best {best['fun']:.6g}" + (f" ± {best['fun_error']:.2g}" if goal.noisy else "")
        front = best["fun"] * goal.signs[: goal.n_objectives]
        if goal.n_objectives > EXACT_OBJECTIVES:  # a sampled volume would cost more than the search
            return f"front of {len(front)}"
        if self._reference is None and len(front) > 1:  # it stays, so that the volume only grows
            seen = run.ledger.y[run.ledger.candidates()] * goal.signs
            self._reference = reference_point(seen[:, : goal.n_objectives])
        volume = 0 if self._reference is None else hypervolume(front, self._reference)
        return f"front of {len(front)}, hypervolume {volume:.6g}"


def progress_bar(shown: bool | None, label: str, total: int, done: int) -> Any:
    """By default only a terminal and Jupyter get one."""
    shown = _is_interactive() if shown is None else shown
    tqdm = import_quietly("tqdm.auto" if shown else "tqdm").tqdm
    return tqdm(desc=label, total=total, initial=done, disable=not shown)


def _is_interactive() -> bool:
    ipython = sys.modules.get("IPython")
    in_jupyter = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_jupyter or (sys.stderr is not None and sys.stderr.isatty())
