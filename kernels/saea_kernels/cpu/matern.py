"""Matérn processes with a cubic in each variable: one model stays in cache for its whole work.

`saea_torch.surrogates.process` has the formulas, and is the reference.
"""

import numpy as np

from saea_kernels.cpu.cholesky import LANES, ROWS, product
from saea_kernels.cpu.lanes import compiled, exp, load, round_up, rsqrt, store, total, zeros
from saea_kernels.cpu.likelihood import (
    Points,
    duals,
    eliminate,
    invert,
    new_panels,
    new_points,
    weighted_sums,
)
from saea_kernels.cpu.radial import Arrays

_JITTER = 1e-12


@compiled
def _place(points: Points, logs: np.ndarray, terms: np.ndarray, mask: np.ndarray) -> None:
    """Each row is √5 x / ℓ, and then √aₜ Pₜ(x) / ℓ."""
    (rows, panels, norms, kept), dim = points, len(logs) - 4
    scales = np.empty(4 * dim)
    for j in range(dim):
        for t in range(4):
            scales[t * dim + j] = np.exp(logs[j] + (logs[dim + t - 1] if t else np.log(5.0)) / 2)
    for i in range(len(terms)):
        row, norm = rows[i], 0.0
        for j in range(dim):
            row[j] = terms[i, j] * scales[j]
            norm += row[j] * row[j]
        for j in range(3 * dim):
            row[dim + j] = terms[i, j] * scales[dim + j]
        for j in range(4 * dim):
            panels[i // LANES, j, i % LANES] = row[j]
        norms[0, i], kept[0, i] = norm, mask[i]


@compiled
def _covariances(
    ours: Points, theirs: Points, p: int, end: int, out: np.ndarray, slopes: np.ndarray
) -> None:
    """Of our first `end` points with their panel p, and s = (1 + r) exp(-r): (end, lanes) each."""
    width, left = ours.rows.shape[1], p * LANES
    dim, panel = width // 4, theirs.panels[p]
    for first in range(0, end, ROWS):
        product(slopes[first:], panel, (0, 0), ours.rows, (first, 0), width, 1, dim)
        product(out[first:], panel, (dim, 0), ours.rows, (first, dim), width, 1, 3 * dim)
        for i in range(first, first + ROWS):
            squares = load(theirs.norms, (0, left)) + ours.norms[0, i] - load(slopes, (i, 0)) * 2.0
            squares = max(squares, 1e-30)
            r = squares * rsqrt((squares,))
            decay, both = exp((r * -1.0,)), load(theirs.mask, (0, left)) * ours.mask[0, i]
            slope = (r + 1.0) * decay
            store(slopes, (i, 0), slope * both)
            store(out, (i, 0), (load(out, (i, 0)) + slope + squares * decay * (1 / 3) + 1.0) * both)


@compiled
def deviances(share: int, size: int, data: Arrays, out: Arrays) -> None:
    """For the models of one share."""
    (logs, terms, y, mask), (values, gradients) = data, out
    (count, outputs), dim = y.shape[1:], logs.shape[1] - 4
    points, n = new_points(count, 4 * dim, logs), round_up(count, LANES)
    used = round_up(count, ROWS)
    upper, slopes, root = new_panels(n, n, logs), new_panels(n, n, logs), new_panels(n, n, logs)
    inverse, dual, tile = np.empty(n), zeros(outputs, n, logs), zeros(2 * ROWS, LANES, logs)
    sums = zeros(4 * dim + ROWS, LANES, logs)
    for b in range(share * size, min(len(logs), (share + 1) * size)):
        _place(points, logs[b], terms[b], mask[b])
        noise, inverse[:] = np.exp(logs[b, -1]), 0.0
        for p in range(len(upper)):
            end = min(used, (p + 1) * LANES)
            _covariances(points, points, p, end, upper[p], slopes[p])
            for i in range(p * LANES, end):
                own = upper[p, i, i % LANES] * (1 + _JITTER) + noise
                upper[p, i, i % LANES] = own if points.mask[0, i] else 1.0
            eliminate(upper, inverse, upper[p], 0, end)
        invert(upper, inverse, root, used)
        values[b] = duals(root, y[b], points.mask, dual, used) - 2 * np.log(inverse[:used]).sum()
        by_noise = weighted_sums(points, root, slopes, dual, upper[0], tile, sums, used, dim)
        _chained(sums, gradients[b])
        gradients[b, -1] = by_noise * noise
        if not np.isfinite(values[b]):  # it has broken down, and teaches nothing
            gradients[b], upper[:], root[:] = 0.0, 0.0, 0.0


@compiled
def _chained(sums: np.ndarray, gradient: np.ndarray) -> None:
    dim = len(gradient) - 4
    gradient[:] = 0.0
    for j in range(dim):
        gradient[j] = -total((load(sums, (j, 0)),)) / 3
        for t in range(3):
            by_curve = total((load(sums, ((t + 1) * dim + j, 0)),))
            gradient[j] += 2 * by_curve
            gradient[dim + t] += by_curve


@compiled
def posteriors(share: int, size: int, data: Arrays, out: Arrays) -> None:
    """For the models of one share. The queries go in the lanes."""
    (logs, terms, mask, root, whitened, queries), (means, variances) = data, out
    count, dim, asked = terms.shape[1], logs.shape[1] - 4, queries.shape[1]
    ours, theirs = new_points(count, 4 * dim, logs), new_points(LANES, 4 * dim, logs)
    used = round_up(count, ROWS)
    cross, known, lower = (
        zeros(used, LANES, logs),
        zeros(used, LANES, logs),
        zeros(used, used, logs),
    )
    found, ones = zeros(1, LANES, logs), np.ones(LANES)
    for b in range(share * size, min(len(logs), (share + 1) * size)):
        _place(ours, logs[b], terms[b], mask[b])
        for i in range(count):
            for j in range(i + 1):
                lower[i, j] = root[b, i, j]
        for left in range(0, asked, LANES):
            _place(theirs, logs[b], queries[b, left : left + LANES], ones)
            _covariances(ours, theirs, 0, used, cross, known)
            rest = load(found, (0, 0)) * 0.0 + 2.0
            for j in range(dim, 4 * dim):
                rest = rest + load(theirs.panels[0], (j, 0)) * load(theirs.panels[0], (j, 0))
            for first in range(0, used, ROWS):
                product(known[first:], cross, (0, 0), lower, (first, 0), used, 1, first + ROWS)
            for i in range(count):
                rest = rest - load(known, (i, 0)) * load(known, (i, 0))
            lanes = min(LANES, asked - left)
            store(found, (0, 0), max(rest, 1e-14))
            for lane in range(lanes):
                variances[b, left + lane] = found[0, lane]
            for k in range(whitened.shape[2]):
                mean = load(known, (0, 0)) * whitened[b, 0, k]
                for i in range(1, count):
                    mean = mean + load(known, (i, 0)) * whitened[b, i, k]
                store(found, (0, 0), mean)
                for lane in range(lanes):
                    means[b, left + lane, k] = found[0, lane]
            found[:] = 0.0
