"""Which runs the reproduction study makes."""

import csv
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import saea_torch as st
from benchmarks.common import study
from saea_torch.algorithms import DE, DESO, GSGA, GSMOMA
from saea_torch.study.trials import Trial

RESULTS = Path(__file__).with_name("results.jsonl")
SHIFT, FIRST_SEED = 1, 2000  # no tuning has used these seeds
SHIFTED_METHODS = ("gsga", "espso", "pespso", "deso", "bis-saha", "gs-soma")
CLASSICS = ("ellipsoid", "rosenbrock", "ackley", "griewank")
FRONT_BUDGETS = {"mf1": 8000, "mf2": 8000, "mf3": 16000, "mf4": 16000, "mf5": 30000, "mf6": 20000}

# Each list is in the order that its paper reports, best first.
ORDERINGS = (
    ("gsga", "gsga without local search"),
    ("gsga", "gsga without guided crossover"),
    ("gsga", "gsga without prescreening"),
    ("gsga", "ga"),
    ("pespso", "espso", "spso", "cpso"),
    ("deso", "deso, screening alone"),
    ("deso", "deso, local alone"),
)
ORDERING_PROBLEMS = ("ellipsoid", "ackley", "cec05-f10")


def pymoo_nsga2(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> None:
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Wrapped(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
            out["F"] = np.array([fun(point) for point in x])

    objectives = len(fun(np.random.default_rng(seed).uniform(*bounds.T)))
    problem = Wrapped(n_var=len(bounds), n_obj=objectives, xl=bounds[:, 0], xu=bounds[:, 1])
    minimize(problem, NSGA2(pop_size=100), ("n_eval", max_evals), seed=seed)


VARIANTS = {
    "gsga without local search": GSGA(local_search=False),
    "gsga without guided crossover": GSGA(guided_crossover=False),
    "gsga without prescreening": GSGA(prescreening=False),
    "deso, screening alone": DESO(strategy="screening"),
    "deso, local alone": DESO(strategy="local"),
    "deso, airfoil settings": DESO(design=50, population=30),
    "de, airfoil settings": DE(population=30),
    "gs-moma, 20 plain generations": GSMOMA(warm_up=20),
    "pymoo nsga2": pymoo_nsga2,
}


class Cell(NamedTuple):
    method: str
    problem: str
    dim: int
    evals: int
    seeds: int

    def build(self) -> st.problems.Problem:
        name = self.problem.removeprefix("shifted ")
        shift = None if name == self.problem else SHIFT
        return st.problems.get(name, self.dim, shift=shift).penalised()


def published() -> list[dict[str, str]]:
    """The papers' results on problems that can be rebuilt exactly."""
    with Path(__file__).with_name("published.csv").open() as file:
        return list(csv.DictReader(file))


def cell_of(row: dict[str, str]) -> Cell:
    dim, evals = int(row["dim"]), int(row["evals"])
    seeds = 5 if dim <= 50 else 3
    return Cell(row["method"], row["problem"], dim, evals, seeds)


def run_for(cell: Cell) -> Cell:
    """PESPSO does not look at its budget, so a short run is the start of the long one."""
    return (
        cell._replace(evals=2000) if cell.method == "pespso" and " " not in cell.problem else cell
    )


def shifted_cells() -> Iterator[Cell]:
    for method in SHIFTED_METHODS:
        for name in CLASSICS:
            yield Cell(method, f"shifted {name}", 50, 1000, 5)


def ordering_cells() -> Iterator[Cell]:
    for method in dict.fromkeys(method for ordering in ORDERINGS for method in ordering):
        for name in ORDERING_PROBLEMS:
            yield Cell(method, name, 30, 1000, 5)


def application_cells() -> Iterator[Cell]:
    yield Cell("deso, airfoil settings", "airfoil", 11, 500, 5)
    yield Cell("de, airfoil settings", "airfoil", 11, 500, 5)
    yield Cell("bis-saha", "g07", 10, 330, 20)


def front_cells() -> Iterator[Cell]:
    for name, evals in FRONT_BUDGETS.items():
        dim = st.problems.get(name).dim
        gs_moma = "gs-moma, 20 plain generations" if name in ("mf3", "mf4") else "gs-moma"
        for method in (gs_moma, "nsga2", "pymoo nsga2"):
            yield Cell(method, name, dim, evals, 3)


def records(cells: Iterable[Cell]) -> dict[tuple[Any, ...], dict[str, Any]]:
    """The runs of these cells, by their keys. Seed by seed, so that a partial study is even."""
    built = [(cell, cell.build()) for cell in dict.fromkeys(map(run_for, cells))]
    trials = [
        Trial(
            c.method,
            VARIANTS.get(c.method, c.method),
            c.problem,
            problem,
            c.evals,
            FIRST_SEED + seed,
        )
        for seed in range(max(cell.seeds for cell, _ in built))
        for c, problem in built
        if seed < c.seeds
    ]
    runs = study.records(trials, RESULTS, study.best_at(1000))
    return {trial.key: run for trial, run in zip(trials, runs, strict=True)}
