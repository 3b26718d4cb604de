"""Which runs the study of fronts makes, and how they are scored."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import study
from benchmarks.fronts import problems, rivals
from saea_torch import metrics
from saea_torch.study.trials import Record, Trial

RESULTS = Path(__file__).with_name("results.jsonl")
SEEDS, BUDGETS = range(200, 205), (200, 500)  # the default was tuned on seeds below 100
SMALL_CASES = ("wfg4", "bbob f2, f15")  # for qLogNEHVI, with one seed and 200 evaluations

METHODS = {  # each with its number of seeds
    "auto": (lambda problem: "auto", 5),
    "nsga2": (rivals.nsga2, 5),
    "tpe": (rivals.tpe, 2),
    "mcea/d": (rivals.from_ddmtolab("MCEA_D"), 5),
    "adsapso": (rivals.from_ddmtolab("ADSAPSO"), 2),
    "gs-moma": (rivals.gs_moma, 5),
}


def trials(*labels: str) -> Iterator[Trial]:
    """A rival's short run is the start of its long one, as none paces itself by its budget."""
    for name in problems.TUNED | problems.SET_ASIDE:
        problem = study.portable(problems.get, name)
        for label in labels:
            method, count = METHODS[label]
            yield from (Trial(label, method(problem), name, problem, 500, s) for s in SEEDS[:count])


def short_trials() -> Iterator[Trial]:
    yield from (trial._replace(max_evals=200) for trial in trials("auto"))


def botorch_trials() -> Iterator[Trial]:
    for name in SMALL_CASES:
        problem = study.portable(problems.get, name)
        yield Trial("qlognehvi", rivals.q_log_nehvi(problem), name, problem, 200, SEEDS[0])


def fronts(trial: Trial, y: np.ndarray, _: Any) -> Record:
    found = {}
    for budget in BUDGETS:
        feasible = y[:budget][np.isfinite(y[:budget]).all(1)]
        front = feasible[metrics.non_dominated(feasible)] if len(feasible) else feasible
        found[str(budget)] = [[float(f"{value:.5g}") for value in point] for point in front]
    return {"fronts": found}


def shares(runs: list[Record], budget: int) -> dict[str, dict[str, np.ndarray]]:
    """Each run's hypervolume, as a share of that of all the runs' final fronts pooled."""
    pooled: dict[str, Any] = {}
    for run in runs:
        pooled.setdefault(run["problem"], []).extend(run["fronts"]["500"])
    for name, points in pooled.items():
        pooled[name] = np.array(points)[metrics.non_dominated(points)]

    def share(run: Record) -> float:
        front = run["fronts"][str(budget)]
        return metrics.hypervolume_ratio(front, pooled[run["problem"]]) if front else 0.0

    short = {(run["method"], run["problem"]) for run in runs if run["max_evals"] == budget}
    fits = (
        run
        for run in runs
        if run["max_evals"] == budget or (run["method"], run["problem"]) not in short
    )
    return study.grouped(fits, share)
