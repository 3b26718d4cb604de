"""The parts of a Gaussian process's likelihood and its gradient that any covariance needs.

A matrix is held as panels (columns / lanes, rows, lanes), and is padded with independent points to
whole panels.
"""

from typing import NamedTuple

import numpy as np

from saea_kernels.cpu.cholesky import LANES, ROWS, product
from saea_kernels.cpu.lanes import compiled, load, round_up, store, total, zeros


class Points(NamedTuple):
    """Scaled, so that products give the squared distances and the terms' covariance."""

    rows: np.ndarray  # (n, width): the d scaled variables, and then any further terms
    panels: np.ndarray  # (n / lanes, width, lanes): the same, transposed
    norms: np.ndarray  # (1, n)
    mask: np.ndarray  # (1, n)


@compiled
def new_panels(columns: int, rows: int, like: np.ndarray) -> np.ndarray:
    count = round_up(columns, LANES) // LANES
    return zeros(count * rows, LANES, like).reshape(count, rows, LANES)


@compiled
def new_points(count: int, width: int, like: np.ndarray) -> Points:
    n = round_up(count, LANES)
    return Points(
        zeros(n, width, like), new_panels(n, width, like), zeros(1, n, like), zeros(1, n, like)
    )


@compiled
def eliminate(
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
def invert(upper: np.ndarray, inverse: np.ndarray, root: np.ndarray, used: int) -> None:
    """Fill in root = L⁻¹."""
    for p in range(len(root)):
        root[p, p * LANES :] = 0.0
        for lane in range(min(LANES, used - p * LANES)):
            root[p, p * LANES + lane, lane] = 1.0
        eliminate(upper, inverse, root[p], p * LANES, used)


@compiled
def duals(root: np.ndarray, y: np.ndarray, mask: np.ndarray, dual: np.ndarray, used: int) -> float:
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
def weighted_sums(
    points: Points,
    root: np.ndarray,
    slopes: np.ndarray,
    dual: np.ndarray,
    w: np.ndarray,
    tile: np.ndarray,
    sums: np.ndarray,
    used: int,
    dim: int,
) -> float:
    """With W = K⁻¹ - α αᵀ: Σ W s (Δx)² for each variable, and Σ W P P' for each term, as lanes that
    are still to be added up. Gives W's trace. A pair of panels is visited once, and counts twice.
    """
    rows, panels, _, mask = points
    width, trace = rows.shape[1], 0.0
    sums[:] = 0.0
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
