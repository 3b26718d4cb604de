"""The tables of docs/evidence/papers.md, from the study's raw results."""

import itertools
from collections import Counter
from typing import Any

import numpy as np

from benchmarks.common.tables import markdown
from benchmarks.papers import plan
from benchmarks.papers.plan import Cell

Records = dict[tuple[Any, ...], dict[str, Any]]


def runs_of(cell: Cell, records: Records) -> list[dict[str, Any]]:
    return [record for key, record in records.items() if key[:4] == plan.run_for(cell)[:4]]


def values_of(cell: Cell, records: Records, field: str = "value") -> np.ndarray:
    whole = plan.run_for(cell) == cell
    runs = runs_of(cell, records)
    return np.array([run[field] if whole else run["best_at"][str(cell.evals)] for run in runs])


def mean_of(cell: Cell, records: Records, field: str = "value") -> float:
    values = values_of(cell, records, field)
    return float(values.mean()) if len(values) else np.nan


def is_met(ours: float, row: dict[str, str]) -> bool:
    value, optimum = float(row["value"]), plan.cell_of(row).build().optimum
    if ours <= value + 2 * float(row["spread"]):
        return True
    return value - optimum < 0.01 and ours - optimum <= 10 * (value - optimum)


def _published_tables() -> dict[str, str]:
    records = plan.records(map(plan.cell_of, plan.published()))
    rows, cells, met = [], Counter(), Counter()
    for row in plan.published():
        cell = plan.cell_of(row)
        values = values_of(cell, records)
        ours = getattr(np, row["statistic"])(values) if len(values) else np.nan
        seconds = mean_of(cell, records, "cpu_seconds") if plan.run_for(cell) == cell else np.nan
        cells[cell.method] += 1
        met[cell.method] += (verdict := is_met(ours, row))
        paper = f"{float(row['value']):.4g} ± {float(row['spread']):.2g}"
        rows.append(
            [*cell[:4], len(values), ours, paper, "met" if verdict else "**miss**", seconds]
        )
    header = ["Method", "Problem", "d", "Budget", "Runs", "Ours", "Paper", "Cell", "CPU s"]
    summary = [[name, f"{met[name]} of {n}", f"{met[name] / n:.0%}"] for name, n in cells.items()]
    return {
        "summary": markdown(["Method", "Cells met", "Share"], summary),
        "published": markdown(header, rows),
    }


def shifted() -> str:
    records = plan.records([*plan.shifted_cells(), *map(plan.cell_of, plan.published())])

    def pair(method: str, name: str) -> str:
        centred, shifted = (
            mean_of(Cell(method, problem, 50, 1000, 5), records)
            for problem in (name, f"shifted {name}")
        )
        return f"{shifted:.3g}" + ("" if np.isnan(centred) else f" ({centred:.3g})")

    rows = [[m, *(pair(m, name) for name in plan.CLASSICS)] for m in plan.SHIFTED_METHODS]
    return markdown(["Method", *plan.CLASSICS], rows)


def orderings() -> str:
    records = plan.records(plan.ordering_cells())

    def compare(better: str, worse: str, name: str) -> str:
        a, b = (mean_of(Cell(method, name, 30, 1000, 5), records) for method in (better, worse))
        return f"{a:.3g} < {b:.3g}" if a < b else f"**no:** {a:.3g} > {b:.3g}"

    rows = [
        [f"{better} over {worse}", *(compare(better, worse, p) for p in plan.ORDERING_PROBLEMS)]
        for ordering in plan.ORDERINGS
        for better, worse in itertools.pairwise(ordering)
    ]
    return markdown(["The paper has", *plan.ORDERING_PROBLEMS], rows)


def applications() -> str:
    records = plan.records(plan.application_cells())
    rows = []
    for cell in plan.application_cells():
        values = values_of(cell, records)
        feasible = values[values < 1e7]  # any penalty that float64 can show is above this
        figures = [feasible.mean(), feasible.min()] if len(feasible) else [np.nan] * 2
        texts = [f"{figure:.6g}" for figure in figures]
        rows.append([*cell[:2], cell.evals, f"{len(feasible)} of {len(values)}", *texts])
    return markdown(["Method", "Problem", "Budget", "Feasible runs", "Mean", "Best"], rows)


def fronts() -> str:
    records = plan.records(plan.front_cells())
    fields = ("hypervolume_ratio", "generational_distance", "maximum_spread", "cpu_seconds")
    rows = [
        [c.problem, c.evals, c.method, len(runs_of(c, records))]
        + [mean_of(c, records, field) for field in fields]
        for c in plan.front_cells()
    ]
    header = ["Problem", "Budget", "Method", "Runs", "Hypervolume", "Distance", "Spread", "CPU s"]
    return markdown(header, rows)


def summary() -> str:
    return _published_tables()["summary"]


def published() -> str:
    return _published_tables()["published"]


PAGES = ("evidence/papers.md",)
PARTS = (summary, published, shifted, orderings, applications, fronts)
