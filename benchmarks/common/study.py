"""Running a study's trials as the command line asks, and keeping their records."""

import json
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import saea_torch as st
from benchmarks.common import revisions
from saea_torch.problems import Problem
from saea_torch.study.scoring import Score, best_or_front
from saea_torch.study.trials import Record, Trial, read_records, run_trials

OPTIONS: dict[str, Any] = {"workers": None, "device": "cpu", "again": False}


def records(
    trials: Iterable[Trial], path: Path | None, score: Score = best_or_front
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
def portable(get: Callable[..., Problem], *name: Any) -> Problem:
    """get(*name), in a form that a worker builds for itself. `get` must cache its problems."""
    return replace(get(*name), function=partial(_evaluate, get, name))


def _evaluate(get: Callable[..., Problem], name: tuple[Any, ...], x: np.ndarray) -> Any:
    return get(*name).function(x)


def in_batches(size: int, **options: Any) -> Any:
    """The default, which gets no result until its whole batch is in."""

    def run(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> None:
        optimizer = st.Optimizer(bounds, max_evals=max_evals, seed=seed, device="cpu", **options)
        while not optimizer.done:
            optimizer.tell(x := optimizer.ask(size), [fun(point) for point in x])

    return run


def grouped(runs: Iterable[Record], value: Callable[[Record], Any]) -> dict[str, dict[str, Any]]:
    """table[problem][method] is an array over the seeds."""
    table: dict[str, dict[str, list[Any]]] = {}
    for run in runs:
        table.setdefault(run["problem"], {}).setdefault(run["method"], []).append(value(run))
    return {name: {m: np.array(v) for m, v in row.items()} for name, row in table.items()}


def median(values: np.ndarray) -> float:
    """The upper one of an even count, so that infinite values do no harm."""
    return float(np.sort(values)[len(values) // 2])


def mean_ranks(table: dict[str, dict[str, Any]]) -> dict[str, float]:
    """Of the methods' medians, over the problems. Lower values are better."""
    methods = list(next(iter(table.values())))
    ranks = [stats.rankdata([median(row[m]) for m in methods]) for row in table.values()]
    return dict(zip(methods, np.mean(ranks, 0).round(2).tolist(), strict=True))


def geometric_mean(ratios: Any) -> float:
    return float(np.exp(np.log(ratios).mean()))
