"""The smaller studies of `auto`: from a given design, against BoTorch, and its time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize

import saea_torch as st
from benchmarks.common import rivals, study
from benchmarks.common.tables import markdown
from benchmarks.synthetic import plan
from saea_torch.problems import Problem
from saea_torch.study.trials import Trial

HANDFUL = (1, 2, 8, 13, 15, 21)  # of the BBOB functions: some from each kind
STARTED = (1, 2, 6, 8, 10, 11, 12, 13, 14, 15, 17, 21)  # those that are also run from an x0
NEAR = 0.02  # of each range


def _from(problem: Problem, start: str, solver: str) -> Any:
    def run(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> None:
        (low, high), rng = bounds.T, np.random.default_rng(seed)
        near = (problem.solution + NEAR * (high - low) * rng.normal(size=len(low))).clip(low, high)
        x0 = {"good": near, "random": rng.uniform(low, high), "none": None}[start]
        if solver == "auto":
            st.minimize(fun, bounds, x0=x0, max_evals=max_evals, seed=seed, progress=False)
        else:  # told how far the optimum is, through its first radius
            f, box = rivals.on_unit_cube(fun, bounds), [(0, 1)] * len(low)
            options = {"initial_tr_radius": NEAR, "final_tr_radius": 1e-10}
            optimize.minimize(
                f, (x0 - low) / (high - low), method="COBYQA", bounds=box, options=options
            )

    return run


def start_trials(start: str, solver: str) -> Iterator[Trial]:
    for problem in (plan.bbob_problem(number, 30) for number in STARTED):
        method, label = _from(problem, start, solver), f"{solver} from {start}"
        yield from (Trial(label, method, problem.name, problem, 300, seed) for seed in plan.SEEDS)


def from_x0() -> str:
    def errors(start: str, solver: str = "auto") -> np.ndarray:
        trials = list(start_trials(start, solver))
        gaps = [
            r["value"] - t.problem.optimum
            for t, r in zip(trials, plan.records(trials), strict=True)
        ]
        return np.maximum(gaps, plan.TIE).reshape(len(STARTED), -1)

    pairs = {
        "A good x0, against COBYQA from there": errors("good") / errors("good", "cobyqa"),
        "A random x0, against none": errors("random") / errors("none"),
    }
    rows = []
    for name, ratios in pairs.items():
        each = np.exp(np.log(ratios).mean(1))
        worse = " ".join(f"f{n}" for n, ratio in zip(STARTED, each, strict=True) if ratio > 2)
        rows.append([name, f"{study.geometric_mean(ratios):.2f}", worse])
    return markdown(["Error from", "Ratio", "Over twice on"], rows)


def botorch() -> str:
    rows, methods = [], {"auto": "auto", "botorch": rivals.botorch_log_ei}
    for problem in map(plan.bbob_problem, HANDFUL):
        runs = plan.records(
            Trial(*method, problem.name, problem, 200, plan.SEED) for method in methods.items()
        )
        errors = (f"{max(run['value'] - problem.optimum, plan.TIE):.3g}" for run in runs)
        rows.append([problem.name, *errors])
    return markdown(["Problem", "auto", "BoTorch"], rows)


def timing() -> str:
    """Not resumable, so that all the times come from one machine in one run."""
    problem, seconds = st.problems.get("rosenbrock", 30, shift=plan.SHIFT), {}
    for label, method in {
        "auto": "auto",
        "cobyqa": plan.PEERS["cobyqa"],
        "dycors": rivals.dycors,
    }.items():
        trials = (Trial(label, method, "", problem, n, plan.SEED) for n in (200, 1000))
        _warm_up, run = study.records(trials, None)
        seconds[label] = run["cpu_seconds"]
    rows = [[label, f"{t:.1f}", f"{t / seconds['auto']:.1f}"] for label, t in seconds.items()]
    return markdown(["Method", "Seconds", "Times auto's"], rows)


PARTS = (from_x0, botorch, timing)
