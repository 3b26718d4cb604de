"""Which runs the study of the corpus makes."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import saea_torch as st
from benchmarks.common import released, rivals, study
from benchmarks.common.plain_gp import plain_gp
from benchmarks.corpus import ablation, problems
from saea_torch.problems import Problem
from saea_torch.study.trials import Record, Trial

RIVALS = Path(__file__).with_name("rivals.jsonl")
RESULTS = Path(__file__).with_name("results.jsonl")
MARKS = range(25, 1001, 25)
SEEDS = {"tuning": range(2), "validation": range(100, 102), "test": range(300, 305)}
EARLY, HALF, BUDGET = 200, 500, 1000
PREVIOUS = released.SECOND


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


def plain_process(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> None:
    plain_gp(rivals.on_unit_cube(one_number(fun), bounds), len(bounds), max_evals, seed)


def process_then_previous(constraints: int) -> Any:
    def run(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> None:
        x0, y0 = [], []

        def noting(x: np.ndarray) -> Any:
            x0.append(x.clip(*bounds.T))
            y0.append(fun(x))
            return y0[-1]

        plain_process(noting, bounds, EARLY, seed)
        options = {"x0": x0, "y0": y0, "n_constraints": constraints, "commit": PREVIOUS}
        released.minimize(fun, bounds, max_evals=max_evals - len(x0), seed=seed, **options)

    return run


def cma_es(fun: Any, *arguments: Any) -> None:
    rivals.cma_es(with_surrogate=False)(one_number(fun), *arguments)


def rivals_of(problem: Problem, part: str) -> dict[str, tuple[Any, tuple[int, ...], int | None]]:
    """Each rival, its budgets, and its most seeds. Only 8502ccf plans by its budget."""
    released_options = {"commit": PREVIOUS, "n_constraints": problem.n_constraints}
    cobyqa = rivals.scipy_with_restarts("COBYQA", problem.n_constraints > 0)
    found = {
        PREVIOUS: (released.rival(**released_options), (EARLY, BUDGET), None),
        "process, then previous": (
            process_then_previous(problem.n_constraints),
            (BUDGET,),
            None if part == "test" else 1,
        ),
    }
    if part != "test":
        return found
    return found | {
        "gsga": (released.rival("gsga", **released_options), (BUDGET,), 2),
        "cma-es": (cma_es, (BUDGET,), None),
        "cobyqa": (cobyqa, (BUDGET,), 1),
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
        for label, rival in rivals_of(problem, part).items()
        if only is None or label in only
        for trial in trials(part, name, label, *rival)
    ]
    return study.records(wanted, RIVALS, study.best_at(EARLY, HALF, BUDGET))


def own_records(budgets: Iterable[int] = (EARLY, HALF, BUDGET), batch: int = 1) -> list[Record]:
    """The default on the test part."""
    wanted = []
    for name, problem in problems.part("test").items():
        method = (
            study.in_batches(batch, n_constraints=problem.n_constraints) if batch > 1 else "auto"
        )
        wanted += trials(
            "test", name, f"batches of {batch}" if batch > 1 else "auto", method, budgets
        )
    return study.records(wanted, RESULTS, study.best_at(*MARKS))


def ablation_records() -> list[Record]:
    wanted = []
    for name, problem in problems.part("validation").items():
        methods = {"auto": "auto", "quick": st.algorithms.Triad(quick=True)} | {
            f"without {part}": ablation.without(part, problem.n_constraints)
            for part, (_, has_limits) in ablation.REMOVALS.items()
            if has_limits or not problem.n_constraints
        }
        for label, method in methods.items():
            wanted += trials("validation", name, label, method, [HALF])
    return study.records(wanted, RESULTS, study.best_at(EARLY))
