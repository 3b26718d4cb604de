"""A fused Cholesky factorisation, which keeps what it shares with the one before.

LAPACK through torch spends most of its time on copies at these sizes. Here U = Lᵀ is built one
panel of columns at a time, Uⱼᵢ = (Kⱼᵢ - Σₖ Uₖⱼ Uₖᵢ) / Uⱼⱼ, with one column in each lane.
A panel depends only on the points up to its own. So if a model starts with the same points as the
last one, those panels stay, and the result has the same bits as a fresh one.
"""

from typing import NamedTuple

import numpy as np

from saea_kernels.cpu.lanes import BYTES, compiled, load, round_up, store, tile_product, zeros
from saea_kernels.cpu.radial import Arrays, phi
from saea_kernels.types import Kind

LANES = BYTES // 8
ROWS = LANES // 2
product = tile_product(ROWS)

Kernel = tuple[float, ...]  # the fields of Covariance for one model, and the terms of its tail


class Work(NamedTuple):
    """One factorisation of up to c points."""

    kernel: np.ndarray  # (7,)
    held: np.ndarray  # (1,): how many points
    points: np.ndarray  # (c, d)
    mask: np.ndarray  # (1, c)
    keep: np.ndarray  # (1, c): the mask, without the points that repeat an earlier one
    norms: np.ndarray  # (1, c)
    inverse: np.ndarray  # (1, c): 1 / Uᵢᵢ
    upper: np.ndarray  # (c (c / lanes + 1) / 2, lanes): see `top_of`
    basis: np.ndarray  # (c · panels, lanes): L⁻¹ [1, x]


@compiled
def top_of(column: int) -> int:
    """The row of `upper` at which this column's panel starts."""
    panel = column // LANES
    return panel * (panel + 1) // 2 * LANES


@compiled
def eliminate(work: Work, panel: np.ndarray, start: int, rows: int, diagonal: int) -> bool:
    """Multiply these rows of a panel by L⁻¹. Returns whether a pivot failed.

    `diagonal` is the row from which the panel is U's own diagonal block.
    """
    upper, inverse, failed = work.upper, work.inverse, False
    tile = np.empty((ROWS, LANES))
    for first in range(start, rows, ROWS):
        source, lane = top_of(first), first % LANES
        product(tile, panel, (0, 0), upper, (source, lane), 1, LANES, first)
        for r in range(ROWS):
            row = load(panel, (first + r, 0)) - load(tile, (r, 0))
            for k in range(first, first + r):
                row = row - load(panel, (k, 0)) * upper[np.uintp(source + k), np.uintp(lane + r)]
            if first >= diagonal:
                store(tile, (r, 0), row)
                pivot = tile[r, lane + r]
                failed |= not pivot > 0
                inverse[0, first + r] = 1 / np.sqrt(pivot) if pivot > 0 else 0.0
            store(panel, (first + r, 0), row * inverse[0, first + r])
    return failed


@compiled
def _take_in(work: Work, x: np.ndarray, mask: np.ndarray, kernel: Kernel) -> int:
    """Store the points, and return the first column that must be built again."""
    (count, dim), points = x.shape, work.points
    same = min(work.held[0], count)
    for i in range(len(kernel)):
        same *= work.kernel[i] == kernel[i]
        work.kernel[i] = kernel[i]
    for i in range(same):
        differences = int(work.mask[0, i] != mask[i])
        for j in range(dim):
            differences += points[i, j] != x[i, j]
        if differences:
            same = i
            break
    start = same // LANES * LANES
    for i in range(start, round_up(count, LANES)):
        norm = 0.0
        for j in range(dim):
            points[i, j] = x[i, j] if i < count else 0.0
            norm += points[i, j] * points[i, j]
        work.mask[0, i] = work.keep[0, i] = mask[i] if i < count else 0.0
        work.norms[0, i] = norm * (kernel[0] != Kind.QUADRATIC.value)
    return start


