"""The tables of docs/evidence/papers.md, and comparison.csv, from the stored runs."""

import csv
from functools import cache
from itertools import chain, product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.common import study
from benchmarks.common.tables import markdown
from benchmarks.papers import plan
from benchmarks.papers.plan import Cell, Published
from saea_torch.study.trials import Record

COMPARISON = Path(__file__).with_name("comparison.csv")
_PENALTY = 1e7  # any penalty that float64 can show is above this


class Comparison(NamedTuple):
    paper: Published
    ours: float
    runs: list[Record]

    @property
    def limit(self) -> float:
        """The worst figure that holds: within two spreads, or within ten times a tiny error."""
        optimum = self.paper.cell.build().optimum
        error = self.paper.value - optimum
        limit = self.paper.value + 2 * self.paper.spread
        return max(limit, optimum + 10 * error) if error < 0.01 else limit

    @property
    def holds(self) -> bool:
        return self.ours <= self.limit


def _values(cell: Cell, runs: list[Record]) -> np.ndarray:
    """The best value of each run, within the cell's evaluations."""
    if cell.budget == cell.evals:
        return np.array([run["value"] for run in runs])
    return np.array([run["best_at"][str(cell.evals)] for run in runs])


def _means(cells: list[Cell]) -> tuple[dict[Cell, float], str]:
    """Of each cell's best values, and a sentence that says which code made them."""
    records = plan.records(cells)
    means = {cell: float(_values(cell, runs).mean()) for cell, runs in records.items()}
    return means, _measured(records)


def _measured(records: dict[Cell, list[Record]]) -> str:
    return f"Measured at {study.commits(chain(*records.values()))}."


@cache
def _comparisons() -> list[Comparison]:
    papers = list(plan.published())
    records = plan.records(paper.cell for paper in papers)
    comparisons = []
    for paper in papers:
        runs = records[paper.cell]
        ours = getattr(np, paper.statistic)(_values(paper.cell, runs))
        comparisons.append(Comparison(paper, float(ours), runs))
    return comparisons


def _write_csv(comparisons: list[Comparison]) -> None:
    with COMPARISON.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*Cell._fields, "statistic", "ours", "paper", "spread", "limit", "holds"])
        for one in comparisons:
            figures = one.ours, one.paper.value, one.paper.spread, one.limit
            texts = [f"{figure:.5g}" for figure in figures]
            writer.writerow([*one.paper.cell, one.paper.statistic, *texts, one.holds])


def published() -> str:
    """How many of each method's results hold, and those that do not."""
    comparisons = _comparisons()
    if study.OPTIONS["device"] == "cpu":
        _write_csv(comparisons)
    counts = []
    for method in plan.METHODS:
        own = [one.holds for one in comparisons if one.paper.cell.method == method]
        counts.append([method, len(own), sum(own)])
    misses = [
        [*one.paper.cell[:4], one.ours, one.paper.value, one.limit]
        for one in comparisons
        if not one.holds
    ]
    measured = _measured({one.paper.cell: one.runs for one in comparisons})
    parts = [
        f"**{len(comparisons) - len(misses)} of {len(comparisons)}** results hold. {measured}",
        markdown(["Method", "Results", "Hold"], counts),
    ]
    if misses:
        header = ["Method", "Problem", "Variables", "Budget", "Ours", "Paper", "Limit"]
        parts += ["These do not:", markdown(header, misses)]
    return "\n\n".join(parts)


def shifted() -> str:
    cells = [plan.shifted_cell(*pair) for pair in product(plan.METHODS, plan.CLASSICS)]
    means, measured = _means(cells)
    centred = {one.paper.cell[:4]: one.ours for one in _comparisons()}

    def entry(method: str, problem: str) -> str:
        cell = plan.shifted_cell(method, problem)
        twin = centred.get(cell._replace(problem=problem)[:4])
        return f"{means[cell]:.3g}" + ("" if twin is None else f" ({twin:.3g})")

    rows = [[method, *(entry(method, name) for name in plan.CLASSICS)] for method in plan.METHODS]
    return f"{markdown(['Method', *plan.CLASSICS], rows)}\n\n{measured}"


def orderings() -> str:
    pairs = [
        (plan.ordering_cell(better, problem), plan.ordering_cell(worse, problem))
        for (better, worse), problem in product(plan.ORDERINGS, plan.ORDERING_PROBLEMS)
    ]
    means, measured = _means(list(chain(*pairs)))
    reversals = [
        f"- On {better.problem}, `{worse.method}` reaches {means[worse]:.3g} "
        f"and `{better.method}` {means[better]:.3g}."
        for better, worse in pairs
        if not means[better] < means[worse]
    ]
    summary = f"{len(pairs) - len(reversals)} of these {len(pairs)} orderings hold. {measured}"
    return "\n".join([summary, "", *reversals]).strip()


def fronts() -> str:
    cells = {problem: plan.front_cells(problem) for problem in plan.FRONT_BUDGETS}
    records = plan.records(chain(*cells.values()))

    def ratio(cell: Cell) -> str:
        return f"{np.mean([run['hypervolume_ratio'] for run in records[cell]]):.3f}"

    rows = [[problem, own[0].evals, *map(ratio, own)] for problem, own in cells.items()]
    table = markdown(["Problem", "Budget", "GS-MOMA", "NSGA-II", "pymoo's NSGA-II"], rows)
    return f"{table}\n\n{_measured(records)}"


def applications() -> str:
    records = plan.records(plan.APPLICATIONS)
    rows = []
    for cell, runs in records.items():
        values = _values(cell, runs)
        feasible = values[values < _PENALTY]
        mean = float(feasible.mean()) if len(feasible) else np.nan
        method = cell.method.partition(",")[0]
        rows.append([method, cell.problem, cell.evals, f"{len(feasible)} of {len(values)}", mean])
    table = markdown(["Method", "Problem", "Budget", "Feasible runs", "Mean"], rows)
    return f"{table}\n\n{_measured(records)}"


PAGES = ("evidence/papers.md",)
PARTS = (published, shifted, orderings, fronts, applications)
