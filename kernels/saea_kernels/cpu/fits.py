"""Whole fits of one output, which never leave the cache: K λ + P c = y with Pᵀ λ = 0."""

import numpy as np

from saea_kernels.cpu.cholesky import (
    LANES,
    ROWS,
    Parameters,
    Workspace,
    factor,
    panel_top,
    parameters_of,
    product,
)
from saea_kernels.cpu.lanes import Arrays, compiled, load, round_up, store, total, zeros
from saea_kernels.types import OUTERMOST_POINTS, RETRIES, TAIL_RIDGE


@compiled
def _forward_substitute(work: Workspace, v: np.ndarray) -> None:
    """v (1, n) becomes L⁻¹ v."""
    upper = work.upper
    for left in range(0, v.shape[1], LANES):
        top = panel_top(left)
        even = load(v, (0, left))
        odd = 0 * even  # two sums, to hide the latency
        for k in range(0, left, 2):
            even = even - load(upper, (top + k, 0)) * v[0, np.uintp(k)]
            odd = odd - load(upper, (top + k + 1, 0)) * v[0, np.uintp(k + 1)]
        store(v, (0, left), even + odd)
        for i in range(left, left + LANES):
            for k in range(left, i):
                v[0, i] -= upper[top + k, i - left] * v[0, k]
            v[0, i] *= work.inverse_pivots[0, i]


@compiled
def _back_substitute(work: Workspace, v: np.ndarray) -> None:
    """v (1, n) becomes U⁻¹ v."""
    upper = work.upper
    sums = zeros(v.shape[1], LANES, v)
    for left in range(v.shape[1] - LANES, -1, -LANES):
        top = panel_top(left)
        for i in range(left + LANES - 1, left - 1, -1):
            v[0, i] -= total((load(sums, (i, 0)),))
            for k in range(i + 1, left + LANES):
                v[0, i] -= upper[top + i, k - left] * v[0, k]
            v[0, i] *= work.inverse_pivots[0, i]
        solved = load(v, (0, left))
        for i in range(left):
            store(sums, (i, 0), load(sums, (i, 0)) + load(upper, (top + i, 0)) * solved)


