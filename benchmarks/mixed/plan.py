"""Which runs the study of mixed variables and equalities makes, and its rivals."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import saea_torch as st
from benchmarks.common import rivals, study
from benchmarks.common.provenance import outside
from benchmarks.mixed import problems
from saea_torch.formulation.space import Space
from saea_torch.problems import Problem
from saea_torch.study.trials import Trial

RESULTS = Path(__file__).with_name("results.jsonl")
INSTANCE, SEEDS, BUDGET = 1, range(200, 205), 500  # the default was tuned on instance 0
WITH_EQUALITIES = (3, 5, 13, 14, 15, 17, 20, 21, 22, 23)  # all that pymoo states as such


def tpe(problem: Problem) -> Any:
    @outside
    def rival(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> None:
        import optuna

        def suggested(trial: optuna.Trial, name: str, variable: Any) -> float:
            if isinstance(variable, st.Choice):
                return trial.suggest_categorical(name, range(len(variable.labels)))
            if isinstance(variable, st.Values):
                return variable.values[trial.suggest_int(name, 0, len(variable.values) - 1)]
            return trial.suggest_float(name, variable.low, variable.high, step=variable.step)

        def objective(trial: optuna.Trial) -> float:
            return fun([suggested(trial, f"x{j}", v) for j, v in enumerate(problem.variables)])

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed)).optimize(
            objective, max_evals
        )

    return rivals.on_ranks(rival) if problem.n_constraints else rival


def cat_cma(problem: Problem) -> Any:
    """CatCMA with margin, from `cmaes`. The problems list choices, then steps, then the rest."""

    @outside
    def rival(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> None:
        from cmaes import CatCMAwM

        space = Space(problem.variables)
        stepped = np.flatnonzero(space.discrete & ~space.categorical)
        optimizer = CatCMAwM(
            x_space=bounds[~space.discrete].tolist() or None,
            z_space=[Space([space.variables[j]]).every_point(999)[:, 0].tolist() for j in stepped]
            or None,
            c_space=space.levels[space.categorical].astype(int).tolist(),
            seed=seed,
        )
        while True:
            asked = [optimizer.ask() for _ in range(optimizer.population_size)]
            parts = ([s.c.argmax(1), *(p for p in (s.z, s.x) if p is not None)] for s in asked)
            optimizer.tell([(s, fun(np.concatenate(p))) for s, p in zip(asked, parts, strict=True)])

    return rivals.on_ranks(rival) if problem.n_constraints else rival


METHODS = {
    "auto": lambda problem: "auto",
    "tpe": tpe,
    "catcma": cat_cma,
}


def trials(*labels: str) -> Iterator[Trial]:
    for name in problems.PROBLEMS:
        problem = study.portable(problems.get, name, INSTANCE)
        for label in labels:
            yield from (
                Trial(label, METHODS[label](problem), name, problem, BUDGET, s) for s in SEEDS
            )


@cache
def cec_2006(number: int) -> Problem:
    from pymoo.problems import get_problem

    theirs = get_problem(f"g{number}")
    return Problem(
        f"g{number:02}",
        lambda x: np.concatenate(theirs.evaluate(x, return_values_of=["F", "G", "H"])),
        np.column_stack(theirs.bounds()),
        float(theirs.pareto_front()[0, 0]),
        n_constraints=theirs.n_ieq_constr + theirs.n_eq_constr,
        n_equalities=theirs.n_eq_constr,
    )


def equality_trials(*labels: str) -> Iterator[Trial]:
    for problem in (study.portable(cec_2006, number) for number in WITH_EQUALITIES):
        lowest = np.where(np.arange(problem.n_constraints)[::-1] < problem.n_equalities, 0, -np.inf)
        methods = {
            "auto": "auto",
            "cobyqa": rivals.scipy_with_restarts("COBYQA", True, None, lowest),
        }
        for label in labels:
            yield from (
                Trial(label, methods[label], problem.name, problem, 1000, s) for s in SEEDS[:3]
            )
