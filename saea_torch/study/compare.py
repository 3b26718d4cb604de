"""Methods by problems by seeds, and the table that papers print of it."""

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy import stats

from saea_torch import _checks
from saea_torch._imports import import_extra
from saea_torch.algorithms import registry
from saea_torch.problems import get
from saea_torch.problems.foreign import as_problem
from saea_torch.study.trials import Trial, run_trials

_SIGNIFICANCE = 0.05
_MISSING = "not run"
_BATCH = 8  # seeds


@_checks.suggests_options
def compare(
    methods: Iterable[Any] | Mapping[str, Any],
    problems: Iterable[Any] | Mapping[str, Any],
    *,
    seeds: int | Iterable[int] = 5,
    max_evals: int = 1000,
    path: str | os.PathLike[str] | None = None,
    device: Any = "auto",
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Any:
    """Run every method on every problem with every seed. Returns a DataFrame, one row per run.

    Its `value` is the best feasible value, negated if the problem is maximised. For several
    objectives it is 1 - the hypervolume ratio, which needs the problem's `front`. A noisy problem
    is scored by the true value at a run's answer, or else by 20 fresh draws there.

    Args:
        methods: Names, or a dict of label to a name, an algorithm, or any other optimiser as
            `rival(fun, bounds, max_evals, seed)`, which is stopped when the budget is spent.
        problems: Problems or their names, or a dict of label to problem.
        seeds: How many, or which. From eight, a method that `minimize_many` takes makes its runs as
            one batch. They then depend on all the seeds together.
        path: A file that keeps each finished run, so that the study can be resumed. A run on
            another instance of a problem, or with other settings, is not taken from it.
        workers: How many runs go at once, in local processes or on `executor`. The results are the
            same as in series.
        executor: A `concurrent.futures.Executor` or a Dask client.
        progress: Show a progress bar. By default only a terminal and Jupyter get one.
    """
    pandas = import_extra("pandas", "tables")
    methods = _labelled(methods, lambda method: getattr(method, "__name__", str(method)))
    built = _labelled(problems, lambda p: p if isinstance(p, str) else as_problem(p).name)
    seeds = range(_checks.count("seeds", seeds)) if isinstance(seeds, int) else list(seeds)
    trials = [
        Trial(
            label,
            method,
            name,
            get(problem) if isinstance(problem, str) else as_problem(problem),
            max_evals,
            seed,
        )
        for name, problem in built
        for label, method in methods
        for seed in seeds
    ]
    if len({trial.key for trial in trials}) < len(trials):
        raise ValueError("Two methods or problems have the same name. Label them with a dict.")
    for trial in trials:
        objectives = getattr(trial.problem, "n_objectives", 1)
        if objectives > 1 and getattr(trial.problem, "front", None) is None:
            raise ValueError(f"{trial.name} needs its true `front`, to be scored by hypervolume.")
        if not callable(trial.method):
            registry.resolve(trial.method, objectives)
    options = {"device": device, "workers": workers, "executor": executor, "progress": progress}
    table = pandas.DataFrame(run_trials(trials, path, together=len(seeds) >= _BATCH, **options))
    return table.drop(columns=["best_at", "settings"], errors="ignore")


def rank_table(runs: Any) -> Any:
    """From `compare`'s runs: each method's mean ± deviation on each problem, and its mean rank.

    A method is marked + or − where a Wilcoxon rank-sum test at 5% finds it better or worse than the
    first method, and = otherwise. The test needs at least 4 seeds to find anything.
    """
    pandas, methods = import_extra("pandas", "tables"), list(dict.fromkeys(runs["method"]))
    rows, ranks = {}, []
    for label, samples in by_problem(runs, methods):
        marks = ["", *(_mark(sample, samples[0]) for sample in samples[1:])]
        rows[label] = [text + mark for text, mark in zip(_cells(samples), marks, strict=True)]
        if all(map(len, samples)):  # ranks among fewer methods would flatter those
            ranks.append(stats.rankdata([sample.mean() for sample in samples]))
    rows["mean rank"] = (
        [f"{r:.2f}" for r in np.mean(ranks, 0)] if ranks else [_MISSING] * len(methods)
    )
    return pandas.DataFrame.from_dict(rows, orient="index", columns=methods)


def by_problem(runs: Any, methods: list[str]) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Each problem's label, and each method's values on it. Instances are never pooled."""
    for (name, dim, evals), whole in runs.groupby(["problem", "dim", "max_evals"], sort=False):
        has_several = "instance" in whole and whole["instance"].nunique() > 1
        parts = (
            whole.groupby("instance", sort=False, dropna=False) if has_several else [("", whole)]
        )
        for instance, group in parts:
            label = f"{name}, {dim}-D, {evals}" + f", instance {instance}" * has_several
            yield label, [group["value"][group["method"] == m].to_numpy() for m in methods]


def _cells(samples: list[np.ndarray]) -> list[str]:
    """With enough digits to tell different means apart."""
    means = {sample.mean() for sample in samples if len(sample) and np.isfinite(sample).all()}
    digits = next((k for k in range(3, 10) if len({f"{m:.{k}g}" for m in means}) == len(means)), 10)
    return [
        _MISSING
        if len(s) == 0
        else f"{s.mean():.{digits}g} ± {s.std():.2g}"
        if np.isfinite(s).all()
        else "inf"
        for s in samples
    ]


def _mark(sample: np.ndarray, first: np.ndarray) -> str:
    if not (len(sample) and len(first)):
        return ""
    test = stats.mannwhitneyu(sample, first)
    if not test.pvalue < _SIGNIFICANCE:
        return " ="
    return " +" if test.statistic < len(sample) * len(first) / 2 else " −"


def _labelled(things: Any, name_of: Any) -> list[tuple[str, Any]]:
    if isinstance(things, Mapping):
        return list(things.items())
    return [(name_of(thing), thing) for thing in ([things] if isinstance(things, str) else things)]
