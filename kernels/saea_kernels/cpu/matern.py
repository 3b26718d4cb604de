"""Matérn processes with a cubic in each variable: one model stays in cache for its whole work.

`saea_torch.surrogates.process` has the formulas, and is the reference. A matrix is held as panels
(columns / lanes, rows, lanes), and is padded with independent points to whole panels.
"""

from typing import NamedTuple

import numpy as np

from saea_kernels.cpu.cholesky import LANES, ROWS, product
from saea_kernels.cpu.lanes import compiled, exp, load, round_up, rsqrt, store, total, zeros
from saea_kernels.cpu.radial import Arrays

_JITTER = 1e-12


class Points(NamedTuple):
    """Scaled, so that products give 5 r² and the curves' covariance."""

    rows: np.ndarray  # (n, 4 d): √5 x / ℓ, and then √aₜ Pₜ(x) / ℓ
    panels: np.ndarray  # (n / lanes, 4 d, lanes): the same, transposed
    norms: np.ndarray  # (1, n)
    mask: np.ndarray  # (1, n)


@compiled
def _panels(columns: int, rows: int, like: np.ndarray) -> np.ndarray:
    count = round_up(columns, LANES) // LANES
    return zeros(count * rows, LANES, like).reshape(count, rows, LANES)


@compiled
def _room(count: int, dim: int, like: np.ndarray) -> Points:
    n = round_up(count, LANES)
    return Points(
        zeros(n, 4 * dim, like), _panels(n, 4 * dim, like), zeros(1, n, like), zeros(1, n, like)
    )


@compiled
def _place(points: Points, logs: np.ndarray, terms: np.ndarray, mask: np.ndarray) -> None:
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
def _eliminate(
    upper: np.ndarray, inverse: np.ndarray, panel: np.ndarray, start: int, end: int
) -> None:
    """Multiply a panel, which is 0 before `start`, by L⁻¹. It may be U's own last one."""
    tile = np.empty((ROWS, LANES))
    for first in range(start, end, ROWS):
        source, lane = upper[first // LANES], first % LANES
        product(tile, panel, (start, 0), source, (start, lane), 1, LANES, first - start)
        for r in range(ROWS):
            row = load(panel, (first + r, 0)) - load(tile, (r, 0))
            for k in range(first, first + r):
                row = row - load(panel, (k, 0)) * source[np.uintp(k), np.uintp(lane + r)]
            if inverse[first + r] == 0:
                store(tile, (r, 0), row)
                inverse[first + r] = 1 / np.sqrt(tile[r, lane + r])
            store(panel, (first + r, 0), row * inverse[first + r])


@compiled
def deviances(share: int, size: int, data: Arrays, out: Arrays) -> None:
    """For the models of one share."""
    (logs, terms, y, mask), (values, gradients) = data, out
    (count, outputs), dim = y.shape[1:], logs.shape[1] - 4
    points, n = _room(count, dim, logs), round_up(count, LANES)
    used = round_up(count, ROWS)
    upper, slopes, root = _panels(n, n, logs), _panels(n, n, logs), _panels(n, n, logs)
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
            _eliminate(upper, inverse, upper[p], 0, end)
        for p in range(len(root)):
            root[p, p * LANES :] = 0.0
            for lane in range(min(LANES, used - p * LANES)):
                root[p, p * LANES + lane, lane] = 1.0
            _eliminate(upper, inverse, root[p], p * LANES, used)
        values[b] = _duals(root, y[b], points.mask, dual, used) - 2 * np.log(inverse[:used]).sum()
        by_noise = _weighted_sums(points, root, slopes, dual, upper[0], tile, sums, used)
        _chained(sums, gradients[b])
        gradients[b, -1] = by_noise * noise
        if not np.isfinite(values[b]):  # it has broken down, and teaches nothing
            gradients[b], upper[:], root[:] = 0.0, 0.0, 0.0


@compiled
def _duals(root: np.ndarray, y: np.ndarray, mask: np.ndarray, dual: np.ndarray, used: int) -> float:
    """Fill in α = K⁻¹ y / √(outputs · scale), and give the mean of n log scale."""
    (count, outputs), real, misfit = y.shape, mask.sum(), 0.0
    whitened = np.empty(used)
    for k in range(outputs):
        dual[k] = 0.0
        for i in range(count):
            dual[k, i] = y[i, k] * mask[0, i]
        for i in range(used):
            row = load(root[0], (i, 0)) * load(dual, (k, 0))
            for p in range(1, i // LANES + 1):
                row = row + load(root[p], (i, 0)) * load(dual, (k, p * LANES))
            whitened[i] = total((row,))
        scale = (whitened * whitened).sum() / real + 1e-200
        misfit += real * np.log(scale) / outputs
        for p in range(len(root)):
            column = load(dual, (k, 0)) * 0.0
            for i in range(p * LANES, used):
                column = column + load(root[p], (i, 0)) * whitened[i]
            store(dual, (k, p * LANES), column * (1 / np.sqrt(outputs * scale)))
    return misfit


@compiled
def _weighted_sums(
    points: Points,
    root: np.ndarray,
    slopes: np.ndarray,
    dual: np.ndarray,
    w: np.ndarray,
    tile: np.ndarray,
    sums: np.ndarray,
    used: int,
) -> float:
    """With W = K⁻¹ - α αᵀ: Σ W s (Δx)² for each variable, and Σ W P P' for each term, as lanes that
    are still to be added up. Gives W's trace. A pair of panels is visited once, and counts twice.
    """
    rows, panels, _, mask = points
    width, trace = rows.shape[1], 0.0
    dim, sums[:] = width // 4, 0.0
    across = np.zeros(used)
    for p in range(len(root)):
        left, s = p * LANES, slopes[p]
        end, down = min(used, left + LANES), load(mask, (0, 0)) * 0.0
        for first in range(0, end, ROWS):
            source, weight = root[first // LANES], 2.0 if first < left else 1.0
            product(
                w[first:], root[p], (left, 0), source, (left, first % LANES), 1, LANES, used - left
            )
            for i in range(first, first + ROWS):
                row = load(w, (i, 0))
                for k in range(len(dual)):
                    row = row - load(dual, (k, left)) * dual[k, i]
                store(w, (i, 0), row * load(mask, (0, left)) * (weight * mask[0, i]))
                pulls = load(w, (i, 0)) * load(s, (i, 0))
                store(s, (i, 0), pulls)
                trace += w[i, i - left] if i >= left else 0.0
                across[i] += total((pulls,))
                down = down + pulls
        for first in range(0, dim, ROWS):
            product(tile, s, (0, 0), rows, (0, first), 1, width, end)
            for j in range(first, min(first + ROWS, dim)):
                x = load(panels[p], (j, 0))
                own = x * (down * x - load(tile, (j - first, 0)) * 2.0)
                store(sums, (j, 0), load(sums, (j, 0)) + own)
        for first in range(dim, width, ROWS):
            product(tile, w, (0, 0), rows, (0, first), 1, width, end)
            for j in range(first, min(first + ROWS, width)):
                own = load(tile, (j - first, 0)) * load(panels[p], (j, 0))
                store(sums, (j, 0), load(sums, (j, 0)) + own)
    for i in range(used):
        for j in range(dim):
            sums[j, 0] += across[i] * rows[i, j] * rows[i, j]
    return trace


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
    ours, theirs, used = _room(count, dim, logs), _room(LANES, dim, logs), round_up(count, ROWS)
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
