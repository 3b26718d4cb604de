"""Whole runs: each method, the default beside BoTorch, many runs at once, and long ones."""

import time
from functools import partial
from typing import Any

import loky
import torch
from scipy import stats

import saea_torch as st
from benchmarks.common import released, rivals
from benchmarks.common.tables import markdown
from benchmarks.corpus.generator import generated
from saea_torch.bench.timing import fastest
from saea_torch.problems import Problem
from saea_torch.runtime.workers import thread_limits

RUNS = 24


def _ours(problem: Problem, method: Any, evals: int, seed: int = 0) -> st.Result:
    options = {"max_evals": evals, "seed": seed, "device": "cpu", "progress": False}
    return st.minimize(problem, None, method, **options)


def _previous(problem: Problem, method: str, evals: int, seed: int = 0) -> dict[str, Any]:
    options = {"method": method, "max_evals": evals, "seed": seed}
    return released.minimize(
        problem, problem.bounds, torch.get_num_threads(), released.SECOND, **options
    )


def methods() -> str:
    problem, rows = st.problems.get("ackley", 50, shift=0), []
    for method in ("gsga", "bis-saha", "espso", "deso", "gs-soma"):
        _ours(problem, method, 330), _previous(problem, method, 330)
        times = [run(problem, method, 1000)["optimizer_time"] for run in 3 * (_ours, _previous)]
        ours, theirs = min(times[::2]), min(times[1::2])
        rows.append([method, f"{ours:.1f}", f"{theirs / ours:.2f}"])
    return markdown(["Method", "Seconds", "Speed over release 0.2's"], rows)


def default_time() -> str:
    cases = {
        "20 variables": (generated("valley", 20, 0), "auto"),
        "100 variables": (generated("bowl", 100, 0), "auto"),
        "100 variables, `quick=True`": (generated("bowl", 100, 0), st.algorithms.Triad(quick=True)),
        "100 variables, 70 constraints": (generated("bowl", 100, 0, 70), "auto"),
    }
    _ours(generated("bowl", 10, 0, 3), "auto", 150), _ours(generated("bowl", 10, 0), "auto", 150)
    rows = [[name, f"{_ours(*case, 1000).optimizer_time:.1f}"] for name, case in cases.items()]
    problem, evals = cases["20 variables"][0], 100
    ours = _ours(problem, "auto", evals).optimizer_time
    theirs = fastest(partial(rivals.botorch_log_ei, problem, problem.bounds, evals, 0), 1).seconds
    rows.append([f"20 variables, the first {evals}", f"{1000 * ours / evals:.1f}"])
    rows.append(
        ["The same by BoTorch's loop", f"{1000 * theirs / evals:.0f} ({theirs / ours:.0f}×)"]
    )
    return markdown(["Problem", "ms for each evaluation"], rows)


def _value(method: str, dim: int, evals: int, seed: int) -> float:
    return _ours(st.problems.get("ackley", dim, shift=0), method, evals, seed).fun


def many_runs() -> str:
    """A loop is timed on a quarter of the runs."""
    rows = []
    with loky.ProcessPoolExecutor(2, env=thread_limits(2)) as pool:
        for method, dim in (("gsga", 10), ("espso", 10), ("gsga", 50), ("espso", 50)):
            problem, spread = st.problems.get("ackley", dim, shift=0), pool.map if dim > 10 else map
            list(spread(partial(_value, method, dim, 300), range(4)))
            start = time.perf_counter()
            alone = list(spread(partial(_value, method, dim, 1000), range(RUNS // 4)))
            theirs = 4 * (time.perf_counter() - start)
            options = {"runs": RUNS, "seed": 0, "device": "cpu", "progress": False}
            ours, found = fastest(partial(st.minimize_many, problem, None, method, **options), 1)
            p = stats.mannwhitneyu([result.fun for result in found], alone).pvalue
            baseline = "two workers" if dim > 10 else "a loop"
            cells = (
                f"{ours:.0f}",
                f"{theirs:.0f}, by {baseline}",
                f"{ours / theirs:.2f}",
                f"{p:.2f}",
            )
            rows.append([f"{method}, {dim}-D", *cells])
    return markdown(["Runs of", "Seconds in one batch", "As single runs", "Ratio", "p"], rows)


def growth() -> str:
    problem, rows = st.problems.get("rastrigin", 20, shift=0), []
    for name in ("auto", "gsga", "bis-saha", "espso", "deso", "gs-soma"):
        _, short, long = (_ours(problem, name, n).optimizer_time for n in (300, 1000, 10_000))
        rows.append([name, f"{short:.1f}", f"{long:.0f}", f"{long / short:.0f}"])
    return markdown(["Method", "Seconds for 1000", "For 10,000", "Ratio"], rows)
