"""Which runs the study of formulas makes."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import saea_torch as st
from benchmarks.common import study
from benchmarks.common.provenance import outside
from benchmarks.formulas import problems, rivals
from benchmarks.formulas.problems import Simulation
from saea_torch.problems import Problem
from saea_torch.study.trials import Record, Trial

RESULTS = Path(__file__).with_name("results.jsonl")
SEEDS = range(700, 705)  # it was tuned on seeds below 100
EARLY, LONGER, BUDGET = 200, 400, 1000
FORMULA, VALUE, PLAIN, SLSQP = "formula", "value alone", "plain process", "SLSQP"


def with_the_formula(simulation: Simulation, budget: int, seed: int, **options: Any) -> np.ndarray:
    return st.minimize(
        lambda p: {"y": simulation.figures(p["x"])},
        {"x": st.Real(0, 1, size=simulation.dim)},
        named=True,
        formulas={"f": simulation.formula},
        outputs={"f": "minimize"},
        **{"max_evals": budget, "seed": seed, "progress": False, "device": "cpu"} | options,
    ).history.y


def on_the_value(simulation: Simulation, budget: int, seed: int) -> np.ndarray:
    code = compile(simulation.formula, "formula", "eval")

    def value(x: np.ndarray) -> float:
        return float(eval(code, {**vars(np), "x": x, "y": simulation.figures(x)}))

    options: dict[str, Any] = {"max_evals": budget, "seed": seed, "progress": False}
    return st.minimize(value, [(0, 1)] * simulation.dim, device="cpu", **options).history.y


METHODS = {
    FORMULA: (with_the_formula, [LONGER]),
    VALUE: (on_the_value, [LONGER, BUDGET]),
    PLAIN: (rivals.plain, [EARLY]),
    SLSQP: (rivals.slsqp, [BUDGET]),
}


def _solved(solve: Any, name: str, _: Any, __: Any, budget: int, seed: int) -> np.ndarray:
    return solve(problems.part("test")[name], budget, seed)


def _method(label: str, name: str) -> Any:
    solved = partial(_solved, METHODS[label][0], name)

    def run(*arguments: Any) -> np.ndarray:
        return solved(*arguments)

    return run if label in (FORMULA, VALUE) else outside(run)


def _every_ten(trial: Trial, _: Any, values: np.ndarray) -> Record:
    return {"best": [float(f"{v:.6g}") for v in np.fmin.accumulate(values)[9::10]]}


def records(*labels: str) -> list[Record]:
    wanted = [
        Trial(label, _method(label, name), name, Problem(name, np.sum, np.array([[0, 1]])), *own)
        for label in labels
        for name in problems.part("test")
        for own in ((budget, seed) for budget in METHODS[label][1] for seed in SEEDS)
    ]
    return study.records(wanted, RESULTS, _every_ten)
