"""Running trials once each, here or on workers, with their records in a file of JSON lines."""

import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, as_completed
from contextlib import ExitStack
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import cloudpickle

from saea_torch import _checks
from saea_torch._imports import import_dependency
from saea_torch.engine.progress_bar import progress_bar
from saea_torch.evaluation.worker_process import watch_parent
from saea_torch.evaluation.workers import thread_limits, worker_count
from saea_torch.storage import study_file
from saea_torch.study.edits import code_behind
from saea_torch.study.scoring import (
    Record,
    Score,
    Trial,
    best_or_front,
    can_run_as_a_batch,
    run_batch,
)

__all__ = ["Record", "Trial", "read_records", "run_trials"]


def read_records(path: str | os.PathLike[str] | None) -> dict[tuple[Any, ...], Record]:
    return dict(study_file.read(path))


def run_trials(
    trials: Iterable[Trial],
    path: str | os.PathLike[str] | None,
    score: Score = best_or_front,
    *,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = False,
    together: bool = False,
    needs: Iterable[str] = (),
    **options: Any,
) -> list[Record]:
    """The record of each trial, from the file if it is there. `options` go to `minimize`.

    With `together`, the seeds of one method on one problem go as a batch where they can. A record
    that lacks a field of `needs` is made again.
    """
    trials = list(trials)
    wanted = {trial.key: trial for trial in trials}
    codes = _code_digests(wanted)
    records = {}
    for key, record in study_file.read(path):
        if key in wanted and record.keys() >= set(needs):
            fingerprint = wanted[key].fingerprint | {"code": codes[key]}
            if all(record.get(name, value) == value for name, value in fingerprint.items()):
                records[key] = record
    missing = [trial for key, trial in wanted.items() if key not in records]
    batches: dict[tuple[Any, ...], list[Trial]] = {}
    for trial in missing:
        key = trial.key[:-1] if together and can_run_as_a_batch(trial) else trial.key
        batches.setdefault(key, []).append(trial)
    jobs = [partial(run_batch, batch, score, **options) for batch in batches.values()]
    count = worker_count(workers)
    if executor is not None:
        _checks.executor(executor)
    if missing and path is not None:
        Path(path).open("a").close()  # a bad path must not cost a run
    with progress_bar(progress, "study", len(trials), len(trials) - len(missing)) as bar:
        in_series = executor is None and count in (None, 1)
        finished = (job() for job in jobs) if in_series else _on_workers(jobs, count, executor)
        for record in chain.from_iterable(finished):
            key = study_file.key_of(record)
            records[key] = record | {"code": codes[key]}
            if path is not None:
                study_file.append(Path(path), records[key])
            bar.update()
    return [records[trial.key] for trial in trials]


def _code_digests(trials: dict[tuple[Any, ...], Trial]) -> dict[tuple[Any, ...], str]:
    """Of each one's method and problem, as they are before any of them runs."""
    things = {id(thing): thing for t in trials.values() for thing in (t.method, t.problem)}
    own = {place: code_behind(thing) for place, thing in things.items()}
    return {key: f"{own[id(t.method)]}/{own[id(t.problem)]}" for key, t in trials.items()}


def _on_workers(jobs: list[Any], count: int | None, executor: Any) -> Iterator[list[Record]]:
    """Records as they finish. After an error, the runs under way are still waited for."""
    waiting = list(map(cloudpickle.dumps, reversed(jobs)))
    running: set[Future[list[Record]]] = set()
    error: BaseException | None = None
    with ExitStack() as cleanup:
        if executor is None and waiting:
            executor = import_dependency("loky").ProcessPoolExecutor(
                count,
                initializer=watch_parent,
                initargs=(os.getpid(),),
                env=thread_limits(count or 1),
            )
            cleanup.callback(lambda: executor.shutdown(kill_workers=bool(running)))
        elif hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        cleanup.callback(lambda: [future.cancel() for future in running])
        while running or (waiting and not error):
            while waiting and not error and len(running) < (count or len(jobs)):
                running.add(executor.submit(_unpickle_and_call, waiting.pop()))
            running.remove(future := next(as_completed(running)))
            if future.cancelled():
                continue
            if future.exception() is None:
                yield future.result()
            else:
                error = error or future.exception()
                running -= {other for other in running if other.cancel()}
    if error is not None:
        raise error


def _unpickle_and_call(pickled: bytes) -> list[Record]:
    return cloudpickle.loads(pickled)()
