"""BoTorch's and pymoo's problems, as ours. They are recognised without importing either."""

from typing import Any

import numpy as np

from saea_torch.problems.problem import Problem


def as_problem(thing: Any) -> Any:
    """Anything else is returned as it is."""
    if hasattr(thing, "evaluate_true") and hasattr(thing, "bounds"):
        return _from_botorch(thing)
    if hasattr(thing, "n_var") and hasattr(thing, "evaluate"):
        return _from_pymoo(thing)
    return thing


def _from_botorch(problem: Any) -> Problem:
    """BoTorch's constraints hold at >= 0, and a negated problem is meant to be maximised."""
    constraints = getattr(problem, "num_constraints", 0)

    def function(x: np.ndarray) -> np.ndarray:
        points = problem.bounds.new_tensor(x).reshape(-1, problem.dim)
        parts = [problem(points), *([-problem.evaluate_slack(points)] if constraints else [])]
        return _joined([part.detach().cpu().numpy() for part in parts], x)

    whole = [*getattr(problem, "discrete_inds", ()), *getattr(problem, "categorical_inds", ())]
    return Problem(
        type(problem).__name__,
        function,
        problem.bounds.T.cpu().double().numpy(),
        n_objectives=getattr(problem, "num_objectives", 1),
        n_constraints=constraints,
        integrality=np.isin(np.arange(problem.dim), whole),
        maximize=not getattr(problem, "is_minimization_problem", not problem.negate),
    )


def _from_pymoo(problem: Any) -> Problem:
    if problem.n_eq_constr or getattr(problem, "vars", None):
        raise ValueError("pymoo problems with equality constraints or `vars` are not supported.")

    def function(x: np.ndarray) -> np.ndarray:
        points = x.reshape(-1, problem.n_var)
        return _joined(problem.evaluate(points, return_values_of=["F", "G"]), x)

    return Problem(
        problem.name(),
        function,
        np.column_stack(problem.bounds()).astype(float),
        n_objectives=problem.n_obj,
        n_constraints=problem.n_ieq_constr,
        integrality=np.full(problem.n_var, problem.vtype in (int, bool)),
    )


def _joined(parts: Any, x: np.ndarray) -> np.ndarray:
    y = np.column_stack(parts).reshape(*x.shape[:-1], -1)
    return y[..., 0] if y.shape[-1] == 1 else y
