"""A method for `scipy.optimize.minimize`."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from saea_torch import _checks
from saea_torch.engine.minimize import minimize
from saea_torch.engine.stopping import STOPPED_BY_CALLBACK
from saea_torch.formulation.cheap_constraints import repair
from saea_torch.formulation.problem import ProblemOptions
from saea_torch.results.result import Result

_UNUSED = {
    "jac": "derivatives",
    "hess": "derivatives",
    "hessp": "derivatives",
    "tol": "a tolerance",
}
_BUDGETS = ("max_evals", "maxfev", "maxfun", "maxiter")  # an iteration is one evaluation
_OF_THE_SPACE = {"integrality", "log_scale", "constraints", "named"}
_STATUS_OF_A_CALLBACK = 99  # as in SciPy


def scipy_method(
    fun: Callable[..., Any], x0: np.ndarray, args: tuple[Any, ...] = (), **options: Any
) -> Result:
    """Pass this as `method=` to `scipy.optimize.minimize`, with finite `bounds`.

    `options` takes `maxfev`, `maxiter`, `disp` and the arguments of `minimize`. x0 is evaluated
    first, or else the nearest point that the bounds and the constraints allow. The result's
    `status` is 0 after a success, 99 if the callback stopped the run, and 1 otherwise.

    An iteration is one evaluation, and one pair of bounds may serve all the variables. `tol` and
    derivatives are not used, and give a warning.
    """
    for name, what in _UNUSED.items():
        if options.pop(name, None) not in (None, False):
            message = f"saea_torch does not use {what} ({name}): it spends its whole budget."
            warnings.warn(message, OptimizeWarning, stacklevel=3)
    budgets = {name: options.pop(name, None) for name in _BUDGETS}
    if counts := [_checks.count(name, n) for name, n in budgets.items() if n not in (None, np.inf)]:
        options["max_evals"] = min(counts)
    if verbose := options.pop("disp", False):
        options.setdefault("progress", True)
    bounds = _for_each_variable(options.pop("bounds", None), len(x0))
    start = _nearest_allowed(x0, bounds, options)
    result = minimize(lambda x: fun(x, *args), bounds, x0=start, **options)
    result.update(status=0 if result.success else 1, nit=result.nfev)
    if result.message.startswith(STOPPED_BY_CALLBACK):
        result.status = _STATUS_OF_A_CALLBACK
    if verbose:
        print(result)
    return result


def _for_each_variable(bounds: Any, count: int) -> Any:
    """SciPy lets one pair serve all the variables."""
    if bounds is None:
        raise ValueError("saea_torch needs finite bounds. Write, for example, bounds=[(-5, 5)].")
    if hasattr(bounds, "lb"):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    bounds = bounds if isinstance(bounds, dict) else list(bounds)
    if len(bounds) not in (1, count):
        raise ValueError(f"bounds has {len(bounds)} pairs, but x0 has {count} variables.")
    return bounds if len(bounds) == count else list(bounds) * count


def _nearest_allowed(x0: np.ndarray, bounds: Any, options: dict[str, Any]) -> np.ndarray:
    stated = {name: options[name] for name in options.keys() & _OF_THE_SPACE}
    formulation = ProblemOptions(bounds=bounds, **stated).formulate()
    space, region = formulation.space, formulation.region
    if ((x0 < space.low) | (x0 > space.high)).any():
        warnings.warn("x0 is not within the bounds, and is moved.", OptimizeWarning, stacklevel=4)
    x = space.nearest(np.array([x0], dtype=float))[0]
    if region is None or region.contains(x):
        return x
    if (projected := repair.try_to_project(region, x)) is not None:
        return projected
    return repair.move_inside(region, x, repair.first_point(region)[None])
