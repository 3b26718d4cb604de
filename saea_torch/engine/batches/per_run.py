"""The arguments of each run of `minimize_many`."""

import itertools
import os
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from saea_torch import _checks, _notices
from saea_torch.engine.intake.warm_start import read_start
from saea_torch.engine.options import Options
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.output import FIT
from saea_torch.storage import run_file
from saea_torch.storage.records import GIVEN, X0

_KEYS = "outputs", "formulas", "x0", "y0"

Marks = dict[str, Hashable]  # by part of a problem, what a run has there


def refuse_a_start_for_each(stated: dict[str, Any], runs: int, budget: int) -> None:
    x0: Any = stated.get("x0")
    if "y0" in stated or (not hasattr(x0, "__array__") and not isinstance(x0, list)):
        return
    if len(x0) == runs > 1 and (np.ndim(x0) > 1 or isinstance(x0[0], dict)):
        text = f"x0 has a row for each of the {runs} runs, but every run would evaluate them all."
        text += " Give each its own in per_run."
        if 2 * runs > budget:
            raise ValueError(text)
        _notices.warn(text)


def arguments_of_each(
    shared: dict[str, Any], per_run: Any, count: int, seed: int | None, path: Any
) -> list[dict[str, Any]]:
    """For `minimize`."""
    per_run = [{}] * count if per_run is None else list(per_run)
    if len(per_run) != count or not all(isinstance(own, Mapping) for own in per_run):
        raise ValueError(f"per_run must have a dict for each of the {count} runs.")
    each, seeds = [], np.random.SeedSequence(seed).generate_state(count).tolist()
    for run, own in enumerate(per_run):
        if unknown := sorted(own.keys() - set(_KEYS), key=str):
            raise ValueError(_checks.unknown("key in per_run:", unknown[0], _KEYS))
        if own.keys() & shared.keys() & {"x0", "y0"}:
            raise ValueError("x0 or y0 is given both for all runs and in per_run.")
        merged: dict[str, Any] = {
            name: {**shared[name], **own[name]}
            for name in ("outputs", "formulas")
            if isinstance(shared.get(name), Mapping) and isinstance(own.get(name), Mapping)
        }
        merged["seed"] = None if seed is None else seeds[run]
        each.append({**shared, **own, **merged, "checkpoint": path and f"{os.fspath(path)}.{run}"})
    return each


def refuse_moved_runs(each: Sequence[dict[str, Any]]) -> None:
    """A run's file holds the evaluations of its number, so those in `per_run` must not move."""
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
    starts = [entry.x for entry in stored.entries[:1] if entry.source in (GIVEN, X0)]
    return _marks(stored.settings.goal, starts)


def _stated_marks(arguments: dict[str, Any]) -> Marks:
    formulation = Options.of(**arguments).problem.formulate()
    designs, results = read_start(arguments.get("x0"), arguments.get("y0"), formulation)
    return _marks(formulation.goal, [*(report.x for report in results), *designs])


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
