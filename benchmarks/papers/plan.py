"""Which runs the reproduction makes."""

import csv
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import saea_torch as st
from benchmarks.common import study
from saea_torch.algorithms import DE, DESO, GSGA, GSMOMA
from saea_torch.study.scoring import Trial
from saea_torch.study.trials import Record

RESULTS = Path(__file__).with_name("results.jsonl")
FIRST_SEED = 3000  # no tuning has used the seeds from here on
SHIFT = 1
METHODS = ("gsga", "espso", "pespso", "deso", "bis-saha", "gs-soma")
CLASSICS = ("ellipsoid", "rosenbrock", "ackley", "griewank")
FRONT_BUDGETS = {"mf1": 8000, "mf2": 8000, "mf3": 16000, "mf4": 16000, "mf5": 30000, "mf6": 20000}

# Pairs of methods, in the order that a paper reports: the better one first.
ORDERINGS = (
    ("gsga", "gsga without local search"),
    ("gsga", "gsga without guided crossover"),
    ("gsga", "gsga without prescreening"),
    ("gsga", "ga"),
    ("pespso", "espso"),
    ("espso", "spso"),
    ("spso", "cpso"),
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
    """The runs behind one figure."""

    method: str
    problem: str
    dim: int
    evals: int
    seeds: int
    first_seed: int = FIRST_SEED

    def build(self) -> st.problems.Problem:
        name = self.problem.removeprefix("shifted ")
        shift = None if name == self.problem else SHIFT
        return st.problems.get(name, self.dim, shift=shift).penalised()

    @property
    def budget(self) -> int:
        """PESPSO does not look at its budget, so its short runs are the starts of its long ones."""
        is_shared = self.method == "pespso" and not self.problem.startswith("shifted ")
        return 2000 if is_shared else self.evals

    @property
    def is_batched(self) -> bool:
        """Whether its seeds are quicker as one batch, which shares the Python between them.

        The others spend their time in arithmetic, and a single run reuses more of its factors.
        """
        if self.method == "bis-saha":
            return self.evals <= 330
        return self.method.startswith("deso")


class Published(NamedTuple):
    """A paper's result, on a problem that can be rebuilt exactly."""

    cell: Cell
    statistic: str  # "mean" or "median"
    value: float
    spread: float
    source: str


def published() -> Iterator[Published]:
    with Path(__file__).with_name("published.csv").open() as file:
        for row in csv.DictReader(file):
            dim = int(row["dim"])
            cell = Cell(
                row["method"], row["problem"], dim, int(row["evals"]), 5 if dim <= 50 else 3
            )
            value, spread = float(row["value"]), float(row["spread"])
            yield Published(cell, row["statistic"], value, spread, row["source"])


def shifted_cell(method: str, problem: str) -> Cell:
    return Cell(method, f"shifted {problem}", 50, 1000, 3)


def ordering_cell(method: str, problem: str) -> Cell:
    return Cell(method, problem, 30, 1000, 3)


def front_cells(problem: str) -> list[Cell]:
    """Of GS-MOMA, our NSGA-II and pymoo's."""
    gs_moma = "gs-moma, 20 plain generations" if problem in ("mf3", "mf4") else "gs-moma"
    dim, evals = st.problems.get(problem).dim, FRONT_BUDGETS[problem]
    methods = gs_moma, "nsga2", "pymoo nsga2"
    return [Cell(method, problem, dim, evals, 3, first_seed=2000) for method in methods]


APPLICATIONS = (
    Cell("deso, airfoil settings", "airfoil", 11, 500, 5),
    Cell("de, airfoil settings", "airfoil", 11, 500, 5),
    Cell("bis-saha", "g07", 10, 330, 20),
)


def records(cells: Iterable[Cell]) -> dict[Cell, list[Record]]:
    """The runs of each cell. Those that are not stored yet are made."""
    trials = {cell: _trials(cell) for cell in cells}
    found = {}
    for together in (False, True):
        chosen = [trial for cell in trials if cell.is_batched == together for trial in trials[cell]]
        runs = study.records(chosen, RESULTS, study.best_at(1000), together=together)
        found |= {trial.key: run for trial, run in zip(chosen, runs, strict=True)}
    return {cell: [found[trial.key] for trial in trials[cell]] for cell in trials}


def _trials(cell: Cell) -> list[Trial]:
    method, problem = VARIANTS.get(cell.method, cell.method), cell.build()
    seeds = range(cell.first_seed, cell.first_seed + cell.seeds)
    return [Trial(cell.method, method, cell.problem, problem, cell.budget, seed) for seed in seeds]
