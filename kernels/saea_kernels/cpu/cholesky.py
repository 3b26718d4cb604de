"""`saea_kernels.radial.factorise`, fused: distances, kernel, Cholesky and whitening in cache.

LAPACK through torch spends most of its time on copies at these sizes. Here U = Lᵀ is built one
panel of columns at a time, Uⱼᵢ = (Kⱼᵢ - Σₖ Uₖⱼ Uₖᵢ) / Uⱼⱼ, with one column in each lane.
The right-hand sides are further columns.
"""

import numpy as np

from saea_kernels.cpu.lanes import BYTES, compiled, load, round_up, store, tile_product, zeros
from saea_kernels.cpu.radial import Arrays, phi
from saea_kernels.types import Kind

_LANES = BYTES // 8
_ROWS = 8 if BYTES == 128 else 4  # half a panel
_product = tile_product(_ROWS)


@compiled
def _eliminate(
    upper: np.ndarray, top: int, rows: int, inverse: np.ndarray, tile: np.ndarray
) -> bool:
    """Finish `rows` rows of the panel at upper[top]. Returns whether a pivot failed."""
    height, failed = len(inverse), False
    for first in range(0, rows, _ROWS):
        source, lane = first // _LANES * height, first % _LANES
        _product(tile, upper, (top, 0), upper, (source, lane), 1, _LANES, first)
        for r in range(_ROWS):
            row = load(upper, (top + first + r, 0)) - load(tile, (r, 0))
            for k in range(first, first + r):
                factor = upper[np.uintp(source + k), np.uintp(lane + r)]
                row = row - load(upper, (top + k, 0)) * factor
            if source == top:  # the diagonal block
                store(tile, (r, 0), row)
                pivot = tile[r, lane + r]
                failed |= not pivot > 0
                inverse[first + r] = 1 / np.sqrt(pivot) if pivot > 0 else 0.0
            store(upper, (top + first + r, 0), row * inverse[first + r])
    return failed


@compiled
def factorise(
    b: int, data: Arrays, kernel: tuple[int, float, float, float], factor: Arrays
) -> None:
    x, mask, rhs, shape, ridge = data
    kind, bend, lift, spacing = kernel
    lower, whitened, kept, failed = factor
    count, dim = x.shape[1:]
    height = round_up(count, _LANES)
    upper = zeros((height // _LANES + 1) * height, _LANES, x)  # the last panel is for rhs
    points, norms, keep = zeros(height, dim, x), zeros(1, height, x), zeros(1, height, x)
    columns, tile, nearest = zeros(dim, _LANES, x), zeros(_ROWS, _LANES, x), zeros(1, _LANES, x)
    inverse, is_radial = np.empty(height), kind != Kind.QUADRATIC
    for i in range(count):
        keep[0, i], norm = mask[b, i], 0.0
        for j in range(dim):
            points[i, j] = x[b, i, j]
            norm += x[b, i, j] * x[b, i, j]
        norms[0, i] = norm * is_radial

    failed[b] = False
    for left in range(0, height, _LANES):
        top, rows, used = left // _LANES * height, left + _LANES, min(_LANES, count - left)
        for lane in range(_LANES):
            nearest[0, lane] = np.inf
            for j in range(dim):
                columns[j, lane] = points[left + lane, j] * (-2 if is_radial else 1)
        for first in range(0, rows, _ROWS):
            _product(tile, columns, (0, 0), points, (first, 0), dim, 1, dim)
            for i in range(first, first + _ROWS):
                distances = load(tile, (i - first, 0)) + load(norms, (0, left)) + norms[0, i]
                store(upper, (top + i, 0), distances)
                if i < left and mask[b, i] > 0:
                    store(nearest, (0, 0), min(load(nearest, (0, 0)), distances))

        for lane in range(used if is_radial else 0):
            upper[top + left + lane, lane] = 0
            for i in range(left, left + lane):
                if mask[b, i] > 0:
                    nearest[0, lane] = min(nearest[0, lane], upper[top + i, lane])
            if max(nearest[0, lane], 0) < spacing * spacing:
                keep[0, left + lane] = 0

        for i in range(rows):
            distances = load(upper, (top + i, 0))
            entries = phi(kind, shape[b] * distances) - bend * distances + lift
            store(upper, (top + i, 0), entries * load(keep, (0, left)) * keep[0, i])
        for lane in range(_LANES):
            upper[top + left + lane, lane] += ridge[b] if keep[0, left + lane] else 1.0
        failed[b] |= _eliminate(upper, top, rows, inverse, tile)

        for lane in range(used):
            kept[b, left + lane] = keep[0, left + lane]
            row = lower[b, left + lane]
            for i in range(left + lane + 1):
                row[i] = upper[np.uintp(top + i), lane]
            row[left + lane + 1 :] = 0

    top = height // _LANES * height
    for left in range(0, rhs.shape[2], _LANES):
        used = min(_LANES, rhs.shape[2] - left)
        for i in range(count):
            for lane in range(used):
                upper[top + i, lane] = rhs[b, i, np.uintp(left + lane)] * keep[0, i]
        _eliminate(upper, top, height, inverse, tile)
        for i in range(count):
            for lane in range(used):
                whitened[b, i, np.uintp(left + lane)] = upper[np.uintp(top + i), lane]
