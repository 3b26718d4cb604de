"""A convex quadratic in a ball and a box, under linear constraints that can be broken at a price.

    minimise  c·s + s·H·s / 2 + price · Σ max(A s + b, 0)   with   low <= s <= high,  ‖s‖ <= 1

By a primal-dual interior-point method. Each constraint has a multiplier λ in (0, price), a slack w
and an excess t, with A s + b + w - t = 0 and λ w = (price - λ) t = μ.
"""

from functools import partial

import numpy as np

from saea_kernels.cpu.lanes import compiled

_compiled = partial(compiled, fastmath={"reassoc", "contract"})  # so that the sums are vectorised
_ITERATIONS = 60
_GAP = 1e-10
_TO_BOUNDARY = 0.99


@_compiled
def _dot(a: np.ndarray, b: np.ndarray, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += a[k] * b[k]
    return total


@_compiled
def _add(target: np.ndarray, factor: float, source: np.ndarray, count: int) -> None:
    for k in range(count):
        target[k] += factor * source[k]


@_compiled
def _solve_in_place(matrix: np.ndarray, x: np.ndarray) -> None:
    """By Cholesky, on the lower triangle."""
    size = len(x)
    for i in range(size):
        row = matrix[i]
        for j in range(i):
            row[j] = (row[j] - _dot(row, matrix[j], j)) / matrix[j, j]
        row[i] = np.sqrt(max(row[i] - _dot(row, row, i), 1e-14 * row[i]))
        x[i] = (x[i] - _dot(row, x, i)) / row[i]
    for i in range(size - 1, -1, -1):
        x[i] /= matrix[i, i]
        _add(x, -x[i], matrix[i], i)


@_compiled
def _longest(values: np.ndarray, changes: np.ndarray, length: float) -> float:
    for k in range(len(values)):
        if changes[k] < 0:
            length = min(length, -_TO_BOUNDARY * values[k] / changes[k])
    return length


@_compiled
def solve(
    c: np.ndarray,
    hessian: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    price: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The step (d,) and the multipliers (m,). The box must hold 0, and must not be flat."""
    count, dim = a.shape
    # Slacks and multipliers in pairs: the constraints, their excesses, the box's sides, the ball.
    excess, below, above, ball = count, 2 * count, 2 * count + dim, 2 * count + 2 * dim
    slack, dual = np.ones(ball + 1), np.ones(ball + 1)
    slack_step, dual_step = np.empty(ball + 1), np.empty(ball + 1)
    s, step, matrix = np.empty(dim), np.empty(dim), np.empty((dim, dim))
    for j in range(dim):
        s[j] = (max(low[j], -1 / dim) + min(high[j], 1 / dim)) / 2
        slack[below + j], slack[above + j] = s[j] - low[j], high[j] - s[j]
    for i in range(count):
        value = _dot(a[i], s, dim) + b[i]
        slack[i], slack[excess + i] = max(-value, 0) + 1, max(value, 0) + 1
        dual[i], dual[excess + i] = price / 2, price / 2
    centring = 0.2
    for _ in range(_ITERATIONS):
        gap = _dot(slack, dual, ball + 1) / (ball + 1)
        if not gap > _GAP:
            break
        mu = centring * gap
        outside = (_dot(s, s, dim) - 1) / 2 + slack[ball]
        firmness = dual[ball] / slack[ball]
        push = mu / slack[ball] + firmness * outside
        for j in range(dim):
            lower, upper = slack[below + j], slack[above + j]
            step[j] = mu / lower - mu / upper - c[j] - _dot(hessian[j], s, dim) - push * s[j]
            for k in range(j + 1):
                matrix[j, k] = hessian[j, k] + firmness * s[j] * s[k]
            matrix[j, j] += dual[ball] + dual[below + j] / lower + dual[above + j] / upper
        for i in range(count):
            row, spare = a[i], dual[excess + i]
            weight = 1 / (slack[i] / dual[i] + slack[excess + i] / spare)
            dual_step[i] = weight * (_dot(row, s, dim) + b[i] + mu / dual[i] - mu / spare)
            slack_step[i] = weight  # kept there until the step is known
            _add(step, -dual[i] - dual_step[i], row, dim)
            for j in range(dim):
                _add(matrix[j], weight * row[j], row, j + 1)
        _solve_in_place(matrix, step)

        for i in range(count):
            dual_step[i] += slack_step[i] * _dot(a[i], step, dim)
            dual_step[excess + i] = -dual_step[i]
        for i in range(below):
            slack_step[i] = (mu - slack[i] * dual_step[i]) / dual[i] - slack[i]
        for j in range(dim):
            slack_step[below + j], slack_step[above + j] = step[j], -step[j]
        slack_step[ball] = -outside - _dot(s, step, dim)
        for i in range(below, ball + 1):
            dual_step[i] = (mu - dual[i] * slack_step[i]) / slack[i] - dual[i]
        length = _longest(dual, dual_step, _longest(slack, slack_step, 1.0))
        length = min(length, 1 / np.sqrt(_dot(step, step, dim) + 1e-300))  # the ball is curved
        if not length > 1e-12:
            break
        _add(s, length, step, dim)
        _add(slack, length, slack_step, ball + 1)
        _add(dual, length, dual_step, ball + 1)
        centring = max(0.02, min(0.5, (1 - length) ** 2))
    return s, dual[:count].copy()
