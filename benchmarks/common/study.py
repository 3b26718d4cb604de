"""Running a study's trials as the command line asks, and comparing their results."""

import json
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import saea_torch as st
from benchmarks.common.provenance import code_of
from saea_torch.problems import Problem
from saea_torch.study.scoring import Score, best_or_front
from saea_torch.study.trials import Record, Trial, read_records, run_trials

OPTIONS: dict[str, Any] = {"workers": None, "device": "cpu", "progress": None}


def records(
    trials: Iterable[Trial], path: Path | None, score: Score = best_or_front
) -> list[Record]:
    """Each trial's record. Those that the file lacks, or that other code made, are run."""
    trials = list(trials)
    codes = {trial.key: code_of(trial) for trial in trials}
    if path is not None and path.exists():
        stored = read_records(path)
        fresh = [run for key, run in stored.items() if codes.get(key) in (None, run.get("code"))]
        if len(fresh) < len(stored):
            path.write_text("".join(json.dumps(run, separators=(",", ":")) + "\n" for run in fresh))
    return run_trials(trials, path, partial(_signed, score, codes), **OPTIONS)


def stored(trials: Iterable[Trial], path: Path) -> list[Record]:
    """The records that the file has of these trials, but for those that other code made."""
    found = read_records(path)
    kept = ((found[trial.key], trial) for trial in trials if trial.key in found)
    return [run for run, trial in kept if run.get("code") == code_of(trial)]


def _signed(
    score: Score, codes: dict[Any, str], trial: Trial, y: np.ndarray, answer: Any
) -> Record:
    return score(trial, y, answer) | {"code": codes[trial.key]}


def best_at(*marks: int) -> Score:
    return partial(best_or_front, marks=marks)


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
