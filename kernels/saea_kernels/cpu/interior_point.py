"""`quadratic_programme.reference` for one programme at a time, which stops once that is solved.

It is the one kernel of the default method, so it is written in plain loops, which compile quickly.
"""

from functools import partial
from typing import Any

from saea_kernels.cpu.lanes import compiled
from saea_kernels.types import CENTRING, GAP, ITERATIONS, TO_BOUNDARY

_vectorised = partial(compiled, fastmath={"reassoc", "contract"})
_LEAST_CENTRING, _MOST_CENTRING = CENTRING


@_vectorised
def _dot(a: Any, b: Any, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@_vectorised
def _cholesky_solve(matrix: Any, x: Any, size: int) -> bool:
    """By Cholesky's method, on the lower triangle. False if that breaks down."""
    for i in range(size):
        row = matrix[i]
        for j in range(i):
            row[j] = (row[j] - _dot(row, matrix[j], j)) / matrix[j, j]
        pivot = row[i] - _dot(row, row, i)
        if not pivot > 0:
            return False
        row[i] = pivot**0.5
        x[i] = (x[i] - _dot(row, x, i)) / row[i]
    for i in range(size - 1, -1, -1):
        solved = x[i] = x[i] / matrix[i, i]
        for j in range(i):
            x[j] -= solved * matrix[i, j]
    return True


@_vectorised
def solve_programme(
    run: int,
    cs: Any,
    hessians: Any,
    all_columns: Any,
    bs: Any,
    penalties: Any,
    lows: Any,
    highs: Any,
    metrics: Any,
    matrices: Any,
    vectors: Any,
    duals: Any,
    vs: Any,
) -> None:
    hessian, columns, metric = hessians[run], all_columns[run], metrics[run]
    v, dual, matrix, memory = vs[run], duals[run], matrices[run], vectors[run]
    slack, slack_step, dual_step, values = memory[0], memory[1], memory[2], memory[3]
    weights, shifts, multipliers, weighted = memory[4], memory[5], memory[6], memory[7]
    normal, step, a_step, barrier = memory[8], memory[9], memory[10], memory[11]
    size, count, dim = len(v), bs.shape[1], lows.shape[1]
    # Slacks and multipliers in pairs: the rows, their excesses, the box's sides, the ellipsoid.
    below, above, ball = 2 * count, 2 * count + dim, 2 * (count + dim)

    for j in range(dim):
        v[j] = (max(lows[run, j], -1 / dim) + min(highs[run, j], 1 / dim)) / 2
        slack[below + j], slack[above + j] = v[j] - lows[run, j], highs[run, j] - v[j]
    slack[ball] = 1
    for k in range(below, ball + 1):
        dual[k] = dim**-0.5 / max(slack[k], 1.0)
    for k in range(count):
        values[k] = bs[run, k]
        for j in range(dim):
            values[k] += columns[j, k] * v[j]
        slack[k] = max(-values[k], 0.0) + 1
        slack[count + k] = max(values[k], 0.0) + 1 / max(penalties[run, k], 1.0)
        dual[k] = min(penalties[run, k] / 2, count**-0.5)
        dual[count + k] = penalties[run, k] - dual[k]

    centring = _MOST_CENTRING
    for _ in range(ITERATIONS):
        gap = _dot(slack, dual, ball + 1) / (ball + 1)
        if not gap > GAP:
            break
        mu = centring * gap
        for k in range(ball + 1):
            barrier[k] = dual[k] / slack[k]
        for k in range(count):
            weights[k] = 1 / (1 / barrier[k] + 1 / barrier[count + k])
            shifts[k] = weights[k] * (values[k] + mu / dual[k] - mu / dual[count + k])
            multipliers[k] = dual[k] + shifts[k]
            a_step[k] = 0
        for j in range(dim):
            normal[j] = _dot(metric[j], v, dim)
        overshoot = (_dot(normal, v, dim) - 1) / 2 + slack[ball]

        for i in range(size):
            for k in range(count):
                weighted[k] = weights[k] * columns[i, k]
            for j in range(i + 1):
                matrix[i, j] = _dot(weighted, columns[j], count)
            step[i] = -cs[run, i] - _dot(multipliers, columns[i], count)
            diagonal = 1e-14
            if i < dim:
                outer = barrier[ball] * normal[i]
                for j in range(i + 1):
                    matrix[i, j] += hessian[i, j] + dual[ball] * metric[i, j] + outer * normal[j]
                diagonal += barrier[below + i] + barrier[above + i]
                step[i] += mu / slack[below + i] - mu / slack[above + i] - _dot(hessian[i], v, dim)
                step[i] -= mu / slack[ball] * normal[i] + outer * overshoot
            matrix[i, i] = matrix[i, i] * (1 + 1e-14) + diagonal
        if not _cholesky_solve(matrix, step, size):
            break

        square = 0.0
        for j in range(size):
            move = step[j]
            for k in range(count):
                a_step[k] += columns[j, k] * move
            if j < dim:
                slack_step[below + j], slack_step[above + j] = move, -move
                square += move * _dot(metric[j], step, dim)
        slack_step[ball] = -overshoot - _dot(normal, step, dim)
        for k in range(count):
            dual_step[k] = shifts[k] + weights[k] * a_step[k]
            dual_step[count + k] = -dual_step[k]
        shrinking = 0.0
        for k in range(ball + 1):
            if k < below:
                slack_step[k] = mu / dual[k] - dual_step[k] / barrier[k] - slack[k]
            else:
                dual_step[k] = mu / slack[k] - dual[k] - barrier[k] * slack_step[k]
            shrinking = max(shrinking, max(-slack_step[k] / slack[k], -dual_step[k] / dual[k]))
        length = 1 / max(1.0, max(shrinking / TO_BOUNDARY, abs(square) ** 0.5))
        if not (length > 0 and square == square):
            break

        for j in range(size):
            v[j] += length * step[j]
        for k in range(count):
            values[k] += length * a_step[k]
        for k in range(ball + 1):
            slack[k] += length * slack_step[k]
            dual[k] += length * dual_step[k]
        centring = max(_LEAST_CENTRING, min(_MOST_CENTRING, (1 - length) * (1 - length)))
