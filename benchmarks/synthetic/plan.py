"""Which runs the comparison with other optimisers makes."""

from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import saea_torch as st
from benchmarks.common import released, rivals, study
from benchmarks.papers import plan as papers
from saea_torch.problems import Problem
from saea_torch.study.scoring import best_or_front
from saea_torch.study.trials import Record, Trial

RESULTS = Path(__file__).with_name("results.jsonl")
INSTANCE, SHIFT, SEED = 2, 1, 100  # Triad was tuned on other instances, shifts and seeds
SEEDS = range(SEED, SEED + 3)  # for COBYQA, and from an x0; other runs have the first
TIE = 1e-8  # smaller errors count as equal


PEERS = {
    "cobyqa": rivals.scipy_with_restarts("COBYQA"),
    "cma-es": rivals.cma_es(with_surrogate=False),
    "lq-cma-es": rivals.cma_es(with_surrogate=True),
    "dycors": rivals.quick_dycors,
}
PAPERS = {
    name: released.rival(name, released.THIRD)
    for name in ("gsga", "pespso", "deso", "bis-saha", "gs-soma")
}
METHODS = {"auto": "auto", **PEERS, **PAPERS}
# These never look at their budget, so a short run is the start of a long one.
BLIND_TO_BUDGET = ("cobyqa", "cma-es", "lq-cma-es", "gsga", "pespso")


@cache
def _bbob(number: int, dim: int) -> Problem:
    import ioh

    function = ioh.get_problem(number, INSTANCE, dim)
    bounds, best = np.tile([-5.0, 5.0], (dim, 1)), function.optimum
    return Problem(f"bbob-f{number}", function, bounds, best.y, np.array(best.x))


def bbob_problem(number: int, dim: int = 20) -> Problem:
    return study.portable(_bbob, number, dim)


def _others() -> Iterator[Problem]:
    yield st.problems.get("lennard-jones", 30)
    yield st.problems.get("airfoil").penalised()
    for dim in (50, 100):
        for name in (*papers.CLASSICS, "rastrigin"):
            yield st.problems.get(name, dim, shift=SHIFT)


@cache
def problems() -> list[Problem]:
    return [*map(bbob_problem, range(1, 25)), *_others()]


BUDGETS = {"1000": lambda dim: 1000, "11d": lambda dim: 11 * dim}


def records(trials: Iterable[Trial]) -> list[Record]:
    return study.records(trials, RESULTS, _scored)


def _scored(trial: Trial, y: np.ndarray, answer: Any) -> Record:
    return best_or_front(
        trial, y, answer, [budget(trial.problem.dim) for budget in BUDGETS.values()]
    )


def trials(method: str, budget: str) -> list[Trial]:
    budgets = BUDGETS if method in BLIND_TO_BUDGET else [budget]
    repeated = method == "cobyqa"
    seeds = SEEDS if repeated else SEEDS[:1]
    return [
        Trial(method, METHODS[method], p.name, p, max(BUDGETS[b](p.dim) for b in budgets), seed)
        for p in problems()
        for seed in seeds
    ]


def best_values(method: str, budget: str) -> np.ndarray:
    """The method's median best value on each of the problems."""
    runs = records(trials(method, budget))
    values = [run["best_at"].get(str(BUDGETS[budget](run["dim"])), run["value"]) for run in runs]
    return np.median(np.reshape(values, (len(problems()), -1)), 1)
