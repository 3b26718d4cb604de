"""Running a study's trials as the command line asks."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from saea_torch.study.trials import Record, Trial, run_trials

OPTIONS: dict[str, Any] = {"workers": None, "device": "cpu"}


def records(
    trials: Iterable[Trial],
    path: Path | None,
    marks: Callable[[Trial], Iterable[int]] = lambda trial: (),
) -> list[Record]:
    """Each trial's record. Those that the file lacks are run."""
    return list(run_trials(trials, path, marks, **OPTIONS))
