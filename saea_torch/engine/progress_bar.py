"""The progress bar of a run, with its best result so far."""

import sys
from typing import Any

import numpy as np

from saea_torch._imports import import_quietly
from saea_torch.engine.run import Run
from saea_torch.metrics import EXACT_OBJECTIVES, hypervolume, reference_point


def progress_bar(shown: bool | None, label: str, total: int, done: int) -> Any:
    shown = is_shown(shown)
    tqdm = import_quietly("tqdm.auto" if shown else "tqdm").tqdm
    return tqdm(desc=label, total=total, initial=done, disable=not shown)


def is_shown(progress: bool | None) -> bool:
    """By default only a terminal and Jupyter get a bar."""
    if progress is not None:
        return progress
    ipython = sys.modules.get("IPython")
    in_jupyter = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_jupyter or (sys.stderr is not None and sys.stderr.isatty())


class RunBar:
    def __init__(self, run: Run) -> None:
        label = f"{run.settings.method} on {run.settings.device}"
        self._run = run
        self._bar = progress_bar(True, label, run.settings.budget, run.ledger.spent)
        self._reference: Any = None  # of the hypervolume; it stays, so that the volume only grows
        self._failures = 0
        self.close = self._bar.close

    def update(self, best: dict[str, Any], rows: list[int]) -> None:
        """These rows have just finished."""
        run, text = self._run, self._describe(best)
        self._failures += np.isnan(run.ledger.y[rows]).any(1).sum()
        if self._failures:
            text += f", {self._failures} failed"
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(run.settings.budget - run.unspent - self._bar.n)

    def _describe(self, best: dict[str, Any]) -> str:
        goal, ledger = self._run.settings.goal, self._run.ledger
        if best.get("maxcv", 0) > 0:
            return f"infeasible by {best['maxcv']:.3g}"
        if goal.n_objectives == 1:
            return f"best {best['fun']:.6g}" + (f" ± {best['fun_error']:.2g}" if goal.noisy else "")
        front = best["fun"] * goal.signs[: goal.n_objectives]
        if goal.n_objectives > EXACT_OBJECTIVES:  # a sampled volume would cost more than the search
            return f"front of {len(front)}"
        if self._reference is None and len(front) > 1:
            seen = ledger.y[ledger.candidates()] * goal.signs
            self._reference = reference_point(seen[:, : goal.n_objectives])
        volume = 0 if self._reference is None else hypervolume(front, self._reference)
        return f"front of {len(front)}, hypervolume {volume:.6g}"
