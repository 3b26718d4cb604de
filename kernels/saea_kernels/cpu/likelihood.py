"""The likelihood of one Gaussian process and its gradient, whatever its kernel.

`saea_torch.surrogates.likelihood` has the formulas and their names. Here a matrix is held as panels
(columns / lanes, rows, lanes), and is padded with independent points to whole panels.
"""

from typing import NamedTuple

import numpy as np

from saea_kernels.cpu.cholesky import LANES, ROWS, eliminate, panel_top, product
from saea_kernels.cpu.lanes import compiled, load, round_up, store, total, zeros


class Panels(NamedTuple):
    """Points, scaled so that products give the squared distances and the terms' covariance."""

    rows: np.ndarray  # (n, width): the d scaled variables, and then any further terms
    panels: np.ndarray  # (n / lanes, width, lanes): the same, transposed
    norms: np.ndarray  # (1, n)
    mask: np.ndarray  # (1, n)


class Likelihood(NamedTuple):
    """The memory for one model. Its kernel fills in the first three before `factor`."""

    points: Panels
    upper: np.ndarray  # K without its noise, and then U = Lᵀ; laid out as in `cholesky`
    slopes: np.ndarray  # panels: what multiplies W (Δx)² in the gradient
    height: int  # the points, in whole tiles
    inverse_pivots: np.ndarray  # (1, n)
    root: np.ndarray  # panels: L⁻¹
    dual: np.ndarray  # (outputs, n)
    sums: np.ndarray  # (width, lanes): see `weighted_sums`


@compiled
def new_points(count: int, width: int, like: np.ndarray) -> Panels:
    n = round_up(count, LANES)
    panels = _new_panels(n, width, like)
    return Panels(zeros(n, width, like), panels, zeros(1, n, like), zeros(1, n, like))


@compiled
def new_likelihood(count: int, width: int, outputs: int, like: np.ndarray) -> Likelihood:
    n = round_up(count, LANES)
    return Likelihood(
        new_points(count, width, like),
        zeros(panel_top(n), LANES, like),
        _new_panels(n, n, like),
        round_up(count, ROWS),
        zeros(1, n, like),
        _new_panels(n, n, like),
        zeros(outputs, n, like),
        zeros(width, LANES, like),
    )


@compiled
def _new_panels(columns: int, rows: int, like: np.ndarray) -> np.ndarray:
    return zeros(columns // LANES * rows, LANES, like).reshape(columns // LANES, rows, LANES)


@compiled
def factor(work: Likelihood, noise: float, jitter: float) -> float:
    """Add the noise, and fill in L⁻¹. Gives log det K, which is infinite if a pivot failed."""
    upper, inverse_pivots, height = work.upper, work.inverse_pivots, work.height
    zero = np.intp(0)
    for left in range(0, height, LANES):
        panel, end = upper[panel_top(left) :], min(height, left + LANES)
        for i in range(left, end):
            variance = panel[i, i - left] * (1 + jitter) + noise
            panel[i, i - left] = variance if work.points.mask[0, i] else 1.0
        eliminate(upper, inverse_pivots, panel, (zero, zero, left, end))
    for left in range(0, height, LANES):
        panel = work.root[left // LANES]
        panel[left:] = 0.0
        for i in range(left, min(height, left + LANES)):
            panel[i, i - left] = 1.0
        eliminate(upper, inverse_pivots, panel, (left, left, height, height))
    return -2 * np.log(inverse_pivots[0, :height]).sum()


@compiled
def solve(work: Likelihood, y: np.ndarray) -> float:
    """Fill in α / √(outputs · σ²) for y (n, outputs). Gives the outputs' mean of n log σ²."""
    root, dual, mask, height = work.root, work.dual, work.points.mask, work.height
    count, outputs = y.shape
    real_count, mean_term = mask.sum(), 0.0
    whitened = np.empty(height)
    for k in range(outputs):
        dual[k] = 0.0
        for i in range(count):
            dual[k, i] = y[i, k] * mask[0, i]
        for i in range(height):
            row = load(root[0], (i, 0)) * load(dual, (k, 0))
            for p in range(1, i // LANES + 1):
                row = row + load(root[p], (i, 0)) * load(dual, (k, p * LANES))
            whitened[i] = total((row,))
        scale = (whitened * whitened).sum() / real_count + 1e-200
        mean_term += real_count * np.log(scale) / outputs
        for p in range(len(root)):
            column = load(dual, (k, 0)) * 0.0
            for i in range(p * LANES, height):
                column = column + load(root[p], (i, 0)) * whitened[i]
            store(dual, (k, p * LANES), column * (1 / np.sqrt(outputs * scale)))
    return mean_term


@compiled
def weighted_sums(work: Likelihood, dim: int) -> float:
    """Fill in Σ W slope (Δx)² for each variable, and Σ W P P' for each further term, as lanes that
    are still to be added up. Gives W's trace. A pair of panels is visited once, and counts twice.
    """
    rows, panels, _, mask = work.points
    root, dual, sums, height = work.root, work.dual, work.sums, work.height
    width, trace = rows.shape[1], 0.0
    w, tile = zeros(height, LANES, rows), zeros(ROWS, LANES, rows)
    row_totals = np.zeros(height)
    sums[:] = 0.0
    for p in range(len(root)):
        left, w_slopes = p * LANES, work.slopes[p]  # the slopes become W · slope
        end, column_totals = min(height, left + LANES), load(mask, (0, 0)) * 0.0
        for first in range(0, end, ROWS):
            source, start = root[first // LANES], (left, first % LANES)
            product(w[first:], root[p], (left, 0), source, start, 1, LANES, height - left)
            visits = 2.0 if first < left else 1.0
            for i in range(first, first + ROWS):
                row = load(w, (i, 0))
                for k in range(len(dual)):
                    row = row - load(dual, (k, left)) * dual[k, i]
                store(w, (i, 0), row * load(mask, (0, left)) * (visits * mask[0, i]))
                w_slope = load(w, (i, 0)) * load(w_slopes, (i, 0))
                store(w_slopes, (i, 0), w_slope)
                trace += w[i, i - left] if i >= left else 0.0
                row_totals[i] += total((w_slope,))
                column_totals = column_totals + w_slope
        for first in range(0, dim, ROWS):
            product(tile, w_slopes, (0, 0), rows, (0, first), 1, width, end)
            for j in range(first, min(first + ROWS, dim)):
                x = load(panels[p], (j, 0))
                own = x * (column_totals * x - load(tile, (j - first, 0)) * 2.0)
                store(sums, (j, 0), load(sums, (j, 0)) + own)
        for first in range(dim, width, ROWS):
            product(tile, w, (0, 0), rows, (0, first), 1, width, end)
            for j in range(first, min(first + ROWS, width)):
                own = load(tile, (j - first, 0)) * load(panels[p], (j, 0))
                store(sums, (j, 0), load(sums, (j, 0)) + own)
    for i in range(height):
        for j in range(dim):
            sums[j, 0] += row_totals[i] * rows[i, j] * rows[i, j]
    return trace
