"""The table of docs/evidence/coarse.md."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import saea_torch as st
from benchmarks.coarse import problems
from benchmarks.coarse.problems import COST, NAMES, SET_ASIDE
from benchmarks.common import study
from benchmarks.common.tables import markdown
from saea_torch.problems import Problem
from saea_torch.study.trials import Trial

RESULTS = Path(__file__).with_name("results.jsonl")
SEEDS, BUDGETS = range(400, 405), (100, 300)
RECIPE, MORE, LESS = 0.3, 2.5, 0.8  # shares of the budget


def solve(way: str, name: str, budget: int, seed: int) -> float:
    pair = problems.get(name)
    options = {"bounds": [(0, 1)] * pair.dim, "seed": seed, "progress": False, **pair.options}
    if way == "both":
        options |= {"coarse": pair.coarse, "coarse_cost": COST}
    elif way == "recipe":  # long coarse searches are quick here too
        count = int(RECIPE * budget / COST)
        method = st.algorithms.Triad(quick=count >= 1500)
        options["x0"] = st.minimize(pair.coarse, method=method, max_evals=count, **options).x
        budget -= int(RECIPE * budget)
    result = st.minimize(pair.fine, max_evals=budget, **options)
    assert result.get("cost", 0) <= budget
    return result.fun if result.success else np.inf


def _trial(way: str, name: str, budget: int, seed: int) -> Trial:
    def run(*_: Any) -> float:
        return solve(way, name, budget, seed)

    return Trial(way, run, name, Problem(name, np.sum, np.array([[0, 1]])), budget, seed)


def _median(way: str, name: str, budget: float) -> float:
    trials = [_trial(way, name, int(budget), seed) for seed in SEEDS]
    runs = study.records(trials, RESULTS, lambda trial, y, answer: {"value": answer})
    return study.median(np.array([run["value"] for run in runs]))


def coarse_pairs() -> str:
    rows = []
    for name in NAMES:
        share = LESS if problems.get(name).misleads else MORE
        for budget in BUDGETS:
            ways = ("both", budget), ("recipe", budget), ("fine", share * budget)
            ours, recipe, alone = (_median(way, name, size) for way, size in ways)
            label = f"{name} ({problems.get(name).dim})" + ", set aside" * (name in SET_ASIDE)
            cells = (f"{v:.5g}" + " ✓" * (ours <= v) for v in (recipe, alone))
            rows.append([label, budget, f"{ours:.5g}", *cells, int(share * budget)])
    return markdown(
        ["Pair", "Budget", "With `coarse`", "The recipe", "Fine alone", "Its budget"], rows
    )


def coarse_time() -> str:
    """Take it on a quiet machine."""
    best, rows = np.linspace(0.1, 0.9, 50), []

    def fine(x: np.ndarray) -> float:
        return np.sum(np.abs(x - best) ** 1.5) + np.sum(np.diff(x - best) ** 2)

    coarse = {"coarse": lambda x: fine(x + 0.02), "coarse_cost": 0.01, "max_evals": 220}
    for label, options in ("warm-up", {"max_evals": 150}), ("plain", {}), ("coarse", coarse):
        start = time.perf_counter()
        result = st.minimize(fine, [(0, 1)] * 50, seed=0, progress=False, **options)
        seconds, size = time.perf_counter() - start, psutil.Process().memory_info().rss / 1e9
        counts = result.nfev, len(result.get("coarse_history", []))
        rows.append([label, *counts, f"{seconds:.1f}", f"{size:.2f}"])
    return markdown(["Run", "Fine", "Coarse", "Seconds", "GB"], rows[1:])


PAGES = ("evidence/coarse.md",)
PARTS = (coarse_pairs, coarse_time)