@compiled
def _covariances(work: Work, panel: np.ndarray, left: int, kernel: Kernel) -> None:
    """Fill a panel with K's columns from `left` on, down to the diagonal."""
    kind, shape, ridge, bend, lift, spacing, _ = kernel
    points, mask, keep, norms = work.points, work.mask, work.keep, work.norms
    dim, is_radial = points.shape[1], kind != Kind.QUADRATIC.value
    scratch = zeros(dim + ROWS + 1, LANES, points)
    tile, nearest = scratch[dim:], scratch[-1:]
    for lane in range(LANES):
        nearest[0, lane] = np.inf
        for j in range(dim):
            scratch[j, lane] = points[left + lane, j] * (-2 if is_radial else 1)
    for first in range(0, left + LANES, ROWS):
        product(tile, scratch, (0, 0), points, (first, 0), dim, 1, dim)
        for i in range(first, first + ROWS):
            distances = load(tile, (i - first, 0)) + load(norms, (0, left)) + norms[0, i]
            store(panel, (i, 0), distances)
            if i < left and mask[0, i] > 0:
                store(nearest, (0, 0), min(load(nearest, (0, 0)), distances))

    for lane in range(LANES if is_radial else 0):
        panel[left + lane, lane] = 0
        for i in range(left, left + lane):
            if mask[0, i] > 0:
                nearest[0, lane] = min(nearest[0, lane], panel[i, lane])
        if max(nearest[0, lane], 0) < spacing * spacing:
            keep[0, left + lane] = 0

    for i in range(left + LANES):
        distances = load(panel, (i, 0))
        entries = phi(int(kind), shape * distances) - bend * distances + lift
        store(panel, (i, 0), entries * load(keep, (0, left)) * keep[0, i])
    for lane in range(LANES):
        panel[left + lane, lane] += ridge if keep[0, left + lane] else 1.0


@compiled
def factor(work: Work, x: np.ndarray, mask: np.ndarray, kernel: Kernel) -> bool:
    """Factor the covariance of x (n, d), and whiten its basis. Returns whether a pivot failed."""
    start, height, failed = _take_in(work, x, mask, kernel), round_up(len(x), LANES), False
    for left in range(start, height, LANES):
        panel = work.upper[top_of(left) :]
        _covariances(work, panel, left, kernel)
        failed |= eliminate(work, panel, np.intp(0), left + LANES, left)

    terms, points, keep = int(kernel[-1]), work.points, work.keep
    for left in range(0, terms, LANES):
        panel = work.basis[left // LANES * len(points) :]
        for i in range(start, height):
            for term in range(left, left + LANES):
                entry = 1.0 if term == 0 else points[i, term - 1] if term < terms else 0.0
                panel[i, term - left] = entry * keep[0, i]
        eliminate(work, panel, start, height, height)
    work.held[0] = 0 if failed else len(x)
    return failed


@compiled
def factorise(b: int, work: Work, data: Arrays, kernels: np.ndarray, out: Arrays) -> None:
    """`saea_kernels.radial.factorise`."""
    (x, mask, rhs), (lower, whitened, kept, failed), k = data, out, kernels[b]
    count, upper, keep = x.shape[1], work.upper, work.keep
    failed[b] = factor(work, x[b], mask[b], (k[0], k[1], k[2], k[3], k[4], k[5], k[6]))
    for i in range(count):
        kept[b, i], row, top, lane = keep[0, i], lower[b, i], top_of(i), i % LANES
        for j in range(i + 1):
            row[j] = upper[np.uintp(top + j), np.uintp(lane)]
        row[i + 1 :] = 0

    height = round_up(count, LANES)
    panel = zeros(height, LANES, x)
    for left in range(0, rhs.shape[2], LANES):
        used = min(LANES, rhs.shape[2] - left)
        for i in range(count):
            for lane in range(used):
                panel[i, lane] = rhs[b, i, np.uintp(left + lane)] * keep[0, i]
        eliminate(work, panel, np.intp(0), height, height)
        for i in range(count):
            for lane in range(used):
                whitened[b, i, np.uintp(left + lane)] = panel[i, lane]
