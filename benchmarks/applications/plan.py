"""Which runs the study of applications makes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.applications import problems
from benchmarks.common import released, rivals, study
from saea_torch.study.trials import Trial

RESULTS = Path(__file__).with_name("results.jsonl")
SEEDS = range(200, 205)  # the default was tuned on seeds below 100
BUDGET, EARLY = 1000, 300
SLOW = 50  # from this many variables, SciPy's solvers and DYCORS take minutes a run


def rivals_of(name: str) -> dict[str, tuple[Any, int]]:
    """Each rival on this problem, and how many seeds it gets."""
    problem, every = problems.get(name), len(SEEDS)
    limits, by_size = problem.n_constraints, 1 if problem.dim >= SLOW else every
    found = {
        "gsga": (released.rival("gsga", released.THIRD, n_constraints=limits), every),
        "deso": (released.rival("deso", released.THIRD, n_constraints=limits), every),
        "cobyqa": (rivals.scipy_with_restarts("COBYQA", limits > 0), by_size),
    }
    cma_es = rivals.cma_es(with_surrogate=False)
    if limits:
        cobyla = rivals.scipy_with_restarts("COBYLA", True)
        return found | {"cma-es": (rivals.on_ranks(cma_es), every), "cobyla": (cobyla, by_size)}
    return found | {
        "cma-es": (cma_es, every),
        "dycors": (rivals.quick_dycors, by_size),
        "turbo": (rivals.turbo, 1),
    }


def rival_trials(name: str) -> Iterator[Trial]:
    for label, (method, count) in rivals_of(name).items():
        for seed in SEEDS[:count]:
            yield Trial(label, method, name, study.portable(problems.get, name), BUDGET, seed)


def trials(name: str) -> Iterator[Trial]:
    problem = study.portable(problems.get, name)
    yield from (Trial("auto", "auto", name, problem, BUDGET, seed) for seed in SEEDS)
    yield from rival_trials(name)
