"""Constraints and integers, against other optimisers."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import rankdata

import saea_torch as st
from benchmarks.common import rivals, study
from benchmarks.common.tables import markdown
from saea_torch.problems.constrained import FUNCTIONS
from saea_torch.study.trials import Trial

RESULTS = Path(__file__).with_name("results.jsonl")
SEEDS = range(100, 103)  # the method was developed on seeds 0 and 1


def records(label: str, method: Any, problem: st.problems.Problem, evals: int, seeds: range) -> Any:
    trials = [Trial(label, method, problem.name, problem, evals, seed) for seed in seeds]
    return study.records(trials, RESULTS)


def g07() -> str:
    problem = st.problems.get("g07")
    values = np.array([r["value"] for r in records("auto", "auto", problem, 330, range(100, 120))])
    row = [f"{np.isfinite(values).sum()} of 20", f"{np.median(values):.6f}", f"{values.max():.6f}"]
    return markdown(
        ["Feasible runs", "Median", "Worst", "Optimum"], [[*row, f"{problem.optimum:.6f}"]]
    )


def constrained() -> str:
    rows, ranks = [], []
    for name in [name for name in FUNCTIONS if name != "truss"]:
        problem = st.problems.get(name)
        methods = {
            "auto": "auto",
            "COBYQA": rivals.scipy_with_restarts("COBYQA", True, problem.integrality),
            "COBYLA": rivals.scipy_with_restarts("COBYLA", True, problem.integrality),
            "pymoo GA": rivals.pymoo_ga(problem.n_constraints, problem.integrality),
        }
        values = [[r["value"] for r in records(*m, problem, 500, SEEDS)] for m in methods.items()]
        errors = np.maximum((np.array(values) - problem.optimum) / abs(problem.optimum), 1e-8)
        ranks.append(rankdata(np.median(errors, 1)))
        rows.append([name, *(f"{np.median(e):.1e} ({np.isfinite(e).sum()})" for e in errors)])
    return markdown(["Problem", *methods], [*rows, ["Mean rank", *np.mean(ranks, 0).round(2)]])


def mixed_integer() -> str:
    import cocoex

    rows, suite = [], cocoex.Suite("bbob-mixint", "instances: 2", "dimensions: 20")
    for number, function in enumerate(suite, 1):
        integer = np.arange(20) < function.number_of_integer_variables
        bounds = np.column_stack([function.lower_bounds, function.upper_bounds])
        problem = st.problems.Problem(f"mixint-f{number}", function, bounds, integrality=integer)
        methods = {"auto": "auto"} | {s: rivals.optuna_with(s, integer) for s in ("tpe", "cma-es")}
        rows.append([records(*m, problem, 500, SEEDS[:1])[0]["value"] for m in methods.items()])
    ours, *others = np.transpose(rows)
    table = []
    for name, theirs in zip(("Optuna's TPE", "CMA-ES with margin"), others, strict=True):
        losses = ", ".join(f"f{n + 1}" for n in np.flatnonzero(theirs < ours - 1e-8))
        table.append([name, f"{(ours < theirs - 1e-8).sum()} of {len(ours)}", losses])
    return markdown(["Against", "auto is better on", "It is worse on"], table)


PAGES = ("evidence/constraints.md",)
PARTS = (g07, constrained, mixed_integer)
