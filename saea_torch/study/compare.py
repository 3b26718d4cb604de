"""`compare`: every method on every problem with every seed."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from saea_torch import _checks, _notices
from saea_torch._imports import import_extra
from saea_torch.algorithms import Algorithm, registry
from saea_torch.problems import get
from saea_torch.problems.foreign import as_problem
from saea_torch.study.scoring import Trial, with_a_curve
from saea_torch.study.trials import run_trials

_BATCH = 8  # seeds
_BOOKKEEPING = ["best_at", "settings", "own_code", "code"]  # a record's fields, but not the table's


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
    curves: bool = False,
) -> Any:
    """Run every method on every problem with every seed. Returns a DataFrame, one row per run.

    Its `value` is the best feasible value, negated if the problem is maximised. For several
    objectives it is 1 - the hypervolume ratio, which needs the problem's `front`. A noisy problem
    is scored by the true value at a run's answer, or else by 20 fresh draws there. An equality
    must hold within 1e-4, whatever its size.

    Args:
        methods: Names, or a dict of label to a name, an algorithm, or any other optimiser as
            `rival(fun, bounds, max_evals, seed)`, which is stopped when the budget is spent.
        problems: Problems or their names, or a dict of label to problem.
        seeds: How many, or which. From eight, a method that `minimize_many` takes makes its runs as
            one batch. They then depend on all the seeds together.
        path: A file that keeps each finished run, so that the study can be resumed. A run is made
            again if the problem's instance or the method's settings differ, or if you have edited
            your own code in a method, a rival or a problem, or a function of yours that it calls.
            Changes to installed packages, data files and the contents of lists and dicts go
            unnoticed, so use a new label after those.
        workers: How many runs go at once, in local processes or on `executor`. The results are the
            same as in series.
        executor: A `concurrent.futures.Executor` or a Dask client.
        progress: Show a progress bar. By default only a terminal and Jupyter get one.
        curves: Keep each run's best value after every evaluation, for `plots.convergence`. A stored
            run without one is made again. It needs one objective and no noise.
    """
    pandas = import_extra("pandas", "tables")
    methods = _labelled(methods, lambda method: getattr(method, "__name__", str(method)))
    problems = _labelled(problems, lambda p: p if isinstance(p, str) else as_problem(p).name)
    seeds = range(_checks.count("seeds", seeds)) if isinstance(seeds, int) else list(seeds)
    trials = [
        Trial(label, method, name, _as_a_problem(problem), max_evals, seed)
        for name, problem in problems
        for label, method in methods
        for seed in seeds
    ]
    if len({trial.key for trial in trials}) < len(trials):
        raise ValueError("Two methods or problems have the same name. Label them with a dict.")
    curves = _checks.flag("curves", curves)
    for trial in trials:
        objectives = getattr(trial.problem, "n_objectives", 1)
        if objectives > 1 and getattr(trial.problem, "front", None) is None:
            raise ValueError(f"{trial.name} needs its true `front`, to be scored by hypervolume.")
        is_noisy = any(getattr(trial.problem, name, None) for name in ("noisy", "true_function"))
        if curves and (objectives > 1 or is_noisy):
            raise ValueError(f"{trial.name} is scored only at a run's end, so it has no curve.")
        if not callable(trial.method):
            _warn_if_it_never_starts(trial, registry.resolve(trial.method, objectives)[1])
    options = {"device": device, "workers": workers, "executor": executor, "progress": progress}
    if curves:
        options |= {"score": with_a_curve, "needs": ["curve"]}
    table = pandas.DataFrame(run_trials(trials, path, together=len(seeds) >= _BATCH, **options))
    hidden = _BOOKKEEPING if curves else [*_BOOKKEEPING, "curve"]
    return table.drop(columns=hidden, errors="ignore")


def _as_a_problem(problem: Any) -> Any:
    return get(problem) if isinstance(problem, str) else as_problem(problem)


def _warn_if_it_never_starts(trial: Trial, algorithm: Algorithm) -> None:
    size = algorithm.design_size(len(trial.bounds), trial.max_evals)
    if size >= trial.max_evals > 2:
        _notices.warn(
            f"The first design of {trial.label} takes the whole budget, so it is compared as "
            "random sampling. Raise max_evals."
        )


def _labelled(things: Any, name_of: Any) -> list[tuple[str, Any]]:
    if isinstance(things, Mapping):
        return list(things.items())
    return [(name_of(thing), thing) for thing in ([things] if isinstance(things, str) else things)]
