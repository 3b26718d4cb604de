"""Whole runs: each method, the default beside BoTorch, and its first run."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import torch

import saea_torch as st
from benchmarks.common import released, rivals
from benchmarks.common.tables import markdown
from benchmarks.corpus.generator import generated
from saea_torch.cli.bench.timing import fastest
from saea_torch.problems import Problem


def _ours(problem: Problem, method: Any, evals: int, seed: int = 0) -> st.Result:
    options = {"max_evals": evals, "seed": seed, "device": "cpu", "progress": False}
    return st.minimize(problem, None, method, **options)


def _previous(problem: Problem, method: str, evals: int, seed: int = 0) -> dict[str, Any]:
    options = {"method": method, "max_evals": evals, "seed": seed}
    return released.minimize(
        problem, problem.bounds, torch.get_num_threads(), released.THIRD, **options
    )


def methods() -> str:
    problem, rows = st.problems.get("ackley", 50, shift=0), []
    for method in ("gsga", "bis-saha", "espso", "deso", "gs-soma"):
        _ours(problem, method, 330), _previous(problem, method, 330)
        times = [run(problem, method, 1000)["optimizer_time"] for run in 3 * (_ours, _previous)]
        ours, theirs = min(times[::2]), min(times[1::2])
        rows.append([method, f"{ours:.1f}", f"{theirs / ours:.2f}"])
    return markdown(["Method", "Seconds", "Speed over release 0.3's"], rows)


def default_time() -> str:
    cases = {
        "20 variables": (generated("valley", 20, 0), "auto"),
        "100 variables": (generated("bowl", 100, 0), "auto"),
        "100 variables, `quick=True`": (generated("bowl", 100, 0), st.algorithms.Triad(quick=True)),
        "100 variables, 70 constraints": (generated("bowl", 100, 0, 70), "auto"),
    }
    _ours(generated("bowl", 10, 0, 3), "auto", 150), _ours(generated("bowl", 10, 0), "auto", 150)
    rows = [[name, f"{_ours(*case, 1000).optimizer_time:.1f}"] for name, case in cases.items()]
    problem, evals = cases["20 variables"][0], 50
    ours = _ours(problem, "auto", evals).optimizer_time
    theirs = fastest(partial(rivals.botorch_log_ei, problem, problem.bounds, evals, 0), 1).seconds
    rows.append([f"20 variables, the first {evals}", f"{1000 * ours / evals:.1f}"])
    rows.append(
        ["The same by BoTorch's loop", f"{1000 * theirs / evals:.0f} ({theirs / ours:.0f}×)"]
    )
    return markdown(["Problem", "ms for each evaluation"], rows)


def first_run() -> str:
    """A new process each time, which first finds no compiled kernel."""
    script = (
        "import time, hashlib, saea_torch as st\n"
        "minimize, start = st.minimize, time.perf_counter()\n"
        "r = minimize(st.problems.get('rosenbrock', 10, shift=1), max_evals=150, seed=0)\n"
        "print(time.perf_counter() - start, hashlib.sha256(r.history.x).hexdigest())"
    )
    rows = []
    for name, home in (
        ("Today", Path(st.__file__).parents[1]),
        ("0.3", released.folder(released.THIRD)),
    ):
        with tempfile.TemporaryDirectory() as cache:
            env = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(home / "kernels")}
            call = partial(
                subprocess.check_output, [sys.executable, "-c", script], cwd=home, env=env
            )
            (cold, first), (warm, second) = call().split(), call().split()
        times = float(cold), float(warm), float(cold) / float(warm)
        rows.append([name, *(f"{t:.2f}" for t in times), "yes" if first == second else "no"])
    return markdown(["Release", "First run, s", "Second, s", "Ratio", "Same history"], rows)
