"""Running trials once each, with their records in a file of JSON lines."""

import json
import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from saea_torch import metrics
from saea_torch.algorithms import Algorithm
from saea_torch.driver.minimize import minimize
from saea_torch.problems import Problem

Record = dict[str, Any]
# Any other optimiser: peer(fun, bounds, max_evals, seed). It is stopped when the budget is spent.
Peer = Callable[[Callable[[np.ndarray], float], np.ndarray, int, int], Any]

_SHAPE = ("n_objectives", "n_constraints", "integrality", "maximize")
_KEY = ("method", "problem", "dim", "max_evals", "seed")


class Trial(NamedTuple):
    label: str
    method: str | Algorithm | Peer
    name: str
    problem: Problem
    max_evals: int
    seed: int

    @property
    def key(self) -> tuple[Any, ...]:
        return self.label, self.name, len(self.problem.bounds), self.max_evals, self.seed


def read_records(path: str | os.PathLike[str] | None) -> dict[tuple[Any, ...], Record]:
    records = {}
    if path is not None and Path(path).exists():
        for line in Path(path).read_text().splitlines():
            with suppress(json.JSONDecodeError):  # a line that was cut off is run again
                record = json.loads(line)
                records[tuple(record[name] for name in _KEY)] = record
    return records


def run_trials(
    trials: Iterable[Trial],
    path: str | os.PathLike[str] | None,
    marks: Callable[[Trial], Iterable[int]] = lambda trial: (),
    **options: Any,
) -> Iterator[Record]:
    """The record of each trial, from the file if it is there. `options` go to `minimize`.

    A record's `best_at` has the best value after each number of evaluations in `marks(trial)`.
    """
    records = read_records(path)
    for trial in trials:
        if trial.key not in records:
            records = read_records(path)  # another process may share the file
        if trial.key not in records:
            records[trial.key] = _run(trial, marks(trial), options)
            if path is not None:
                _append(Path(path), records[trial.key])
        yield records[trial.key]


def _append(path: Path, record: Record) -> None:
    cut_off = path.exists() and path.read_bytes()[-1:] not in (b"", b"\n")
    with path.open("a") as file:
        file.write("\n" * cut_off + json.dumps(record, separators=(",", ":")) + "\n")


class _BudgetSpent(BaseException):
    """Not an Exception, so that no peer swallows it."""


def _run(trial: Trial, marks: Iterable[int], options: dict[str, Any]) -> Record:
    problem, in_objective = trial.problem, 0.0
    values: list[Any] = []

    def timed(x: np.ndarray) -> Any:
        nonlocal in_objective
        if len(values) == trial.max_evals:
            raise _BudgetSpent
        start = time.process_time()
        values.append(problem(x))
        in_objective += time.process_time() - start
        return values[-1]

    start = time.process_time()
    shape = {name: getattr(problem, name) for name in _SHAPE if hasattr(problem, name)}
    if callable(trial.method):
        with suppress(_BudgetSpent):
            trial.method(timed, np.array(problem.bounds, dtype=float), trial.max_evals, trial.seed)
    else:
        settings: dict[str, Any] = {"max_evals": trial.max_evals, "seed": trial.seed, **options}
        minimize(timed, problem.bounds, trial.method, progress=False, **shape, **settings)
    record = dict(zip(_KEY, trial.key, strict=True))
    record["cpu_seconds"] = round(time.process_time() - start - in_objective, 2)
    if shape.get(
        "n_constraints"
    ):  # an infeasible point has no value, and the least violation counts
        record["maxcv"] = min(float(np.max(g, initial=0)) for _, g in values)
        values = [np.where(np.all(np.less_equal(g, 0)), value, np.inf) for value, g in values]
    y = np.array(values, dtype=float) * (-1 if shape.get("maximize") else 1)
    if shape.get("n_objectives", 1) > 1:
        return record | _front_scores(y[np.isfinite(y).all(1)], problem)
    best = np.minimum.accumulate(np.where(np.isfinite(y), y, np.inf))
    best_at = {str(mark): float(best[:mark][-1]) for mark in marks}
    return record | {"value": float(best[-1]), "best_at": best_at}


def _front_scores(y: np.ndarray, problem: Problem) -> Record:
    front = y[metrics.non_dominated(y)]
    ratio = metrics.hypervolume_ratio(front, problem.front)
    return {
        "value": 1 - ratio,
        "hypervolume_ratio": ratio,
        "generational_distance": metrics.generational_distance(front, problem.front),
        "maximum_spread": metrics.maximum_spread(front, problem.front),
    }
