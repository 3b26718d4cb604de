"""Whole runs beside release 0.1's, turn and turn about, with the same settings and threads."""

from typing import Any

import numpy as np
import torch

import saea_torch as st
from benchmarks.applications import problems as applications
from benchmarks.common import released
from benchmarks.common.tables import markdown
from saea_torch.problems import Problem

SEEDS = range(3)
METHODS = {  # with 0.1's defaults
    "gsga": st.algorithms.GSGA(swarm_iterations=20),
    "bis-saha": "bis-saha",
    "espso": st.algorithms.ESPSO(swarm_iterations=30),
    "deso": "deso",
    "gs-soma": "gs-soma",
}


def _both(problem: Problem, method: Any, evals: int, seed: int) -> np.ndarray:
    """(2, 2): the seconds and the best value, of this version and of that one."""
    options = {"method": method, "max_evals": evals, "seed": seed}
    ours = st.minimize(problem, device="cpu", progress=False, **options)
    theirs = released.minimize(
        problem,
        problem.bounds,
        torch.get_num_threads(),
        n_constraints=problem.n_constraints,
        **options,
    )
    return np.array([[run["optimizer_time"], run["fun"]] for run in (ours, theirs)])


def methods() -> str:
    ackley = st.problems.get("ackley", 50, shift=0)
    cases = {name: (ackley, method, SEEDS, 330) for name, method in METHODS.items()} | {
        "auto, stepped beam": (st.problems.get("stepped-beam"), "auto", SEEDS[:1], 100),
        "auto, 72-bar truss": (applications.get("truss-72"), "auto", SEEDS[:1], 100),
    }
    rows = []
    for name, (problem, method, seeds, warm_up) in cases.items():
        _both(problem, method, warm_up, 0)
        runs = np.array([_both(problem, method, 1000, seed) for seed in seeds])
        (ours, value), (theirs, old_value) = np.median(runs, 0)
        seconds = (f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.1f}")
        rows.append([name, *seconds, f"{value:.3g} / {old_value:.3g}"])
    return markdown(["Method", "Seconds", "Release 0.1", "Ratio", "Best value of each"], rows)


def growth() -> str:
    problem, rows = st.problems.get("rastrigin", 20, shift=0), []
    for name in ("auto", "espso", "deso"):
        _, short, long = (
            _both(problem, METHODS.get(name, name), n, 0)[:, 0] for n in (300, 1000, 10_000)
        )
        rows.append(
            [
                name,
                *(f"{a:.1f} to {b:.0f} s ({b / a:.0f}×)" for a, b in zip(short, long, strict=True)),
            ]
        )
    return markdown(["Method", "Now", "Release 0.1"], rows)
