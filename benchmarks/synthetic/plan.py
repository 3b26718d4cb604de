"""Which runs the comparison with other optimisers makes."""

from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import saea_torch as st
from benchmarks.common import rivals
from benchmarks.papers import plan as papers
from saea_torch.problems import Problem
from saea_torch.study.trials import Record, Trial, run_trials

RESULTS = Path(__file__).with_name("results.jsonl")
INSTANCE, SHIFT, SEED = 2, 1, 100  # Triad was tuned on other instances, shifts and seeds
TIE = 1e-8  # smaller errors count as equal


def in_batches(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> None:
    optimizer = st.Optimizer(bounds, max_evals=max_evals, seed=seed, device="cpu")
    while not optimizer.done:
        optimizer.tell(x := optimizer.ask(8), [fun(point) for point in x])


PEERS = {
    "cobyqa": rivals.scipy_with_restarts("COBYQA"),
    "cma-es": rivals.cma_es(with_surrogate=False),
    "lq-cma-es": rivals.cma_es(with_surrogate=True),
    "dycors": rivals.quick_dycors,
}
PAPERS = {name: name for name in ("gsga", "pespso", "deso", "bis-saha", "gs-soma")}
METHODS = {"auto": "auto", "auto-in-batches": in_batches, **PEERS, **PAPERS}
# These never look at their budget, so a short run is the start of a long one.
BLIND_TO_BUDGET = ("cobyqa", "cma-es", "lq-cma-es", "gsga", "pespso")


def bbob_problem(number: int, dim: int = 20) -> Problem:
    import ioh

    function = ioh.get_problem(number, INSTANCE, dim)
    return Problem(f"bbob-f{number}", function, np.tile([-5.0, 5.0], (dim, 1)), function.optimum.y)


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
    """Each trial's record. Those that the results file lacks are run."""
    return list(run_trials(trials, RESULTS, _marks, device="cpu"))


def _marks(trial: Trial) -> list[int]:
    budgets = (budget(trial.problem.dim) for budget in BUDGETS.values())
    return [evals for evals in budgets if evals < trial.max_evals]


def best_values(method: str, budget: str) -> list[float]:
    """The method's best value on each of the problems."""
    budgets = BUDGETS if method in BLIND_TO_BUDGET else [budget]
    trials = [
        Trial(method, METHODS[method], p.name, p, max(BUDGETS[b](p.dim) for b in budgets), SEED)
        for p in problems()
    ]
    return [
        record["best_at"].get(str(BUDGETS[budget](record["dim"])), record["value"])
        for record in records(trials)
    ]
