"""Which runs the study of calibration makes. Every method gets the same random start."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import saea_torch as st
from benchmarks.calibration import problems
from benchmarks.common import study
from benchmarks.common.provenance import outside
from saea_torch.problems import Problem
from saea_torch.study.trials import Record, Trial

RESULTS = Path(__file__).with_name("results.jsonl")
INSTANCE, SEEDS, BUDGET = 1, range(200, 205), 500  # the default was tuned on instance 0


def start(bounds: np.ndarray, seed: int) -> np.ndarray:
    return bounds[:, 0] + np.ptp(bounds, axis=1) * np.random.default_rng(seed).uniform(
        0.1, 0.9, len(bounds)
    )


def ours(problem: Problem) -> Any:
    def run(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> None:
        options = {"n_residuals": problem.n_residuals, "max_evals": max_evals, "seed": seed}
        st.minimize(fun, bounds, x0=start(bounds, seed), device="cpu", progress=False, **options)

    return run


def dfo_ls(restarts: bool) -> Any:
    @outside
    def rival(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> None:
        import dfols

        np.random.seed(seed)
        dfols.solve(
            fun,
            start(bounds, seed),
            bounds=tuple(bounds.T),
            maxfun=max_evals,
            scaling_within_bounds=True,
            user_params={"restarts.use_restarts": restarts},
            do_logging=False,
        )

    return rival


def trials(*labels: str, instance: int = INSTANCE) -> Iterator[Trial]:
    for name, build in problems.PROBLEMS.items():
        problem = study.portable(problems.get, name, instance)
        methods = {
            "auto": ours(problem),
            "dfo-ls": dfo_ls(False),
            "dfo-ls with restarts": dfo_ls(True),
        }
        for label in labels:
            if "restarts" not in label or build in problems.SEVERAL_BASINS:
                yield from (Trial(label, methods[label], name, problem, BUDGET, s) for s in SEEDS)


def trace(trial: Trial, y: np.ndarray, _: Any) -> Record:
    """The best value, at each evaluation that lowered it in its first seven digits."""
    best = np.array([float(f"{value:.7g}") for value in np.minimum.accumulate(y[:, 0]).clip(1e-14)])
    steps = np.flatnonzero(np.diff(best, prepend=np.inf))
    return {"value": best[-1], "evaluations": (steps + 1).tolist(), "values": best[steps].tolist()}
