"""Local solvers. Without an x0 they restart from random points."""

from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import optimize

from benchmarks.quality.task import Task

NEAR = 0.02  # of each range: how far a good x0 is from the minimum


def powell(method: str, task: Task, budget: int, seed: int) -> None:
    """COBYQA or COBYLA. With an x0, the first radius tells COBYQA how far the minimum is."""
    problem, f, rng = task.problem, task.on_unit_cube(), np.random.default_rng(seed)
    solve = partial(optimize.minimize, method=method, bounds=[(0, 1)] * problem.dim)
    if task.x0 is not None:
        start = (task.x0 - problem.bounds[:, 0]) / np.ptp(problem.bounds, axis=1)
        solve(f, start, options={"initial_tr_radius": NEAR, "final_tr_radius": 1e-10})
        return

    objective = f
    if problem.n_constraints:
        counts = [problem.n_constraints - problem.n_equalities, problem.n_equalities]
        rows = optimize.NonlinearConstraint(lambda u: f(u)[1], np.repeat([-np.inf, 0], counts), 0)
        solve, objective = partial(solve, constraints=[rows]), lambda u: f(u)[0]
    options = {"initial_tr_radius" if method == "COBYQA" else "rhobeg": 0.2}
    options["maxiter"] = 100 * budget
    while True:
        solve(objective, rng.uniform(0.1, 0.9, problem.dim), options=options)


def slsqp(task: Task, budget: int, seed: int) -> None:
    """With forward differences, from near the middle. A failure looks worse than all so far."""
    if task.formula:
        return _slsqp_on_a_formula(task, budget, seed)
    f, dim, equalities = task.on_unit_cube(), task.problem.dim, task.problem.n_equalities
    rng, seen = np.random.default_rng(seed), list[np.ndarray]()

    @lru_cache(maxsize=4 * dim)  # the value and the constraints share their differences
    def at(unit: bytes) -> np.ndarray:
        y = np.hstack(found if isinstance(found := f(np.frombuffer(unit)), tuple) else [found])
        if not np.isfinite(y).all():
            return 2 * np.abs(seen).max(0) + 1 if seen else np.ones_like(y)
        seen.append(y)
        return y / (np.abs(seen[0]) + 1e-12) ** (np.arange(len(y)) == 0)

    split = 1 + task.problem.n_constraints - equalities
    below = {"type": "ineq", "fun": lambda u: -at(u.tobytes())[1:split] - 1e-7}
    equal = {"type": "eq", "fun": lambda u: at(u.tobytes())[split:]}
    constraints = [below] * (split > 1) + [equal] * (equalities > 0)
    while True:
        start = rng.uniform(0.3, 0.7, dim)
        _slsqp(lambda u: at(u.tobytes())[0], start, [(0, 1)] * dim, constraints, budget)


def _slsqp(objective: Any, start: np.ndarray, bounds: Any, constraints: Any, budget: int) -> None:
    options = {"maxiter": budget, "ftol": 1e-12, "eps": 1e-6}
    optimize.minimize(
        objective, start, method="SLSQP", bounds=bounds, constraints=constraints, options=options
    )


def _slsqp_on_a_formula(task: Task, budget: int, seed: int) -> None:
    """The formula's one maximum becomes a level, with a constraint for each of its entries."""
    text, dim, rng = task.formula.formula, task.problem.dim, np.random.default_rng(seed)
    peak, outputs = _under_the_maximum(text), dict[bytes, np.ndarray]()

    def computed(text: str, z: np.ndarray) -> np.ndarray:
        x = z[:dim].clip(0, 1)
        if x.tobytes() not in outputs:
            outputs[x.tobytes()] = task.arrays(x)["y"]
        return task.formula.computed(text, z[:dim], outputs[x.tobytes()], level=z[-1])

    objective, bounds, rows = partial(computed, text), [(0, 1)] * dim, []
    if peak:
        objective = partial(computed, text.replace(f"max{peak}", "level"))
        bounds.append((None, None))
        rows.append({"type": "ineq", "fun": lambda z: z[-1] - computed(peak, z)})
    while True:
        x = rng.uniform(0.3, 0.7, dim)
        _slsqp(
            objective, np.append(x, computed(peak, x).max()) if peak else x, bounds, rows, budget
        )


def _under_the_maximum(text: str) -> str:
    """What `max` is taken of, in its brackets."""
    if "max(" not in text:
        return ""
    rest = text[text.index("max(") + 3 :]
    depths = np.cumsum([(letter == "(") - (letter == ")") for letter in rest])
    return rest[: int(np.argmax(depths == 0)) + 1]


def dfo_ls(task: Task, budget: int, seed: int, restarts: bool = False) -> None:
    """On the residuals. `restarts` are its own, from the x0."""
    import dfols

    np.random.seed(seed)
    problem, solve = task.problem, partial(dfols.solve, maxfun=budget, do_logging=False)
    if task.x0 is not None:
        options = {
            "scaling_within_bounds": True,
            "user_params": {"restarts.use_restarts": restarts},
        }
        solve(problem, task.x0, bounds=tuple(problem.bounds.T), **options)
        return
    f, rng = task.on_unit_cube(lambda x: task.arrays(x)["y"]), np.random.default_rng(seed)
    cube = np.zeros(problem.dim), np.ones(problem.dim)
    while True:
        solve(f, rng.uniform(0.3, 0.7, problem.dim), bounds=cube)


def py_bobyqa(task: Task, budget: int, seed: int) -> dict[str, Any]:
    """In its mode for noise, on 2d + 1 points; a full quadratic would take the whole budget."""
    import pybobyqa

    np.random.seed(seed)
    problem = task.problem
    start = np.random.default_rng(seed).uniform(*(0.8 * problem.bounds.T))
    options = {"objfun_has_noise": True, "scaling_within_bounds": True, "npt": 2 * problem.dim + 1}
    options |= {"bounds": tuple(problem.bounds.T), "maxfun": budget, "do_logging": False}
    return {"x": pybobyqa.solve(problem, start, **options).x}