@compiled
def _tail(work: Workspace, v: np.ndarray, terms: int) -> np.ndarray:
    """The least-squares coefficients (1, terms) of the whitened basis for v (1, n)."""
    basis, capacity, height = work.basis, len(work.points), v.shape[1]
    width = round_up(terms, LANES)
    normal, tail = zeros(width, width, v), zeros(1, width, v)  # the normal equations
    tile = np.empty((ROWS, LANES))
    for left in range(0, width, LANES):
        top, moments = left // LANES * capacity, load(tail, (0, left))
        for i in range(height):
            moments = moments + load(basis, (top + i, 0)) * v[0, i]
        store(tail, (0, left), moments)
        for first in range(0, min(left + LANES, terms), ROWS):
            source = (first // LANES * capacity, first % LANES)
            product(tile, basis, (top, 0), basis, source, 1, LANES, height)
            for r in range(ROWS):
                store(normal, (first + r, left), load(tile, (r, 0)))

    largest = 0.0
    for i in range(terms):
        largest = max(largest, normal[i, i])
    for i in range(terms):  # Gauss's elimination, which reads only the upper triangle
        if i > 0:  # a slope
            normal[i, i] += TAIL_RIDGE * largest
        for k in range(i + 1, terms):
            multiple = normal[i, k] / normal[i, i]
            tail[0, k] -= multiple * tail[0, i]
            for j in range(k // LANES * LANES, width, LANES):
                store(normal, (k, j), load(normal, (k, j)) - multiple * load(normal, (i, j)))
    for i in range(terms - 1, -1, -1):
        for k in range(i + 1, terms):
            tail[0, i] -= normal[i, k] * tail[0, k]
        tail[0, i] /= normal[i, i]
    return tail


@compiled
def _solve(
    work: Workspace, data: Arrays, parameters: Parameters, weights: np.ndarray, tail: np.ndarray
) -> float:
    """Fill in the weights (n,) and the tail (1 + d,). Returns n log σ² + log det K."""
    x, y, mask = data
    kind, shape, ridge, square_weight, constant, spacing, terms = parameters
    for _ in range(RETRIES):
        if not factor(work, x, mask, (kind, shape, ridge, square_weight, constant, spacing, terms)):
            break
        ridge *= 100
    count, capacity = len(x), len(work.points)
    v = zeros(1, round_up(count, LANES), x)
    for i in range(count):
        v[0, i] = y[i] * work.kept[0, i]
    _forward_substitute(work, v)
    coefficients = _tail(work, v, int(terms))
    for j in range(len(tail)):
        tail[j] = coefficients[0, j] if j < terms else 0.0
    squares = log_det = kept_count = 0.0
    for i in range(count):
        trend = 0 * load(coefficients, (0, 0))
        for left in range(0, int(terms), LANES):
            row = load(work.basis, (left // LANES * capacity + i, 0))
            trend = trend + row * load(coefficients, (0, left))
        v[0, i] -= total((trend,))
        squares += v[0, i] * v[0, i]
        log_det -= 2 * np.log(work.inverse_pivots[0, i])
        kept_count += work.kept[0, i]
    _back_substitute(work, v)
    for i in range(count):
        weights[i] = v[0, i]
    return kept_count * np.log(max(squares / kept_count, 1e-30)) + log_det


@compiled
def _free_the_constant(work: Workspace, weights: np.ndarray, tail: np.ndarray) -> None:
    """As `_free_the_constant` in `saea_torch.surrogates.rbf`."""
    u = zeros(1, round_up(len(weights), LANES), work.basis)
    for i in range(len(weights)):
        u[0, i] = work.basis[i, 0]
    _back_substitute(work, u)
    pivot = 0
    for i in range(len(weights)):
        if abs(u[0, i]) > abs(u[0, pivot]):
            pivot = i
    shift = weights[pivot] / u[0, pivot]
    tail[0] += shift
    for i in range(len(weights)):
        weights[i] -= shift * u[0, i]


@compiled
def solve(b: int, work: Workspace, data: Arrays, parameters: np.ndarray, out: Arrays) -> None:
    x, y, mask = data
    weights, tail, deviance = out
    own = parameters_of(parameters[b])
    deviance[b] = _solve(work, (x[b], y[b], mask[b]), own, weights[b], tail[b])


@compiled
def _scale_to_unit_ball(data: Arrays, anchors: int, rounded: bool, out: Arrays) -> float:
    """Fill in the origin (d,), the scaled points (n, d) and their squares (n,). Gives the scale."""
    x, rows, mask = data
    origin, centres, squares = out
    count, dim = centres.shape
    weight = largest = 0.0
    origin[:] = 0
    for i in range(min(anchors, count) if anchors else count):
        weight += mask[i]
        point = x[rows[i]]
        for j in range(dim):
            origin[j] += point[j]  # padding is zero
    for j in range(dim):
        origin[j] /= weight
    sums = zeros(1, round_up(dim, LANES), x)
    for i in range(count):
        point, centre, used = x[rows[i]], centres[i], mask[i]
        for j in range(dim):
            centre[j] = sums[0, j] = (point[j] - origin[j]) * used
        square = load(sums, (0, 0)) * load(sums, (0, 0))
        for j in range(LANES, dim, LANES):
            square = square + load(sums, (0, j)) * load(sums, (0, j))
        squares[i] = total((square,))
        largest = max(largest, squares[i])
    scale = np.sqrt(largest) if largest > 0 else 1.0
    scale = 2.0 ** np.ceil(np.log2(scale)) if rounded else scale
    inverse = 1 / scale
    for i in range(count):
        squares[i] /= scale * scale
        centre = centres[i]
        for j in range(dim):
            centre[j] *= inverse
    return scale


@compiled
def _squared_diameter(centres: np.ndarray, squares: np.ndarray) -> float:
    """From the outermost points to all. The origin is among them, so it is at least the radius."""
    count, dim = centres.shape
    remaining = squares.copy()
    columns, tile = zeros(dim + 1, LANES, centres), np.empty((ROWS, LANES))
    padded = zeros(round_up(count, ROWS), dim, centres)
    largest = 0.0
    for i in range(count):
        for j in range(dim):
            padded[i, j] = centres[i, j]
    for _ in range(0, min(count, OUTERMOST_POINTS), LANES):
        for lane in range(LANES):
            outermost, square = 0, -1.0
            for i in range(count):
                if remaining[i] > square:
                    outermost, square = i, remaining[i]
            remaining[outermost] = -1
            columns[dim, lane] = squares[outermost]
            for j in range(dim):
                columns[j, lane] = -2 * centres[outermost, j]
        farthest = load(columns, (dim, 0)) * 0 - 1
        for first in range(0, count, ROWS):
            product(tile, columns, (0, 0), padded, (first, 0), dim, 1, dim)
            for i in range(first, min(first + ROWS, count)):
                farthest = max(farthest, load(tile, (i - first, 0)) + squares[i])
        store(tile, (0, 0), farthest + load(columns, (dim, 0)))
        for lane in range(LANES):
            largest = max(largest, tile[0, lane])
    return largest if largest > 0 else 1.0


@compiled
def _copy_model(out: Arrays, source: int, target: int) -> None:
    origins, scales, centres, squares, weights, tails, shapes = out
    scales[target], shapes[target] = scales[source], shapes[source]
    for array in (origins, centres.reshape(len(centres), -1), squares, weights, tails):
        old, new = array[source], array[target]
        for i in range(len(old)):
            new[i] = old[i]


@compiled
def interpolate(
    group: int,
    work: Workspace,
    data: Arrays,
    parameters: Parameters,
    options: tuple[float, ...],
    out: Arrays,
) -> None:
    """Fit one group of equal models. See `saea_kernels.cpu.interpolate`."""
    x, y, mask, rows, order, bounds = data
    epsilon, by_diameter, anchors, free_constant = options
    kind, shape, ridge, square_weight, constant, spacing, terms = parameters
    origins, scales, all_centres, all_squares, all_weights, tails, shapes = out
    b = order[bounds[group]]
    centres, squares, weights, tail = all_centres[b], all_squares[b], all_weights[b], tails[b]
    # Models of a batch share their factors only at the same scale. Rounding it up costs accuracy.
    rounded = anchors > 0 and len(rows) > 1
    scales[b] = _scale_to_unit_ball(
        (x, rows[b], mask[b]), int(anchors), rounded, (origins[b], centres, squares)
    )
    if epsilon:
        shape = (epsilon * scales[b]) ** 2
    elif by_diameter:
        shape = shapes[b] / _squared_diameter(centres, squares)
    shapes[b] = shape
    parameters = kind, shape, ridge, square_weight, constant, spacing, terms
    _solve(work, (centres, y[b], mask[b]), parameters, weights, tail)
    if free_constant:
        _free_the_constant(work, weights, tail)
    slopes = tail[1:]
    for i in range(len(centres)):  # the tail takes in what was added to φ
        tail[0] += (constant - square_weight * squares[i]) * weights[i]
        centre, multiple = centres[i], 2 * square_weight * weights[i]
        for j in range(len(centre)):
            slopes[j] += multiple * centre[j]
    for place in range(bounds[group] + 1, bounds[group + 1]):
        _copy_model(out, b, order[place])
