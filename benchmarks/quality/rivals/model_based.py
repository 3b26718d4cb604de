"""Optimisers that fit a model of the function."""

import importlib
from collections.abc import Mapping
from typing import Any
from unittest import mock

import numpy as np
import torch
from scipy import spatial, special, stats

import saea_torch as st
from benchmarks.quality.task import Task


def optuna(sampler: str, task: Task, budget: int, seed: int, **settings: Any) -> None:
    import optuna

    problem, on_unit_cube = task.problem, task.on_unit_cube()

    def objectives(trial: optuna.Trial) -> Any:
        if problem.n_objectives == 1:
            return task.ranked(_suggested_point(trial, problem))
        found = on_unit_cube([trial.suggest_float(f"x{j}", 0, 1) for j in range(problem.dim)])
        values, constraints = found if problem.n_constraints else (found, [])
        for k, value in enumerate(constraints):
            trial.set_constraint(f"g{k}", float(value))
        return list(values)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    chosen = getattr(optuna.samplers, sampler)(seed=seed, **settings)
    study = optuna.create_study(directions=["minimize"] * problem.n_objectives, sampler=chosen)
    study.optimize(objectives, budget)


def _suggested_point(trial: Any, problem: st.problems.Problem) -> list[float]:
    """Optuna is told the conditions too, by suggesting only the variables that exist."""
    if problem.variables is None:
        return [
            trial.suggest_int(f"x{j}", int(low), int(high))
            if problem.integrality[j]
            else trial.suggest_float(f"x{j}", low, high)
            for j, (low, high) in enumerate(problem.bounds)
        ]
    variables, point, labels = problem.variables, [], {}
    if not isinstance(variables, Mapping):
        variables = {f"x{j}": variable for j, variable in enumerate(variables)}
    for name, own in variables.items():
        if not all(labels[key] in np.ravel(wanted) for key, wanted in dict(own.when or {}).items()):
            point.append(np.nan)
        elif isinstance(own, st.Choice):
            point.append(trial.suggest_categorical(name, range(len(own.labels))))
            labels[name] = own.labels[point[-1]]
        elif isinstance(own, st.Values):
            point.append(own.values[trial.suggest_int(name, 0, len(own.values) - 1)])
        else:
            point.append(trial.suggest_float(name, own.low, own.high, step=own.step, log=own.log))
    return point


def dycors(task: Task, budget: int, seed: int) -> None:
    """pySOT's, with quicker forms of the two SciPy functions that take most of its time."""
    from poap.controller import SerialController
    from pySOT import experimental_design, optimization_problems, strategy, surrogate

    np.random.seed(seed)
    bounds = task.problem.bounds
    free = np.flatnonzero(np.ptp(bounds, axis=1))  # pySOT refuses fixed variables

    def of_free(values: np.ndarray) -> Any:
        x = bounds[:, 0].copy()
        x[free] = values
        return task.problem(x)

    dim, shell = len(free), optimization_problems.Ackley(len(free))
    shell.lb, shell.ub, shell.eval = bounds[free, 0], bounds[free, 1], of_free
    controller = SerialController(of_free)
    controller.strategy = strategy.DYCORSStrategy(
        max_evals=budget,
        opt_prob=shell,
        exp_design=experimental_design.SymmetricLatinHypercube(dim, 2 * (dim + 1)),
        surrogate=surrogate.RBFInterpolant(dim, shell.lb, shell.ub),
        asynchronous=True,
    )
    with (
        mock.patch.object(spatial.distance, "cdist", _distances),
        mock.patch.object(stats.truncnorm, "rvs", _truncated_normal),
    ):
        controller.run()


def _distances(a: np.ndarray, b: np.ndarray, exact: Any = spatial.distance.cdist) -> np.ndarray:
    if min(len(a), len(b)) < 10 or a is b:
        return exact(a, b)
    a, b = a - a[0], b - a[0]  # the candidates are close together, so this keeps their digits
    left = np.column_stack([-2 * a, np.square(a).sum(1), np.ones(len(a))])
    squares = left @ np.column_stack([b, np.ones(len(b)), np.square(b).sum(1)]).T
    return np.sqrt(np.abs(squares, out=squares), out=squares)


def _truncated_normal(a: float, b: float, loc: float, scale: float, size: int) -> np.ndarray:
    return loc + scale * special.ndtri(np.random.uniform(special.ndtr(a), special.ndtr(b), size))


def turbo(task: Task, budget: int, seed: int) -> None:
    """TuRBO-1 as its authors wrote it, in batches of 50.

    Its licence is non-commercial, so no extra has it: `pip install uber-turbo` first.
    """
    from turbo import Turbo1

    np.random.seed(seed)
    torch.manual_seed(seed)
    design, settings = min(2 * task.problem.dim, 100), {"verbose": False, "n_training_steps": 30}
    Turbo1(task.penalised(), *task.problem.bounds.T, design, budget, 50, **settings).optimize()


def botorch(task: Task, budget: int, seed: int) -> None:
    """Log expected improvement, or for several objectives qLogNEHVI in batches of 10."""
    from botorch import acquisition, fit_gpytorch_mll, models, optim, sampling
    from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
    from botorch.utils.multi_objective import infer_reference_point, is_non_dominated
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    f, dim = task.on_unit_cube(), task.problem.dim
    new = torch.quasirandom.SobolEngine(dim, scramble=True, seed=seed).draw(2 * dim).double()
    x, values, cube = new[:0], [], torch.stack([0 * new[0], 0 * new[0] + 1])
    while len(values := values + [-np.ravel(f(point.numpy())) for point in new]) < budget:
        x, y = torch.cat([x, new]), torch.tensor(np.array(values))
        model = models.SingleTaskGP(x, y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if task.problem.n_objectives == 1:
            promise = acquisition.LogExpectedImprovement(model, best_f=y.max())
            new = optim.optimize_acqf(promise, cube, 1, 10, 512)[0]
        else:
            sampler = sampling.SobolQMCNormalSampler(torch.Size([32]))
            reference = infer_reference_point(y[is_non_dominated(y)])
            promise = qLogNoisyExpectedHypervolumeImprovement(
                model, reference, x, sampler, prune_baseline=True
            )
            new = optim.optimize_acqf(promise, cube, 10, 2, 64, {"maxiter": 30}, sequential=True)[0]


def ddmtolab(name: str, task: Task, budget: int, seed: int) -> None:
    """These model no constraints, so an infeasible point is put behind all that were seen."""
    from ddmtolab.Methods.mtop import MTOP

    problem, f, seen, theirs = task.problem, task.on_unit_cube(), [], MTOP()

    def one(unit: np.ndarray) -> np.ndarray:
        values, g = f(unit) if problem.n_constraints else (f(unit), 0)
        seen.append(values)
        violation = np.log1p(np.clip(g, 0, None).sum())
        return np.max(seen, 0) + violation * np.ptp(seen, axis=0) if violation else values

    def batch(x: np.ndarray) -> np.ndarray:
        if not running:  # add_task calls it to count the objectives
            return np.zeros((len(x), problem.n_objectives))
        return np.array([one(unit) for unit in x])

    running = False
    theirs.add_task(batch, problem.dim)
    running = True
    np.random.seed(seed)
    method = getattr(importlib.import_module(f"ddmtolab.Algorithms.STMO.{name}"), name)
    method(theirs, max_nfes=budget, save_data=False).optimize()
