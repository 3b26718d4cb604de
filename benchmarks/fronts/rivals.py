"""Other optimisers of several objectives. Each takes the problem, and gives a rival for it."""

from collections.abc import Callable
from typing import Any

import numpy as np

import saea_torch as st
from benchmarks.common.rivals import on_unit_cube
from saea_torch.problems import Problem


def _outputs(fun: Any, bounds: np.ndarray, problem: Problem) -> Callable[[np.ndarray], Any]:
    """(objectives, constraints) of a point of the unit cube."""
    f = on_unit_cube(fun, bounds)
    return f if problem.n_constraints else lambda unit: (f(unit), np.empty(0))


def nsga2(problem: Problem) -> Any:
    def rival(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> None:
        from pymoo.algorithms.moo.nsga2 import NSGA2
        from pymoo.core.problem import ElementwiseProblem
        from pymoo.optimize import minimize

        f = _outputs(fun, bounds, problem)

        class Wrapped(ElementwiseProblem):
            def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **_: Any) -> None:
                out["F"], out["G"] = f(x)

        counts = {"n_obj": problem.n_objectives, "n_ieq_constr": problem.n_constraints}
        minimize(
            Wrapped(n_var=len(bounds), xl=0, xu=1, **counts),
            NSGA2(20),
            ("n_eval", max_evals),
            seed=seed,
        )

    return rival


def tpe(problem: Problem) -> Any:
    def rival(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> None:
        import optuna

        f = _outputs(fun, bounds, problem)

        def objective(trial: optuna.Trial) -> list[float]:
            values, g = f([trial.suggest_float(f"x{j}", 0, 1) for j in range(len(bounds))])
            for k, value in enumerate(g):
                trial.set_constraint(f"g{k}", float(value))
            return list(values)

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        directions, sampler = (
            ["minimize"] * problem.n_objectives,
            optuna.samplers.TPESampler(seed=seed),
        )
        optuna.create_study(directions=directions, sampler=sampler).optimize(objective, max_evals)

    return rival


def from_ddmtolab(name: str) -> Callable[[Problem], Any]:
    """These model no constraints, so an infeasible point is put behind all that were seen."""

    def for_problem(problem: Problem) -> Any:
        def rival(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> None:
            import importlib

            from ddmtolab.Methods.mtop import MTOP

            f, seen, task = _outputs(fun, bounds, problem), [], MTOP()

            def one(unit: np.ndarray) -> np.ndarray:
                values, g = f(unit)
                seen.append(values)
                violation = np.log1p(np.clip(g, 0, None).sum())
                return np.max(seen, 0) + violation * np.ptp(seen, axis=0) if violation else values

            def batch(x: np.ndarray) -> np.ndarray:
                if not running:  # add_task calls it to count the objectives
                    return np.zeros((len(x), problem.n_objectives))
                return np.array([one(unit) for unit in x])

            running = False
            task.add_task(batch, len(bounds))
            running = True
            np.random.seed(seed)
            method = getattr(importlib.import_module(f"ddmtolab.Algorithms.STMO.{name}"), name)
            method(task, max_nfes=max_evals, save_data=False).optimize()

        return rival

    return for_problem


def gs_moma(problem: Problem) -> Any:
    """With the small population that suits these budgets."""
    return st.algorithms.GSMOMA(population=10, warm_up=2)


def q_log_nehvi(problem: Problem) -> Any:
    """BoTorch's, in batches of 10, without constraints."""

    def rival(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> None:
        import torch
        from botorch import fit_gpytorch_mll, models, optim, sampling
        from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
        from botorch.utils.multi_objective import infer_reference_point, is_non_dominated
        from gpytorch.mlls import ExactMarginalLogLikelihood

        torch.manual_seed(seed)
        f, dim = on_unit_cube(fun, bounds), len(bounds)
        new = torch.quasirandom.SobolEngine(dim, scramble=True, seed=seed).draw(2 * dim).double()
        x, values, cube = new[:0], [], torch.stack([0 * new[0], 0 * new[0] + 1])
        while True:
            values += [-f(point.numpy()) for point in new]
            x, y = torch.cat([x, new]), torch.tensor(np.array(values))
            model = models.SingleTaskGP(x, y)
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            sampler = sampling.SobolQMCNormalSampler(torch.Size([32]))
            reference = infer_reference_point(y[is_non_dominated(y)])
            promise = qLogNoisyExpectedHypervolumeImprovement(
                model, reference, x, sampler, prune_baseline=True
            )
            new = optim.optimize_acqf(promise, cube, 10, 2, 64, {"maxiter": 30}, sequential=True)[0]

    return rival
