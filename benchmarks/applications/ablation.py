"""The default with one part taken out, on the problems that the part is for."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any
from unittest import mock

import numpy as np

import saea_torch as st
from benchmarks.applications import plan, problems
from benchmarks.common import study
from saea_torch.algorithms import triad
from saea_torch.algorithms.triad import allocation, basins, start, trust_region
from saea_torch.algorithms.triad.allocation import BASINS, TRUST_REGION
from saea_torch.statement.space import Space
from saea_torch.study.trials import Trial


def _giving_turns(search: int, to: int) -> AbstractContextManager[Any]:
    return mock.patch.dict(triad._SEARCHES, {search: triad._SEARCHES[to]})


# A patch, the problems, and the budget.
REMOVALS: dict[str, tuple[Any, tuple[str, ...], int]] = {
    "smoothing": (lambda: _giving_turns(allocation.WIDE, BASINS), ("rover", "cassini-2"), 1000),
    "the trust region": (
        lambda: _giving_turns(TRUST_REGION, BASINS),
        ("lennard-jones", "cassini-2"),
        1000,
    ),
    "the basins": (lambda: _giving_turns(BASINS, TRUST_REGION), ("push", "cassini-2"), 1000),
    "all basins but one": (
        lambda: mock.patch.object(basins, "_SEARCHES", 1),
        ("push", "cassini-2"),
        1000,
    ),
    "the race": (lambda: mock.patch.object(triad, "_NO_BOWL", 2), ("lennard-jones", "rover"), 1000),
    "the plateau test": (lambda: mock.patch.object(start, "_PLATEAU", 2), ("push",), 1000),
    "restarts": (
        lambda: mock.patch.object(trust_region, "_is_spent", lambda *_: False),
        ("refrigeration",),
        1000,
    ),
    "log scales": (
        lambda: mock.patch.object(Space, "wide_ratios", lambda self: np.zeros(self.dim)),
        ("truss-72",),
        300,
    ),
}


def _without(part: str, constraints: int) -> Any:
    def run(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> None:
        with REMOVALS[part][0]():
            st.minimize(
                fun,
                bounds,
                max_evals=max_evals,
                seed=seed,
                n_constraints=constraints,
                progress=False,
            )

    return run


def trials(part: str, name: str) -> Iterator[Trial]:
    problem, budget = study.portable(problems.get, name), REMOVALS[part][2]
    for label, method in (
        ("auto", "auto"),
        (f"without {part}", _without(part, problem.n_constraints)),
    ):
        yield from (Trial(label, method, name, problem, budget, seed) for seed in plan.SEEDS)
