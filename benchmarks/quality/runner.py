"""Making runs, and scoring every method by the same count of its calls."""

import hashlib
import json
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

import saea_torch as st
from benchmarks.common import revisions
from benchmarks.quality import ours, store, suites
from benchmarks.quality.rivals import RIVALS
from benchmarks.quality.store import Key, Record
from benchmarks.quality.task import EQUALITY_TOLERANCE, Method, Task
from saea_torch.problems import Problem

MARKS = (50, 200, 220, 375, 500)  # evaluations, at which the best value so far is kept


class _BudgetSpent(BaseException):
    """Not an Exception, so that no rival swallows it."""


def run_all(keys: list[Key], workers: int, library: Path = revisions.ROOT) -> None:
    """Into the store, in new processes of one thread that use this folder's library."""
    if keys:
        with tempfile.NamedTemporaryFile("w") as file:
            json.dump({"keys": keys, "workers": workers, "commit": revisions.commit()}, file)
            file.flush()
            revisions.run_module(__name__, file.name, library=library)
        store.tidy()


def run(key: Key, commit: str) -> Record:
    warnings.simplefilter("ignore")  # the rivals have many
    case = suites.cases(key.suite)[key.problem, key.budget]
    label, revision = store.method_and_revision(key.method)
    task, start = case.build(key.seed), time.process_time()
    offset = task.problem.optimum if case.knows_minimum else 0.0
    found = measured(RIVALS.get(label) or ours.find(label), task, key.budget, key.seed, offset)
    record = key._asdict() | found | {"seconds": round(time.process_time() - start, 1)}
    return record if label in RIVALS or revision else record | {"commit": commit}


def measured(method: Method, task: Task, budget: int, seed: int, offset: float = 0.0) -> Record:
    """The best results of a run, which is stopped at its budget. Values are less the offset."""
    problem, outputs, points = task.problem, [], hashlib.sha256()

    def counted(x: np.ndarray) -> Any:
        if len(outputs) == budget:
            raise _BudgetSpent
        points.update(x.tobytes())
        outputs.append(problem.function(x))
        return outputs[-1]

    answer = None
    with suppress(_BudgetSpent):
        answer = method(task._replace(problem=replace(problem, function=counted)), budget, seed)
    if problem.noisy:
        claimed = {name: float(answer[name]) for name in ("fun", "fun_error") if name in answer}
        return {"best": {str(budget): float(problem.true_function(answer["x"]))}, **claimed}

    values = _feasible_values(problem, np.reshape(outputs, (len(outputs), -1)))
    if problem.n_objectives > 1:
        return {"best": {str(mark): _front(values[:mark]) for mark in sorted({200, budget})}}
    marks = [mark for mark in MARKS if mark < budget] + [budget]
    best = {str(mark): float(values[:mark].min() - offset) for mark in marks}
    return {"best": best, "points": points.hexdigest()[:8]}


def _feasible_values(problem: Problem, outputs: np.ndarray) -> np.ndarray:
    """The objectives (n, k), which are infinite where a point failed or is infeasible."""
    values, g = np.hsplit(outputs, [outputs.shape[1] - problem.n_constraints])
    if problem.n_residuals:
        values = np.square(values).sum(1, keepdims=True)
    inequalities, equalities = np.hsplit(g, [problem.n_constraints - problem.n_equalities])
    counts = np.isfinite(values).all(1) & (inequalities <= 0).all(1)
    counts &= (np.abs(equalities) <= EQUALITY_TOLERANCE).all(1)
    return np.where(counts[:, None], values, np.inf)


def _front(values: np.ndarray) -> list[list[float]]:
    feasible = values[np.isfinite(values).all(1)]
    front = feasible[st.metrics.non_dominated(feasible)] if len(feasible) else []
    return [[float(f"{value:.5g}") for value in point] for point in front]


def _main(keys: list[list[Any]], workers: int, commit: str) -> None:
    """A run that raises costs no other its record."""
    failures = []
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        running = {pool.submit(run, Key(*key), commit): key for key in keys}
        try:
            for future in tqdm(as_completed(running), total=len(keys), disable=None):
                if error := future.exception():
                    failures.append(f"{running[future]} failed: {error!r}{error.__cause__ or ''}")
                else:
                    store.append(future.result())
        finally:
            pool.shutdown(cancel_futures=True)
    if failures:
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    _main(**json.loads(Path(sys.argv[1]).read_text()))
