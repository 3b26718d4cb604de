"""The gradient of the deviance under a Gaussian kernel, for one model at a time in cache.

`saea_torch.surrogates.gaussian_process` is the reference.
"""

import numpy as np

from saea_kernels.cpu.cholesky import LANES, ROWS, panel_top, product
from saea_kernels.cpu.lanes import Arrays, compiled, exp, load, store, total
from saea_kernels.cpu.likelihood import (
    Likelihood,
    Panels,
    factor,
    new_likelihood,
    solve,
    weighted_sums,
)


@compiled
def _store_points(points: Panels, z: np.ndarray, mask: np.ndarray) -> None:
    for i in range(len(z)):
        points.norms[0, i], points.mask[0, i] = 0.0, mask[i]
        for j in range(z.shape[1]):
            points.rows[i, j] = points.panels[i // LANES, j, i % LANES] = z[i, j]
            points.norms[0, i] += z[i, j] * z[i, j]


@compiled
def _covariances(work: Likelihood, signal: float, left: int) -> None:
    """Of the panel whose first column is `left`. This kernel is its own slope."""
    rows, panels, norms, mask = work.points
    dim, end = rows.shape[1], min(work.height, left + LANES)
    panel, slopes = work.upper[panel_top(left) :], work.slopes[left // LANES]
    for first in range(0, end, ROWS):
        product(panel[first:], panels[left // LANES], (0, 0), rows, (first, 0), dim, 1, dim)
        for i in range(first, first + ROWS):
            squares = load(norms, (0, left)) + norms[0, i] - load(panel, (i, 0)) * 2.0
            amplitude = load(mask, (0, left)) * (signal * mask[0, i])
            entries = exp((max(squares, 0.0) * -0.5,)) * amplitude
            store(panel, (i, 0), entries)
            store(slopes, (i, 0), entries)
    for i in range(left, end):
        panel[i, i - left] = signal


@compiled
def slopes(block: int, size: int, data: Arrays, out: np.ndarray) -> None:
    """For one block of models."""
    z, y, mask, variances = data
    count, dim = z.shape[1:]
    work = new_likelihood(count, dim, y.shape[2], out)
    for b in range(block * size, min(len(z), (block + 1) * size)):
        signal, noise = variances[b]
        real_count = mask[b].sum()
        _store_points(work.points, z[b], mask[b])
        for left in range(0, count, LANES):
            _covariances(work, signal, left)
        log_det = factor(work, noise, 0.0)
        scale = np.exp(solve(work, y[b]) / real_count)  # yᵀ K⁻¹ y / n
        for i in range(count):  # the scale is not at its likeliest here, but is part of K
            work.dual[0, i] *= np.sqrt(scale)
        trace = weighted_sums(work, dim)
        for j in range(dim):
            out[b, j] = total((load(work.sums, (j, 0)),))
        out[b, dim] = real_count * (1 - scale) - noise * trace  # since tr(W K) = n - yᵀ K⁻¹ y
        out[b, dim + 1] = trace
        if not np.isfinite(log_det + trace):  # it has broken down, and teaches nothing
            out[b] = 0.0
