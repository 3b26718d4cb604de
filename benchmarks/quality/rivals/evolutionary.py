"""Evolution strategies and genetic algorithms."""

from typing import Any

import numpy as np

import saea_torch as st
from benchmarks.quality.task import Task


def cma_es(
    task: Task, budget: int, seed: int, with_surrogate: bool = False, on_ranks: bool = False
) -> dict[str, Any] | None:
    import cma

    if task.problem.noisy:
        return _cma_es_under_noise(task, budget, seed)
    rng = np.random.default_rng(seed)
    (cma.fmin_lq_surr2 if with_surrogate else cma.fmin2)(
        task.on_unit_cube(task.ranked if on_ranks else task.penalised()),
        lambda: rng.uniform(0.1, 0.9, task.problem.dim),
        0.2,
        {"bounds": [0, 1], "seed": seed + 1, "verbose": -9, "verb_log": 0},
        restarts=20,
    )
    return None


def _cma_es_under_noise(task: Task, budget: int, seed: int) -> dict[str, Any]:
    """Its answer is its mean, as its authors advise."""
    import cma

    bounds = task.problem.bounds
    start = np.random.default_rng(seed).uniform(*(0.8 * bounds.T))
    options = {"bounds": list(bounds.T), "seed": seed, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(start, 0.2 * np.ptp(bounds[0]), options)
    for _ in range(budget // strategy.popsize):
        points = strategy.ask()
        strategy.tell(points, list(map(task.problem, points)))
    return {"x": strategy.result.xfavorite}


def cat_cma(task: Task, budget: int, seed: int) -> None:
    """CatCMA with margin, from `cmaes`. The problems list choices, then steps, then the rest."""
    from cmaes import CatCMAwM

    labels, steps, ranges = [], [], []
    for variable in task.problem.variables:
        if isinstance(variable, st.Choice):
            labels.append(len(variable.labels))
        elif isinstance(variable, st.Values):
            steps.append(list(variable.values))
        elif step := variable.step:
            steps.append(np.arange(variable.low, variable.high + step / 2, step).tolist())
        else:
            ranges.append([variable.low, variable.high])
    optimizer = CatCMAwM(x_space=ranges or None, z_space=steps or None, c_space=labels, seed=seed)

    def value(solution: Any) -> float:
        parts = solution.c.argmax(1), solution.z, solution.x
        return task.ranked(np.concatenate([part for part in parts if part is not None]))

    while True:
        asked = [optimizer.ask() for _ in range(optimizer.population_size)]
        optimizer.tell([(solution, value(solution)) for solution in asked])


def pymoo(task: Task, budget: int, seed: int) -> None:
    """Its GA, or for several objectives its NSGA-II with a population that suits these budgets."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import ElementwiseProblem
    from pymoo.optimize import minimize

    problem, f = task.problem, task.on_unit_cube()

    class Wrapped(ElementwiseProblem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **_: Any) -> None:
            out["F"], out["G"] = f(x) if problem.n_constraints else (f(x), np.empty(0))

    counts = {"n_obj": problem.n_objectives, "n_ieq_constr": problem.n_constraints}
    method = NSGA2(20) if problem.n_objectives > 1 else GA()
    minimize(
        Wrapped(n_var=problem.dim, xl=0, xu=1, **counts), method, ("n_eval", budget), seed=seed
    )
