"""Other optimisers, each as rival(fun, bounds, max_evals, seed), with its documented settings.

They search the unit cube, and restart from a random point until the study stops them.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any
from unittest import mock

import numpy as np
from scipy import optimize, spatial, special, stats

Function = Callable[[np.ndarray], Any]


def on_unit_cube(fun: Function, bounds: np.ndarray, integer: Any = None) -> Function:
    """Asking for the value and then the constraints of a point costs one evaluation."""

    @lru_cache(maxsize=None if integer is None else 1)
    def at(unit: bytes) -> Any:
        x = bounds[:, 0] + np.frombuffer(unit).clip(0, 1) * np.ptp(bounds, axis=1)
        return fun(x if integer is None else np.where(integer, np.rint(x), x))

    return lambda unit: at(np.asarray(unit, dtype=float).tobytes())


def scipy_with_restarts(
    method: str, constrained: bool = False, integer: Any = None, lowest: Any = -np.inf
) -> Any:
    """`lowest` is each constraint's lower end: 0 for an equality."""

    def rival(fun: Function, bounds: np.ndarray, max_evals: int, seed: int) -> None:
        f, rng = on_unit_cube(fun, bounds, integer), np.random.default_rng(seed)
        first_step = {"initial_tr_radius" if method == "COBYQA" else "rhobeg": 0.2}
        while True:
            optimize.minimize(
                (lambda u: f(u)[0]) if constrained else f,
                rng.uniform(0.1, 0.9, len(bounds)),
                method=method,
                bounds=[(0, 1)] * len(bounds),
                constraints=[optimize.NonlinearConstraint(lambda u: f(u)[1], lowest, 0)]
                * constrained,
                options=first_step | {"maxiter": 100 * max_evals},
            )

    return rival


def slsqp(
    fun: Function, bounds: np.ndarray, max_evals: int, seed: int, equalities: int = 0
) -> None:
    """With forward differences, from near the middle. A failure looks worse than all so far."""
    f, rng, seen = on_unit_cube(fun, bounds), np.random.default_rng(seed), list[np.ndarray]()

    @lru_cache(maxsize=4 * len(bounds))  # the value and the limits share their differences
    def at(unit: bytes) -> np.ndarray:
        y = np.hstack(found if isinstance(found := f(np.frombuffer(unit)), tuple) else [found])
        if not np.isfinite(y).all():
            return 2 * np.abs(seen).max(0) + 1 if seen else np.ones_like(y)
        seen.append(y)
        return y / (np.abs(seen[0]) + 1e-12) ** (np.arange(len(y)) == 0)

    while True:
        start = rng.uniform(0.3, 0.7, len(bounds))
        split = len(at(start.tobytes())) - equalities
        below = {"type": "ineq", "fun": lambda u, k=split: -at(u.tobytes())[1:k] - 1e-7}
        equal = {"type": "eq", "fun": lambda u, k=split: at(u.tobytes())[k:]}
        optimize.minimize(
            lambda u: at(u.tobytes())[0],
            start,
            method="SLSQP",
            bounds=[(0, 1)] * len(bounds),
            constraints=[below] * (split > 1) + [equal] * (equalities > 0),
            options={"maxiter": max_evals, "ftol": 1e-12, "eps": 1e-6},
        )


def dfo_ls(residuals: Function, bounds: np.ndarray, max_evals: int, seed: int) -> None:
    """From near the middle, on a function that gives residuals."""
    import dfols

    np.random.seed(seed)
    f, rng, dim = on_unit_cube(residuals, bounds), np.random.default_rng(seed), len(bounds)
    while True:
        start, cube = rng.uniform(0.3, 0.7, dim), (np.zeros(dim), np.ones(dim))
        dfols.solve(f, start, bounds=cube, maxfun=max_evals, do_logging=False)


def cma_es(with_surrogate: bool) -> Any:
    def rival(fun: Function, bounds: np.ndarray, max_evals: int, seed: int) -> None:
        import cma

        rng = np.random.default_rng(seed)
        (cma.fmin_lq_surr2 if with_surrogate else cma.fmin2)(
            on_unit_cube(fun, bounds),
            lambda: rng.uniform(0.1, 0.9, len(bounds)),
            0.2,
            {"bounds": [0, 1], "seed": seed + 1, "verbose": -9, "verb_log": 0},
            restarts=20,
        )

    return rival


def dycors(fun: Function, bounds: np.ndarray, max_evals: int, seed: int) -> None:
    from poap.controller import SerialController
    from pySOT import experimental_design, optimization_problems, strategy, surrogate

    np.random.seed(seed)
    free = np.flatnonzero(np.ptp(bounds, axis=1))  # pySOT refuses fixed variables

    def of_free(values: np.ndarray) -> Any:
        x = bounds[:, 0].copy()
        x[free] = values
        return fun(x)

    dim, problem = len(free), optimization_problems.Ackley(len(free))  # a shell for ours
    problem.lb, problem.ub, problem.eval = bounds[free, 0], bounds[free, 1], of_free
    controller = SerialController(of_free)
    controller.strategy = strategy.DYCORSStrategy(
        max_evals=max_evals,
        opt_prob=problem,
        exp_design=experimental_design.SymmetricLatinHypercube(dim, 2 * (dim + 1)),
        surrogate=surrogate.RBFInterpolant(dim, problem.lb, problem.ub),
        asynchronous=True,
    )
    controller.run()


