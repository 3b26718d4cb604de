"""A convex quadratic in a ball and a box, under linear constraints that can be broken at a price.

    minimise  c·s + s·H·s / 2 + price · Σ max(A s + b, 0)   with   low <= s <= high,  ‖s‖ <= 1

By a primal-dual interior-point method. Each constraint has a multiplier λ in (0, price), a slack w
and an excess t, with A s + b + w - t = 0 and λ w = (price - λ) t = μ.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

_ITERATIONS = 40
_GAP = 1e-10
_TO_BOUNDARY = 0.995


def solve(
    c: np.ndarray,
    hessian: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    price: float,
    metric: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The step (d,) and the multipliers (m,). The box must hold 0, and must not be flat.

    With a `metric` M, the ball is s·M·s <= 1.
    """
    count, dim = a.shape
    metric = np.eye(dim) if metric is None else metric
    factor, broke_down = dpotrf(hessian, lower=1, clean=0)
    if not broke_down:  # the plain minimum may be the answer
        s = dpotrs(factor, -c, lower=1)[0]
        if (np.concatenate([low - s, s - high, a @ s + b, [s @ metric @ s - 1]]) <= 0).all():
            return s, np.zeros(count)
    # Slacks and multipliers in pairs: the constraints, their excesses, the box's sides, the ball.
    limits, excess = slice(count), slice(count, 2 * count)
    below, above = slice(2 * count, 2 * count + dim), slice(2 * count + dim, -1)
    inside = 1 / (dim * np.sqrt(metric.diagonal()))
    s = (np.maximum(low, -inside) + np.minimum(high, inside)) / 2
    values = a @ s + b
    slack = np.concatenate([(-values).clip(0) + 1, values.clip(0) + 1, s - low, high - s, [1]])
    dual, centring = np.ones_like(slack), 0.2
    dual[: 2 * count] = price / 2
    slack_step, dual_step = np.zeros((2, len(slack)))
    for _ in range(_ITERATIONS):
        if not (gap := slack @ dual / len(slack)) > _GAP:
            break
        pulled, firmness = metric @ s, dual / slack
        outside = (s @ pulled - 1) / 2 + slack[-1]
        weights = 1 / (1 / firmness[limits] + 1 / firmness[excess])
        matrix = hessian + (a.T * weights) @ a + dual[-1] * metric
        matrix += firmness[-1] * pulled[:, None] * pulled
        matrix.flat[:: dim + 1] += firmness[below] + firmness[above] + 1e-14 * matrix.diagonal()
        factor, broke_down = dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
        if broke_down:
            break
        aims = centring * gap  # for each product of a slack and its multiplier
        per_slack, per_dual = aims / slack, aims / dual[: 2 * count]
        shifts = weights * (a @ s + b + per_dual[limits] - per_dual[excess])
        pull = per_slack[below] - per_slack[above] - c - hessian @ s - (dual[limits] + shifts) @ a
        step = dpotrs(factor, pull - (per_slack[-1] + firmness[-1] * outside) * pulled, lower=1)[0]
        slack_step[below], slack_step[above], slack_step[-1] = step, -step, -outside - pulled @ step
        dual_step[:] = per_slack - firmness * slack_step - dual
        dual_step[limits] = shifts + weights * (a @ step)
        dual_step[excess] = -dual_step[limits]
        slack_step[: 2 * count] = per_dual - (dual_step / firmness + slack)[: 2 * count]
        shrinking = -min((slack_step / slack).min(), (dual_step / dual).min()) / _TO_BOUNDARY
        length = 1 / max(1, shrinking, np.sqrt(step @ metric @ step))  # the ball is curved
        if not length > 1e-12:
            break
        s, slack, dual = s + length * step, slack + length * slack_step, dual + length * dual_step
        centring = max(0.01, min(0.5, (1 - length) ** 2))
    return s, dual[limits]
