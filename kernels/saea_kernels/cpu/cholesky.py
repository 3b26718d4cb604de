"""A fused Cholesky factorisation, which keeps what it shares with the one before.

LAPACK through torch spends most of its time on copies at these sizes. Here U = Lᵀ is built one
panel of columns at a time, Uⱼᵢ = (Kⱼᵢ - Σₖ Uₖⱼ Uₖᵢ) / Uⱼⱼ, with one column in each lane.
A panel depends only on the points up to its own. So if a model starts with the same points as the
last one, those panels stay, and the result has the same bits as a fresh one.
"""

from typing import NamedTuple

import numpy as np

from saea_kernels.cpu.lanes import (
    BYTES,
    Arrays,
    compiled,
    load,
    round_up,
    store,
    tile_product,
    zeros,
)
from saea_kernels.cpu.radial import phi
from saea_kernels.types import Kind

LANES = BYTES // 8
ROWS = LANES // 2
product = tile_product(ROWS)

# The fields of `Covariance` for one model, and then the number of terms in its tail.
Parameters = tuple[float, ...]


class Workspace(NamedTuple):
    """One factorisation of up to c points."""

    parameters: np.ndarray  # (7,)
    size: np.ndarray  # (1,): how many points
    points: np.ndarray  # (c, d)
    mask: np.ndarray  # (1, c)
    kept: np.ndarray  # (1, c): the mask, without the points that repeat an earlier one
    norms: np.ndarray  # (1, c)
    inverse_pivots: np.ndarray  # (1, c): 1 / Uᵢᵢ
    upper: np.ndarray  # (c (c / lanes + 1) / 2, lanes): see `panel_top`
    basis: np.ndarray  # (c · panels, lanes): L⁻¹ [1, x]


@compiled
def panel_top(column: int) -> int:
    """The row of `upper` at which this column's panel starts."""
    panel = column // LANES
    return panel * (panel + 1) // 2 * LANES


@compiled
def eliminate(
    upper: np.ndarray, inverse_pivots: np.ndarray, panel: np.ndarray, rows: tuple[int, ...]
) -> bool:
    """Multiply a panel by L⁻¹. Returns whether a pivot failed.

    `rows` has four: the panel is 0 before `top`, and is done before `start`. From `diagonal` on it
    is U's own diagonal block, which gives new pivots, and it stops at `end`.
    """
    top, start, diagonal, end = rows
    tile = np.empty((ROWS, LANES))
    failed = False
    for first in range(start, end, ROWS):
        source, lane = panel_top(first), first % LANES
        product(tile, panel, (top, 0), upper, (source + top, lane), 1, LANES, first - top)
        for r in range(ROWS):
            row = load(panel, (first + r, 0)) - load(tile, (r, 0))
            for k in range(first, first + r):
                row = row - load(panel, (k, 0)) * upper[np.uintp(source + k), np.uintp(lane + r)]
            if first >= diagonal:
                store(tile, (r, 0), row)
                pivot = tile[r, lane + r]
                failed |= not pivot > 0
                inverse_pivots[0, first + r] = 1 / np.sqrt(pivot) if pivot > 0 else 0.0
            store(panel, (first + r, 0), row * inverse_pivots[0, first + r])
    return failed


@compiled
def _store_points(work: Workspace, x: np.ndarray, mask: np.ndarray, parameters: Parameters) -> int:
    """Store the points, and return the first column that must be built again."""
    count, dim = x.shape
    points = work.points
    same = min(work.size[0], count)
    for i in range(len(parameters)):
        if work.parameters[i] != parameters[i]:
            work.parameters[i] = parameters[i]
            same = 0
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
        work.mask[0, i] = work.kept[0, i] = mask[i] if i < count else 0.0
        work.norms[0, i] = 0.0 if parameters[0] == Kind.QUADRATIC.value else norm
    return start


@compiled
def _covariances(work: Workspace, panel: np.ndarray, left: int, parameters: Parameters) -> None:
    """Fill a panel with K's columns from `left` on, down to the diagonal."""
    kind, shape, ridge, square_weight, constant, spacing, _ = parameters
    points, mask, kept, norms = work.points, work.mask, work.kept, work.norms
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

    if is_radial:  # leave out a point that repeats an earlier one
        for lane in range(LANES):
            panel[left + lane, lane] = 0
            for i in range(left, left + lane):
                if mask[0, i] > 0:
                    nearest[0, lane] = min(nearest[0, lane], panel[i, lane])
            if max(nearest[0, lane], 0) < spacing * spacing:
                kept[0, left + lane] = 0

    for i in range(left + LANES):
        distances = load(panel, (i, 0))
        entries = phi(int(kind), shape * distances) - square_weight * distances + constant
        store(panel, (i, 0), entries * load(kept, (0, left)) * kept[0, i])
    for lane in range(LANES):
        panel[left + lane, lane] += ridge if kept[0, left + lane] else 1.0


@compiled
def factor(work: Workspace, x: np.ndarray, mask: np.ndarray, parameters: Parameters) -> bool:
    """Factor the covariance of x (n, d), and whiten its basis. Returns whether a pivot failed."""
    start = _store_points(work, x, mask, parameters)
    height, zero = round_up(len(x), LANES), np.intp(0)
    upper, inverse_pivots = work.upper, work.inverse_pivots
    failed = False
    for left in range(start, height, LANES):
        panel = upper[panel_top(left) :]
        _covariances(work, panel, left, parameters)
        failed |= eliminate(upper, inverse_pivots, panel, (zero, zero, left, left + LANES))

    terms, points, kept = int(parameters[-1]), work.points, work.kept
    for left in range(0, terms, LANES):
        panel = work.basis[left // LANES * len(points) :]
        for i in range(start, height):
            for term in range(left, left + LANES):
                entry = 1.0 if term == 0 else points[i, term - 1] if term < terms else 0.0
                panel[i, term - left] = entry * kept[0, i]
        eliminate(upper, inverse_pivots, panel, (zero, start, height, height))
    work.size[0] = 0 if failed else len(x)
    return failed


@compiled
def parameters_of(row: np.ndarray) -> Parameters:
    return row[0], row[1], row[2], row[3], row[4], row[5], row[6]


@compiled
def factorise(b: int, work: Workspace, data: Arrays, parameters: np.ndarray, out: Arrays) -> None:
    """`saea_kernels.radial.factorise`."""
    x, mask, rhs = data
    lower, whitened, out_kept, failed = out
    count, upper, kept = x.shape[1], work.upper, work.kept
    failed[b] = factor(work, x[b], mask[b], parameters_of(parameters[b]))
    for i in range(count):
        out_kept[b, i] = kept[0, i]
        row, top, lane = lower[b, i], panel_top(i), i % LANES
        for j in range(i + 1):
            row[j] = upper[np.uintp(top + j), np.uintp(lane)]
        row[i + 1 :] = 0

    height, zero = round_up(count, LANES), np.intp(0)
    panel = zeros(height, LANES, x)
    for left in range(0, rhs.shape[2], LANES):
        used = min(LANES, rhs.shape[2] - left)
        for i in range(count):
            for lane in range(used):
                panel[i, lane] = rhs[b, i, np.uintp(left + lane)] * kept[0, i]
        eliminate(upper, work.inverse_pivots, panel, (zero, zero, height, height))
        for i in range(count):
            for lane in range(used):
                whitened[b, i, np.uintp(left + lane)] = panel[i, lane]
