"""Running a study's trials as the command line asks, and keeping their records."""

import json
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import revisions
from saea_torch.study.scoring import Score, Trial, best_or_front
from saea_torch.study.trials import Record, read_records, run_trials

OPTIONS: dict[str, Any] = {"workers": None, "device": "cpu", "again": False}


def records(
    trials: Iterable[Trial], path: Path | None, score: Score = best_or_front, together: bool = False
) -> list[Record]:
    """Each trial's record. Those that the file lacks are run, and name the library's commit."""
    trials, stored = list(trials), read_records(path)
    if OPTIONS["again"] and path is not None:
        for trial in trials:
            if not revisions.is_current(stored.get(trial.key, {}).get("commit")):
                stored.pop(trial.key, None)
        path.write_text(
            "".join(json.dumps(run, separators=(",", ":")) + "\n" for run in stored.values())
        )
    missing = [trial for trial in trials if trial.key not in stored]
    signed = partial(_signed, score, revisions.commit())
    options = {"workers": OPTIONS["workers"], "device": OPTIONS["device"], "progress": None}
    options["together"] = together
    for trial, run in zip(missing, run_trials(missing, path, signed, **options), strict=True):
        stored[trial.key] = run
    return [stored[trial.key] for trial in trials]


def _signed(score: Score, commit: str, trial: Trial, y: np.ndarray, answer: Any) -> Record:
    return score(trial, y, answer) | {"commit": commit}


def best_at(*marks: int) -> Score:
    return partial(best_or_front, marks=marks)


def commits(runs: Iterable[Record]) -> str:
    """Those that made these records, for a page."""
    return ", ".join(sorted({run.get("commit", "unknown") for run in runs}))
