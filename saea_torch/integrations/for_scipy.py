"""A method for `scipy.optimize.minimize`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from saea_torch.driver.minimize import minimize
from saea_torch.results.result import Result

_UNUSED = ("jac", "hess", "hessp", "tol")


def scipy_method(
    fun: Callable[..., Any], x0: np.ndarray, args: tuple[Any, ...] = (), **options: Any
) -> Result:
    """Pass this as `method=` to `scipy.optimize.minimize`, with finite `bounds`.

    `options` takes the arguments of `minimize`. x0 is evaluated first. Derivatives are not used.
    """
    options = {name: value for name, value in options.items() if name not in _UNUSED}
    bounds = options.pop("bounds", None)
    if hasattr(bounds, "lb"):  # SciPy lets one pair serve all the variables
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub, x0)[:2])
    return minimize(lambda x: fun(x, *args), bounds, x0=x0, **options)