def quick_dycors(fun: Function, bounds: np.ndarray, max_evals: int, seed: int) -> None:
    """The same run, with quicker forms of the two SciPy functions that take most of its time."""
    with (
        mock.patch.object(spatial.distance, "cdist", _distances),
        mock.patch.object(stats.truncnorm, "rvs", _truncated_normal),
    ):
        dycors(fun, bounds, max_evals, seed)


def _distances(a: np.ndarray, b: np.ndarray, exact: Any = spatial.distance.cdist) -> np.ndarray:
    if min(len(a), len(b)) < 10 or a is b:
        return exact(a, b)
    a, b = a - a[0], b - a[0]  # the candidates are close together, so this keeps their digits
    left = np.column_stack([-2 * a, np.square(a).sum(1), np.ones(len(a))])
    squares = left @ np.column_stack([b, np.ones(len(b)), np.square(b).sum(1)]).T
    return np.sqrt(np.abs(squares, out=squares), out=squares)


def _truncated_normal(a: float, b: float, loc: float, scale: float, size: int) -> np.ndarray:
    return loc + scale * special.ndtri(np.random.uniform(special.ndtr(a), special.ndtr(b), size))


def botorch_log_ei(fun: Function, bounds: np.ndarray, max_evals: int, seed: int) -> None:
    import torch
    from botorch import acquisition, fit_gpytorch_mll, models, optim
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    f, dim = on_unit_cube(fun, bounds), len(bounds)
    x = torch.quasirandom.SobolEngine(dim, scramble=True, seed=seed).draw(2 * dim).double()
    y, cube = [-f(point.numpy()) for point in x], torch.stack([0 * x[0], 0 * x[0] + 1])
    for _ in range(max_evals - len(y)):
        known = x.new_tensor(y).nan_to_num(np.nanmin(y))  # a failure counts as the worst value
        model = models.SingleTaskGP(x, known.unsqueeze(1))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        promise = acquisition.LogExpectedImprovement(model, best_f=known.max())
        x = torch.cat([x, optim.optimize_acqf(promise, cube, 1, 10, 512)[0]])
        y.append(-f(x[-1].numpy()))


def pymoo_ga(constraints: int, integer: Any) -> Any:
    def rival(fun: Function, bounds: np.ndarray, max_evals: int, seed: int) -> None:
        from pymoo.algorithms.soo.nonconvex.ga import GA
        from pymoo.core.problem import ElementwiseProblem
        from pymoo.optimize import minimize

        f = on_unit_cube(fun, bounds, integer)

        class Wrapped(ElementwiseProblem):
            def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **_: Any) -> None:
                out["F"], out["G"] = f(x)

        problem = Wrapped(n_var=len(bounds), n_ieq_constr=constraints, xl=0, xu=1)
        minimize(problem, GA(), ("n_eval", max_evals), seed=seed)

    return rival


def optuna_with(sampler: str, integer: np.ndarray) -> Any:
    """Optuna's TPE, or its CMA-ES with margin, which is made for integers."""

    def rival(fun: Function, bounds: np.ndarray, max_evals: int, seed: int) -> None:
        import optuna

        def objective(trial: optuna.Trial) -> float:
            x = [
                trial.suggest_int(f"x{j}", int(low), int(high))
                if integer[j]
                else trial.suggest_float(f"x{j}", low, high)
                for j, (low, high) in enumerate(bounds)
            ]
            return fun(np.array(x, dtype=float))

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        if sampler == "tpe":
            chosen = optuna.samplers.TPESampler(seed=seed)
        else:
            chosen = optuna.samplers.CmaEsSampler(seed=seed, with_margin=True)
        optuna.create_study(sampler=chosen).optimize(objective, n_trials=max_evals)

    return rival


def turbo(fun: Function, bounds: np.ndarray, max_evals: int, seed: int) -> None:
    """TuRBO-1 as its authors wrote it, in batches of 50. `pip install uber-turbo` first."""
    import torch
    from turbo import Turbo1

    np.random.seed(seed)
    torch.manual_seed(seed)
    start = min(2 * len(bounds), 100)
    Turbo1(fun, *bounds.T, start, max_evals, 50, verbose=False, n_training_steps=30).optimize()


def on_ranks(rival: Any) -> Any:
    """For a rival without constraints: every infeasible point is worse than any feasible one."""

    def run(fun: Function, *arguments: Any) -> None:
        def merit(x: np.ndarray) -> float:
            value, g = fun(x)
            violation = np.clip(g, 0, None).sum()
            return 1e3 + np.log1p(violation) if violation > 0 else np.arcsinh(value)

        rival(merit, *arguments)

    return run
