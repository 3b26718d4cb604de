"""The gradient of the deviance under a Gaussian covariance, for one model at a time in cache.

`saea_torch.surrogates.gaussian_process` is the reference.
"""

import numpy as np

from saea_kernels.cpu.cholesky import LANES, ROWS, product
from saea_kernels.cpu.lanes import compiled, exp, load, round_up, store, total, zeros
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


@compiled
def _place(points: Points, z: np.ndarray, mask: np.ndarray) -> None:
    for i in range(len(z)):
        points.norms[0, i], points.mask[0, i] = 0.0, mask[i]
        for j in range(z.shape[1]):
            points.rows[i, j] = points.panels[i // LANES, j, i % LANES] = z[i, j]
            points.norms[0, i] += z[i, j] * z[i, j]


@compiled
def _covariances(points: Points, signal: float, p: int, end: int, out: np.ndarray) -> None:
    """(end, lanes), of the first `end` points with panel p."""
    (rows, panels, norms, mask), dim = points, points.rows.shape[1]
    for first in range(0, end, ROWS):
        product(out[first:], panels[p], (0, 0), rows, (first, 0), dim, 1, dim)
        for i in range(first, first + ROWS):
            squares = load(norms, (0, p * LANES)) + norms[0, i] - load(out, (i, 0)) * 2.0
            both = load(mask, (0, p * LANES)) * (signal * mask[0, i])
            store(out, (i, 0), exp((max(squares, 0.0) * -0.5,)) * both)


@compiled
def slopes(share: int, size: int, data: Arrays, out: np.ndarray) -> None:
    """For the models of one share."""
    z, y, mask, variances = data
    count, dim = z.shape[1:]
    points, n, used = new_points(count, dim, out), round_up(count, LANES), round_up(count, ROWS)
    upper, shared, root = new_panels(n, n, out), new_panels(n, n, out), new_panels(n, n, out)
    inverse, dual, tile = np.empty(n), zeros(1, n, out), zeros(2 * ROWS, LANES, out)
    sums = zeros(dim + ROWS, LANES, out)
    for b in range(share * size, min(len(z), (share + 1) * size)):
        _place(points, z[b], mask[b])
        (signal, noise), real, inverse[:] = variances[b], mask[b].sum(), 0.0
        for p in range(len(upper)):
            end = min(used, (p + 1) * LANES)
            _covariances(points, signal, p, end, shared[p])
            for i in range(end):
                store(upper[p], (i, 0), load(shared[p], (i, 0)))
            for i in range(p * LANES, end):
                upper[p, i, i % LANES] = signal + noise if points.mask[0, i] else 1.0
            eliminate(upper, inverse, upper[p], 0, end)
        invert(upper, inverse, root, used)
        scale = np.exp(duals(root, y[b], points.mask, dual, used) / real)  # yᵀ K⁻¹ y / n
        dual *= np.sqrt(scale)
        trace = weighted_sums(points, root, shared, dual, upper[0], tile, sums, used, dim)
        for j in range(dim):
            out[b, j] = total((load(sums, (j, 0)),))
        out[b, dim] = real * (1 - scale) - noise * trace  # since tr(W K) = n - yᵀ K⁻¹ y
        out[b, dim + 1] = trace
        if not np.isfinite(trace):  # it has broken down, and teaches nothing
            out[b], upper[:], root[:] = 0.0, 0.0, 0.0
