"""The tables of docs/evidence/formulas.md."""

import os
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context

import numpy as np
import torch
from scipy import stats

from benchmarks.common.tables import markdown
from benchmarks.formulas import plan, problems, rivals
from benchmarks.formulas.plan import BUDGET, EARLY, FORMULA, LONGER, PLAIN, SLSQP, VALUE
from benchmarks.formulas.problems import Simulation
from saea_torch.study.trials import Record

_DIM = 100


@cache
def _records() -> list[Record]:
    return plan.records(*plan.METHODS)


def _curves(name: str, method: str, budget: int) -> np.ndarray:
    """(seeds, marks): the best value after every ten evaluations."""
    key = name, method, budget
    return np.array(
        [r["best"] for r in _records() if (r["problem"], r["method"], r["max_evals"]) == key]
    )


def _at(name: str, method: str, budget: int, mark: int | None = None) -> float:
    return float(np.median(_curves(name, method, budget)[:, (mark or budget) // 10 - 1]))


def _needs(name: str) -> float:
    has_it = np.median(_curves(name, FORMULA, LONGER), 0) <= _at(name, VALUE, BUDGET)
    return 10 * (has_it.argmax() + 1.0) if has_it.any() else np.inf


def _harms(name: str) -> bool:
    ours, theirs = (_curves(name, method, LONGER)[:, -1] for method in (FORMULA, VALUE))
    is_clear = stats.mannwhitneyu(ours, theirs, alternative="greater").pvalue < 0.05
    return is_clear and np.median(ours) - np.median(theirs) > 0.01 * abs(np.median(theirs))


def summary() -> str:
    names = list(problems.part("test"))
    needs = np.median(list(map(_needs, names)))
    saved = f"{1 - needs / BUDGET:.0%}" if needs < np.inf else f"under {1 - LONGER / BUDGET:.0%}"
    rows = [["Median share of the simulations saved", saved]]
    for rival, budget in ((PLAIN, EARLY), (SLSQP, BUDGET)):
        wins = sum(_at(n, FORMULA, LONGER, EARLY) < _at(n, rival, budget, EARLY) for n in names)
        rows.append([f"Ahead of {rival} at {EARLY}", f"{wins} of {len(names)}"])
    rows.append(["Harms", f"{sum(map(_harms, names))} of {len(names)}"])
    return markdown(["Stating the formula", "Result"], rows)


def each_problem() -> str:
    columns = [(FORMULA, LONGER, EARLY), (PLAIN, EARLY, EARLY), (SLSQP, BUDGET, EARLY)]
    columns += [(FORMULA, LONGER, LONGER), (VALUE, LONGER, LONGER)]
    columns += [(VALUE, BUDGET, BUDGET), (SLSQP, BUDGET, BUDGET)]
    rows = [
        [f"{name}, {own.dim}-D", own.kind, _needs(name) if _needs(name) < np.inf else "more"]
        + [_at(name, *column) for column in columns]
        for name, own in problems.part("test").items()
    ]
    return markdown(["Problem", "Kind", "Needs", *(f"{m}, {k}" for m, _, k in columns)], rows)


def _field(figures: int) -> Simulation:
    rng = np.random.default_rng(0)
    mixing, best = rng.normal(size=(figures, _DIM)) / _DIM**0.5, rng.uniform(0.2, 0.8, _DIM)
    floor = rng.uniform(-1, 1, figures)
    return Simulation(_DIM, lambda x: floor + np.sin(2 * mixing @ (x - best)), "max(abs(y))", "")


def _cost(figures: int, budget: int) -> tuple[float, float, float]:
    """Milliseconds for an evaluation, the peak gigabytes, and the file over the figures' bytes."""
    torch.set_num_threads(1)
    field = _field(figures)
    plan.with_the_formula(field, 12, 0)
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        plan.with_the_formula(field, budget, 0, checkpoint=f"{folder}/run.db")
        seconds, size = time.perf_counter() - start, os.path.getsize(f"{folder}/run.db")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return 1000 * seconds / budget, peak, size / (8 * figures * budget)


def costs() -> str:
    rows = []
    for figures, budget in ((1000, BUDGET), (2000, BUDGET), (20_000, BUDGET)):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            milliseconds, peak, size = fresh.submit(_cost, figures, budget).result()
        rows.append([figures, budget, f"{milliseconds:.0f}", f"{peak:.2f}", f"{size:.2f}"])
    header = ["Figures", "Evaluations", "ms for each", "Peak GB", "File over figures' bytes"]
    return markdown(header, rows)


def against_botorch() -> str:
    field, times = _field(50), []
    plan.with_the_formula(field, 110, 0, callback=lambda _: times.append(time.perf_counter()))
    x = torch.tensor(np.random.default_rng(0).random((100, _DIM)))
    y, start = torch.tensor(np.array(list(map(field.figures, x.numpy())))), time.perf_counter()
    rivals.botorch_step(x, y, lambda _, figures: figures.abs().amax(-1))
    theirs, ours = time.perf_counter() - start, (times[-1] - times[-11]) / 10
    rows = [["Ours, mean of ten", f"{ours:.3f}", "1"]]
    rows.append(["BoTorch, one step", f"{theirs:.1f}", f"{theirs / ours:.0f}"])
    return markdown(["A step", "Seconds", "Ratio"], rows)


PAGES = ("evidence/formulas.md",)
PARTS = (summary, each_problem, costs, against_botorch)
