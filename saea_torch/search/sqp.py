"""Minimising one quadratic subject to others, by SciPy's SLSQP on the host."""

import numpy as np
from scipy.optimize import Bounds, minimize

from saea_torch.surrogates.taylor import Taylors

_VIOLATION_COST = 1e3
_CLEARANCE = 1e-9  # of a constraint's change over the box, against rounding


def constrained_step(
    models: Taylors, low: np.ndarray, high: np.ndarray, start: np.ndarray, margin: float
) -> np.ndarray:
    """The minimum of the first model in a box, with the others below -margin · their error.

    Where that cannot be had, the largest violation is minimised instead.
    """
    size = max(np.abs(low).max(), np.abs(high).max(), 1e-300)
    slopes = np.abs(models.gradient) + np.abs(models.jacobian(high) - models.jacobian(low)) / 4
    scales = size * np.linalg.norm(slopes, axis=1) + 1e-12 * np.abs(models.constant) + 1e-300
    shifts = np.minimum(margin * models.errors / scales, 0.1) + _CLEARANCE
    shifts[0] = -models.constant[0] / scales[0]
    slack = np.append(_VIOLATION_COST, -np.ones(len(scales) - 1))

    # The last unknown is the violation that is allowed, at a price.
    def values(u: np.ndarray) -> np.ndarray:
        return models.values(size * u[:-1]) / scales + shifts + slack * u[-1]

    def jacobian(u: np.ndarray) -> np.ndarray:
        return np.column_stack([size * models.jacobian(size * u[:-1]) / scales[:, None], slack])

    first = np.append(start.clip(low, high) / size, 0)
    first[-1] = values(first)[1:].max(initial=0)
    found = minimize(
        lambda u: values(u)[0],
        first,
        method="SLSQP",
        jac=lambda u: np.ascontiguousarray(jacobian(u)[0]),
        bounds=Bounds(np.append(low / size, 0), np.append(high / size, np.inf)),
        constraints={
            "type": "ineq",
            "fun": lambda u: -values(u)[1:],
            "jac": lambda u: -jacobian(u)[1:],
        },
        options={"maxiter": 40, "ftol": 1e-9},
    )
    return np.nan_to_num(size * found.x[:-1]).clip(low, high)
