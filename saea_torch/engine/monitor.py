"""Watching a run: its progress bar, its stopping rules, its mistakes and its folders."""

import sys
import time
from typing import Any

import numpy as np

from saea_torch._imports import import_quietly
from saea_torch.engine.book import Book
from saea_torch.engine.folders import Folders
from saea_torch.engine.mistakes import Mistakes
from saea_torch.engine.outages import Outages
from saea_torch.engine.run import Run
from saea_torch.engine.stopping import Progress, Stopping
from saea_torch.evaluation.objective import Objective
from saea_torch.evaluation.programs.program import Program
from saea_torch.metrics import EXACT_OBJECTIVES, hypervolume, reference_point


class Monitor:
    def __init__(self, stopping: Stopping, objective: Objective, progress: bool | None) -> None:
        self._stopping, self._objective = stopping, objective
        self._folders: dict[Book, Folders] = {}
        self._start = time.monotonic()
        self._shows_bar = _is_interactive() if progress is None else progress
        self._bar: Any = None
        self._reference: Any = None
        self._failures = 0

    def begin(self, run: Run) -> None:
        self._run, self._outages = run, Outages(run)
        has_a_target = self._stopping.target_for(run.settings.goal) is not None
        functions = self._objective.function, self._objective.coarse
        self._mistakes = {
            owner: Mistakes(run, owner, self._objective.skip_errors) for owner in run.books
        }
        for owner, program in zip(run.books, functions, strict=False):
            if isinstance(program, Program):
                self._folders[owner] = Folders(program._simulator, run, owner, has_a_target)
        if self._shows_bar:
            label = f"{run.settings.method} on {run.settings.device}"
            self._bar = progress_bar(True, label, run.settings.budget, run.ledger.spent)
        run.stop = self._stopping.verdict(Progress(run, 0)) or run.stop

    def update(self, owner: Book, rows: list[int]) -> None:
        """Call this whenever evaluations of either model have finished."""
        run = self._run
        self._mistakes[owner].update(rows)
        if not owner.is_coarse:
            self._outages.update(rows)
        if owner in self._folders:
            self._folders[owner].tidy(rows)
        progress = Progress(run, time.monotonic() - self._start)
        run.stop = self._stopping.verdict(progress) or run.stop
        if owner.is_coarse:
            return
        if self._bar is not None:
            self._show(progress, rows)
        stop = self._stopping.call_back(progress)
        run.stop = run.stop or stop

    def end(self) -> None:
        if self._run.fine in self._folders:
            self._folders[self._run.fine].restore_the_answers()

    def close(self) -> None:
        for folders in self._folders.values():
            folders.close()
        if self._bar is not None:
            self._bar.close()

    def _show(self, progress: Progress, rows: list[int]) -> None:
        run = self._run
        self._failures += sum(bool(np.isnan(run.ledger.y[row]).any()) for row in rows)
        failed = f", {self._failures} failed" if self._failures else ""
        self._bar.set_postfix_str(self._standing(run, progress.best) + failed, refresh=False)
        left = run.settings.fine_budget(run.coarse.ledger.spent if run.coarse else 0)
        self._bar.update(run.settings.budget - left + run.ledger.spent - self._bar.n)

    def _standing(self, run: Run, best: dict[str, Any]) -> str:
        goal = run.settings.goal
        if best.get("maxcv", 0) > 0:
            return f"infeasible by {best['maxcv']:.3g}"
        if goal.objectives == 1:
            return f"best {best['fun']:.6g}" + (f" ± {best['fun_error']:.2g}" if goal.noisy else "")
        front = best["fun"] * goal.signs[: goal.objectives]
        if goal.objectives > EXACT_OBJECTIVES:  # a sampled volume would cost more than the search
            return f"front of {len(front)}"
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


def _is_interactive() -> bool:
    ipython = sys.modules.get("IPython")
    in_jupyter = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_jupyter or (sys.stderr is not None and sys.stderr.isatty())
