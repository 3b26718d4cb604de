"""The smaller studies of `auto`: from a given design, and against BoTorch."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize

import saea_torch as st
from benchmarks.common import rivals, study
from benchmarks.common.provenance import outside
from benchmarks.common.tables import markdown
from benchmarks.synthetic import plan
from saea_torch.problems import Problem
from saea_torch.study.trials import Trial

HANDFUL = (1, 2, 8, 13, 15, 21)  # of the BBOB functions: some from each kind
STARTED = (1, 2, 6, 8, 10, 11, 12, 13, 14, 15, 17, 21)  # those that are also run from an x0
NEAR = 0.02  # of each range


def _from(problem: Problem, solver: str) -> Any:
    def run(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> None:
        (low, high), rng = bounds.T, np.random.default_rng(seed)
        x0 = (problem.solution + NEAR * (high - low) * rng.normal(size=len(low))).clip(low, high)
        if solver == "auto":
            st.minimize(fun, bounds, x0=x0, max_evals=max_evals, seed=seed, progress=False)
        else:  # told how far the optimum is, through its first radius
            f, box = rivals.on_unit_cube(fun, bounds), [(0, 1)] * len(low)
            options = {"initial_tr_radius": NEAR, "final_tr_radius": 1e-10}
            optimize.minimize(
                f, (x0 - low) / (high - low), method="COBYQA", bounds=box, options=options
            )

    return run if solver == "auto" else outside(run)


def start_trials(solver: str) -> Iterator[Trial]:
    for problem in (plan.bbob_problem(number, 30) for number in STARTED):
        method, label = _from(problem, solver), f"{solver} from good"
        yield from (Trial(label, method, problem.name, problem, 300, seed) for seed in plan.SEEDS)


def from_x0() -> str:
    def errors(solver: str) -> np.ndarray:
        trials = list(start_trials(solver))
        gaps = [
            r["value"] - t.problem.optimum
            for t, r in zip(trials, plan.records(trials), strict=True)
        ]
        return np.maximum(gaps, plan.TIE).reshape(len(STARTED), -1)

    ratios = errors("auto") / errors("cobyqa")
    each = np.exp(np.log(ratios).mean(1))
    worse = " ".join(f"f{n}" for n, ratio in zip(STARTED, each, strict=True) if ratio > 2)
    row = [f"{study.geometric_mean(ratios):.2f}", worse]
    return markdown(["Our error over COBYQA's", "Over twice on"], [row])


def botorch() -> str:
    rows, methods = [], {"auto": "auto", "botorch": rivals.botorch_log_ei}
    for problem in map(plan.bbob_problem, HANDFUL):
        runs = plan.records(
            Trial(*method, problem.name, problem, 200, plan.SEED) for method in methods.items()
        )
        errors = (f"{max(run['value'] - problem.optimum, plan.TIE):.3g}" for run in runs)
        rows.append([problem.name, *errors])
    return markdown(["Problem", "auto", "BoTorch"], rows)


PARTS = (from_x0, botorch)
