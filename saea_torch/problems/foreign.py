"""BoTorch's, pymoo's and IOH's problems, as ours. They are recognised without importing those."""

from functools import partial
from typing import Any

import numpy as np

from saea_torch.formulation.variables.kinds import Choice, Integer, Real, Variable
from saea_torch.formulation.variables.space import Space
from saea_torch.problems.problem import Problem


def as_problem(thing: Any) -> Any:
    """Anything else is returned as it is."""
    if hasattr(thing, "evaluate_true") and hasattr(thing, "bounds"):
        return _from_botorch(thing)
    if hasattr(thing, "n_var") and hasattr(thing, "evaluate"):
        return _from_mixed_pymoo(thing) if getattr(thing, "vars", None) else _from_pymoo(thing)
    if hasattr(getattr(thing, "meta_data", None), "optimization_type"):
        return _from_ioh(thing)
    return thing


def _from_ioh(problem: Any) -> Problem:
    facts, bounds = problem.meta_data, np.column_stack([problem.bounds.lb, problem.bounds.ub])

    def function(x: np.ndarray) -> np.ndarray:
        points = x.reshape(-1, len(bounds)).astype(bounds.dtype).tolist()
        return np.reshape(list(map(problem, points)), x.shape[:-1])

    return Problem(
        f"{facts.name}-{facts.instance}",
        function,
        bounds.astype(float),
        integrality=np.full(len(bounds), bounds.dtype.kind == "i"),
        maximize=facts.optimization_type.name == "MAX",
    )


def _from_botorch(problem: Any) -> Problem:
    """BoTorch's constraints hold at >= 0, and `negate` turns a problem the other way up."""
    constraints = getattr(problem, "num_constraints", 0)
    objectives = getattr(problem, "num_objectives", 1)

    def function(x: np.ndarray, noise: bool = True) -> np.ndarray:
        points = problem.bounds.new_tensor(x).reshape(-1, problem.dim)
        slack = [-problem.evaluate_slack(points, noise=noise)] if constraints else []
        parts = [problem(points, noise=noise), *slack]
        return _joined([part.detach().cpu().numpy() for part in parts], x)

    bounds = problem.bounds.T.cpu().double().numpy()
    labelled = getattr(problem, "categorical_inds", ())
    whole = np.isin(np.arange(problem.dim), [*getattr(problem, "discrete_inds", ()), *labelled])
    variables: list[Variable] = [
        (Integer if w else Real)(*pair) for w, pair in zip(whole, bounds, strict=True)
    ]
    for j in labelled:
        if bounds[j, 0] == 0:  # otherwise a point would hold an index in place of its value
            variables[j] = Choice(range(int(bounds[j, 1]) + 1))
    noisy = any(np.any(getattr(problem, n, None)) for n in ("noise_std", "constraint_noise_std"))
    return Problem(
        type(problem).__name__,
        function,
        bounds,
        n_objectives=objectives,
        n_constraints=constraints,
        integrality=whole,
        maximize=bool(problem.negate) == getattr(problem, "_is_minimization_by_default", True),
        variables=variables if len(labelled) else None,
        noisy=objectives == 1 and noisy,
        true_function=partial(function, noise=False) if noisy else None,
    )


def _from_pymoo(problem: Any) -> Problem:
    kind = np.dtype(problem.vtype or float)
    if kind.kind not in "biuf":
        raise ValueError(f"pymoo's vtype={problem.vtype} is not supported. State `vars` instead.")
    if not problem.has_bounds() and kind.kind != "b":
        raise ValueError(f"The pymoo problem {problem.name()} needs bounds: xl and xu.")
    ends = problem.bounds() if problem.has_bounds() else ([0] * problem.n_var, [1] * problem.n_var)
    whole = kind.kind != "f"

    def function(x: np.ndarray) -> np.ndarray:
        points = x.reshape(-1, problem.n_var)
        points = points.round().astype(kind) if whole else points
        return _joined(problem.evaluate(points, return_values_of=["F", "G", "H"]), x)

    bounds, integrality = np.column_stack(ends).astype(float), np.full(problem.n_var, whole)
    return Problem(problem.name(), function, bounds, integrality=integrality, **_outputs(problem))


def _from_mixed_pymoo(problem: Any) -> Problem:
    variables = {name: _pymoo_variable(name, variable) for name, variable in problem.vars.items()}
    space = Space(variables)

    def function(x: np.ndarray) -> np.ndarray:
        values = (space.params(point).values() for point in x.reshape(-1, len(variables)))
        points = np.array([dict(zip(variables, point, strict=True)) for point in values])
        return _joined(problem.evaluate(points, return_values_of=["F", "G", "H"]), x)

    bounds = np.column_stack([space.low, space.high])
    return Problem(problem.name(), function, bounds, variables=variables, **_outputs(problem))


def _pymoo_variable(name: str, variable: Any) -> Variable:
    if variable.vtype is bool:
        return Choice([False, True])
    if hasattr(variable, "options"):
        return Choice(variable.options)
    if variable.vtype not in (int, float):
        raise ValueError(f"pymoo's {type(variable).__name__} is not supported, as {name} is.")
    return (Integer if variable.vtype is int else Real)(*variable.bounds)


def _outputs(problem: Any) -> dict[str, Any]:
    constraints = problem.n_ieq_constr + problem.n_eq_constr
    return {
        "n_objectives": problem.n_obj,
        "n_constraints": constraints,
        "n_equalities": problem.n_eq_constr,
    }


def _joined(parts: Any, x: np.ndarray) -> np.ndarray:
    y = np.column_stack(parts).reshape(*x.shape[:-1], -1)
    return y[..., 0] if y.shape[-1] == 1 else y
