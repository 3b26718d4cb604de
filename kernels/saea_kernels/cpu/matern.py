"""Matérn processes with a cubic in each variable: one model stays in cache for its whole work.

`saea_torch.surrogates.covariance` has the formulas, and `BatchedGP` is the reference. Each kernel
works through one block of `size` models.
"""

import numpy as np

from saea_kernels.cpu.cholesky import LANES, ROWS, panel_top, product
from saea_kernels.cpu.lanes import Arrays, compiled, exp, load, round_up, rsqrt, store, total, zeros
from saea_kernels.cpu.likelihood import (
    Panels,
    factor,
    new_likelihood,
    new_points,
    solve,
    weighted_sums,
)
from saea_kernels.types import JITTER


@compiled
def _scales(logs: np.ndarray) -> np.ndarray:
    """(4 d,): √5 / ℓ, and then √aₜ / ℓ."""
    dim = len(logs) - 4
    scales = np.empty(4 * dim)
    for t in range(4):
        log_variance = logs[dim + t - 1] if t else np.log(5.0)
        for j in range(dim):
            scales[t * dim + j] = np.exp(logs[j] + log_variance / 2)
    return scales


@compiled
def _scale(points: Panels, scales: np.ndarray, terms: np.ndarray, mask: np.ndarray) -> None:
    """Each row is x and then its terms, times the scales."""
    dim = len(scales) // 4
    rows, panels = points.rows, points.panels
    for i in range(len(terms)):
        row, norm = rows[i], 0.0
        for j in range(dim):
            row[j] = terms[i, j] * scales[j]
            norm += row[j] * row[j]
        for j in range(3 * dim):
            row[dim + j] = terms[i, j] * scales[dim + j]
        for j in range(4 * dim):
            panels[i // LANES, j, i % LANES] = row[j]
        points.norms[0, i], points.mask[0, i] = norm, mask[i]


@compiled
def _covariances(
    ours: Panels, theirs: Panels, left: int, end: int, out: np.ndarray, slopes: np.ndarray
) -> None:
    """Of our first `end` points with theirs from `left` on, and the slopes: (end, lanes) each."""
    width, panel = ours.rows.shape[1], theirs.panels[left // LANES]
    dim = width // 4
    for first in range(0, end, ROWS):
        product(slopes[first:], panel, (0, 0), ours.rows, (first, 0), width, 1, dim)
        product(out[first:], panel, (dim, 0), ours.rows, (first, dim), width, 1, 3 * dim)
        for i in range(first, first + ROWS):
            squares = load(theirs.norms, (0, left)) + ours.norms[0, i] - load(slopes, (i, 0)) * 2.0
            squares = max(squares, 1e-30)
            r = squares * rsqrt((squares,))
            decay = exp((r * -1.0,))
            slope = (r + 1.0) * decay
            mask = load(theirs.mask, (0, left)) * ours.mask[0, i]
            store(slopes, (i, 0), slope * mask)
            store(out, (i, 0), (load(out, (i, 0)) + slope + squares * decay * (1 / 3) + 1.0) * mask)


@compiled
def deviances(block: int, size: int, data: Arrays, out: Arrays) -> None:
    logs, terms, y, mask = data
    values, gradients = out
    count, dim = y.shape[1], logs.shape[1] - 4
    work = new_likelihood(count, 4 * dim, y.shape[2], logs)
    for b in range(block * size, min(len(logs), (block + 1) * size)):
        _scale(work.points, _scales(logs[b]), terms[b], mask[b])
        for left in range(0, count, LANES):
            panel, slopes = work.upper[panel_top(left) :], work.slopes[left // LANES]
            end = min(work.height, left + LANES)
            _covariances(work.points, work.points, left, end, panel, slopes)
        noise = np.exp(logs[b, -1])
        log_det = factor(work, noise, JITTER)
        values[b] = solve(work, y[b]) + log_det
        gradients[b] = 0.0
        if np.isfinite(values[b]):  # or else it has broken down, and teaches nothing
            gradients[b, -1] = weighted_sums(work, dim) * noise
            _chain_rule(work.sums, gradients[b])


@compiled
def _chain_rule(sums: np.ndarray, gradient: np.ndarray) -> None:
    dim = len(gradient) - 4
    for j in range(dim):
        gradient[j] = -total((load(sums, (j, 0)),)) / 3
        for t in range(3):
            by_term = total((load(sums, ((t + 1) * dim + j, 0)),))
            gradient[j] += 2 * by_term
            gradient[dim + t] += by_term


@compiled
def _combine(columns: np.ndarray, weights: np.ndarray, tile: np.ndarray, out: np.ndarray) -> None:
    """out (up to lanes, k) = columnsᵀ weights, for columns (n, lanes) and weights (n, k)."""
    for k in range(weights.shape[1]):
        sums = load(columns, (0, 0)) * weights[0, k]
        for i in range(1, len(weights)):
            sums = sums + load(columns, (i, 0)) * weights[i, k]
        store(tile, (0, 0), sums)
        for lane in range(len(out)):
            out[lane, k] = tile[0, lane]


@compiled
def means(block: int, size: int, data: Arrays, out: np.ndarray) -> None:
    """The queries go in the lanes. Padding has a dual weight of 0."""
    logs, terms, dual, queries = data
    count, dim = terms.shape[1], logs.shape[1] - 4
    ours, theirs = new_points(count, 4 * dim, logs), new_points(np.intp(LANES), 4 * dim, logs)
    height, ones = round_up(count, ROWS), np.ones(count + LANES)
    cross, scratch = zeros(height, LANES, logs), zeros(height, LANES, logs)
    for b in range(block * size, min(len(logs), (block + 1) * size)):
        scales = _scales(logs[b])
        _scale(ours, scales, terms[b], ones)
        for left in range(0, queries.shape[1], LANES):
            _scale(theirs, scales, queries[b, left : left + LANES], ones)
            _covariances(ours, theirs, np.intp(0), height, cross, scratch)
            _combine(cross, dual[b], scratch, out[b, left : left + LANES])


@compiled
def posteriors(block: int, size: int, data: Arrays, out: Arrays) -> None:
    """The queries go in the lanes."""
    logs, terms, mask, root, whitened, queries = data
    out_means, out_variances = out
    count, dim, asked = terms.shape[1], logs.shape[1] - 4, queries.shape[1]
    ours, theirs = new_points(count, 4 * dim, logs), new_points(np.intp(LANES), 4 * dim, logs)
    height, ones = round_up(count, ROWS), np.ones(LANES)
    cross, solved = zeros(height, LANES, logs), zeros(height, LANES, logs)
    padded_root, tile = zeros(height, height, logs), zeros(1, LANES, logs)
    for b in range(block * size, min(len(logs), (block + 1) * size)):
        scales = _scales(logs[b])
        _scale(ours, scales, terms[b], mask[b])
        for i in range(count):
            for j in range(i + 1):
                padded_root[i, j] = root[b, i, j]
        for left in range(0, asked, LANES):
            _scale(theirs, scales, queries[b, left : left + LANES], ones)
            _covariances(ours, theirs, np.intp(0), height, cross, solved)
            for first in range(0, height, ROWS):  # L⁻¹ k
                depth = first + ROWS
                product(solved[first:], cross, (0, 0), padded_root, (first, 0), height, 1, depth)
            _combine(solved, whitened[b], tile, out_means[b, left : left + LANES])

            variance = load(ours.mask, (0, 0)) * 0.0 + 2.0
            for j in range(dim, 4 * dim):
                term = load(theirs.panels[0], (j, 0))
                variance = variance + term * term
            for i in range(count):
                variance = variance - load(solved, (i, 0)) * load(solved, (i, 0))
            store(tile, (0, 0), max(variance, 1e-14))
            for lane in range(min(LANES, asked - left)):
                out_variances[b, left + lane] = tile[0, lane]
