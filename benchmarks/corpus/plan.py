"""Which runs the study of the corpus makes."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import saea_torch as st
from benchmarks.common import released, rivals, study
from benchmarks.common.provenance import outside
from benchmarks.corpus import problems
from saea_torch.problems import Problem
from saea_torch.study.trials import Record, Trial

RIVALS = Path(__file__).with_name("rivals.jsonl")
RESULTS = Path(__file__).with_name("results.jsonl")
MARKS = range(25, 1001, 25)
SEEDS = {"tuning": range(2), "validation": range(100, 101), "test": range(300, 305)}
EARLY, HALF, BUDGET = 200, 500, 1000
PLACEBO = "other seeds"
ABLATED_UP_TO = 50  # variables; larger problems would take several core-hours
# Each search, and whether it serves only problems with limits, only those without, or both.
ABLATED = {
    **dict.fromkeys(["smoothing", "process", "process, few variables"], False),
    "processes of the outputs": True,
    **dict.fromkeys(["trust region", "quasi-Newton", "basins"]),
}


def one_number(fun: Any) -> Any:
    """For a rival that takes neither constraints nor failures: both rank after all else so far."""
    values: list[float] = []

    def merit(x: np.ndarray) -> float:
        value, g = y if isinstance(y := fun(x), tuple) else (y, 0)
        if np.isnan(value):
            return max(values, default=1e6)
        values.append(
            value + abs(values[0] if values else value) * np.log1p(np.maximum(g, 0)).sum()
        )
        return values[-1]

    return merit


def penalised(rival: Any) -> Any:
    @outside
    def run(fun: Any, *arguments: Any) -> None:
        rival(one_number(fun), *arguments)

    return run


def rivals_of(problem: Problem) -> dict[str, tuple[Any, tuple[int, ...], int | None]]:
    """Each rival, its budgets, and its most seeds. The others do not plan by their budgets."""
    limits, both = problem.n_constraints, (EARLY, BUDGET)
    return {
        "0.2": (released.rival(commit=released.SECOND, n_constraints=limits), both, None),
        "0.3": (released.rival(commit=released.THIRD, n_constraints=limits), both, None),
        "DESO": (released.rival("deso", released.THIRD, n_constraints=limits), both, None),
        "SLSQP": (rivals.slsqp, (BUDGET,), None),
        "CMA-ES": (penalised(rivals.cma_es(with_surrogate=False)), (BUDGET,), None),
        "TuRBO": (penalised(rivals.turbo), (BUDGET,), 1),
        "COBYQA": (rivals.scipy_with_restarts("COBYQA", limits > 0), (BUDGET,), 1),
    }


def trials(
    part: str, name: str, label: str, method: Any, budgets: Iterable[int], seeds: int | None = None
) -> Iterator[Trial]:
    problem = study.portable(problems.get, part, name)
    for seed in SEEDS[part][:seeds]:
        yield from (Trial(label, method, name, problem, budget, seed) for budget in budgets)


def rival_records(part: str, only: Iterable[str] | None = None) -> list[Record]:
    wanted = [
        trial
        for name, problem in problems.part(part).items()
        for label, rival in rivals_of(problem).items()
        if only is None or label in only
        for trial in trials(part, name, label, *rival)
    ]
    return study.records(wanted, RIVALS, study.best_at(EARLY, HALF, BUDGET))


def own_records(budgets: Iterable[int] = (EARLY, BUDGET)) -> list[Record]:
    """The default on the test part."""
    each = (trials("test", name, "auto", "auto", budgets) for name in problems.part("test"))
    return study.records([trial for own in each for trial in own], RESULTS, study.best_at(*MARKS))


def ablation_records() -> list[Record]:
    """The default without each of its searches, and as a placebo the default on other seeds."""
    wanted, searches = [], st.algorithms.Triad().searches
    for name, problem in problems.part("validation").items():
        if problem.dim > ABLATED_UP_TO:
            continue
        methods: dict[str, Any] = {"auto": "auto", "quick": st.algorithms.Triad(quick=True)}
        for part, serves_limits in ABLATED.items():
            if serves_limits in (None, problem.n_constraints > 0):
                rest = [search for search in searches if search.name != part]
                methods[f"without {part}"] = st.algorithms.Portfolio(rest)
        for label, method in methods.items():
            wanted += trials("validation", name, label, method, [BUDGET])
        own = trials("validation", name, PLACEBO, "auto", [BUDGET])
        wanted += [trial._replace(seed=trial.seed + len(SEEDS["validation"])) for trial in own]
    return study.records(wanted, RESULTS, study.best_at(EARLY))
