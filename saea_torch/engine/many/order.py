"""A run's file holds the simulations of its number, so the entries of `per_run` must not move."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from saea_torch.engine.options import Options
from saea_torch.engine.warm_start import read_start
from saea_torch.formulation.figures import FIT
from saea_torch.formulation.outputs import Goal
from saea_torch.storage import run_file
from saea_torch.storage.records import GIVEN

Marks = dict[str, Hashable]  # by part of a problem, what a run has there


def refuse_moved_runs(each: Sequence[dict[str, Any]]) -> None:
    """`each` has every run's arguments of `minimize`."""
    first = Path(each[0]["checkpoint"]).expanduser()
    paths = (first.with_suffix(f".{k}") for k in itertools.count())
    before = [_stored_marks(path) for path in itertools.takewhile(_is_begun, paths)]
    owners: dict[tuple[str, Hashable], set[int]] = defaultdict(set)
    for number, marks in enumerate(before):
        for part, mark in marks.items():
            owners[part, mark].add(number)
    for number, (old, arguments) in enumerate(zip(before, each, strict=False)):
        new = _stated_marks(arguments)
        if any(part.startswith("the data") and owners[part, new[part]] == {number} for part in new):
            continue  # it is the same specimen, whatever is now asked of it
        for part, mark in new.items():
            if part in old and old[part] != mark and owners[part, mark]:
                raise run_file.RunFileError(
                    f"Run {number} now has {part} that run {min(owners[part, mark])} had, but "
                    f"{first.with_suffix(f'.{number}')} holds its own evaluations. Keep the order "
                    "of per_run, or choose another checkpoint."
                )


def _is_begun(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def _stored_marks(path: Path) -> Marks:
    stored = run_file.read(path)
    starts = [entry.x for entry in stored.entries[:1] if entry.source in (GIVEN, "x0")]
    return _marks(stored.settings.goal, starts)


def _stated_marks(arguments: dict[str, Any]) -> Marks:
    statement = Options.of(**arguments).formulation.statement()
    designs, results = read_start(arguments.get("x0"), arguments.get("y0"), statement)
    return _marks(statement.goal, [*(report.x for report in results), *designs])


def _marks(goal: Goal, starts: list[np.ndarray]) -> Marks:
    marks: Marks = {f"the formula {name}": text for name, text in goal.formulas.as_data()}
    for output in goal.listed:
        if output.role == FIT:
            marks[f"the data of {output.name}"] = output.data, output.imaginary
        else:
            marks[f"the limit of {output.name}"] = output.min, output.max, output.equals
    if starts:
        marks["the x0"] = starts[0].tobytes()
    return marks
