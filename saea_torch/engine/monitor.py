"""Watching a run: its progress bar, its stopping rules, its failures and its folders."""

import time

from saea_torch.engine.failures.missing_outputs import MissingOutputs
from saea_torch.engine.failures.outages import Outages
from saea_torch.engine.folders import Folders
from saea_torch.engine.options import Options
from saea_torch.engine.progress_bar import RunBar, is_shown
from saea_torch.engine.run import Run
from saea_torch.engine.stopping import Progress
from saea_torch.evaluation.objective import Objective
from saea_torch.evaluation.programs.program import Program
from saea_torch.formulation.outputs.outcome import Outcome
from saea_torch.results.ledger import Ledger


class Monitor:
    def __init__(self, run: Run, options: Options, objective: Objective, began: float) -> None:
        """`began` is the `time.monotonic()` of the call."""
        self.run = run
        self._stopping = options.stopping
        self._began = began
        self._outages = Outages(run)
        self._missing_outputs = {
            ledger: MissingOutputs(run, ledger, objective.skip_errors) for ledger in run.ledgers
        }
        self._folders: dict[Ledger, Folders] = {}
        self._bar: RunBar | None = None
        has_a_target = self._stopping.target_for(run.settings.goal) is not None
        functions = objective.function, objective.coarse
        try:
            for ledger, fun in zip(run.ledgers, functions, strict=False):
                if isinstance(fun, Program):
                    self._folders[ledger] = Folders(fun._simulator, run, ledger, has_a_target)
            if is_shown(options.evaluation.progress):
                self._bar = RunBar(run)
            run.stop = self._stopping.reason_to_stop(Progress(run, 0)) or run.stop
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
        self._missing_outputs[ledger].update(rows)
        if not ledger.is_coarse:
            self._outages.update(rows)
        if ledger in self._folders:
            self._folders[ledger].tidy(rows)
        progress = Progress(run, time.monotonic() - self._began)
        run.stop = self._stopping.reason_to_stop(progress) or run.stop
        if ledger.is_coarse:
            return
        if self._bar is not None:
            self._bar.update(progress.best, rows)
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
