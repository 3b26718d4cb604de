"""Matérn processes on a GPU: one program holds one model's matrix in its registers.

`saea_torch.surrogates.covariance` has the formulas. Points come scaled and transposed, (4 d, n):
first √5 x / ℓ, and then √aₜ Pₜ(x) / ℓ.
"""

# ruff: noqa: ANN001, ANN201, ANN202 (Triton reads annotations as argument types)
# mypy: ignore-errors

import triton
import triton.language as tl

from saea_kernels.cuda.programs import program


@triton.jit
def _distances(ours, theirs, our_count, their_count, i, j, dim):
    """√5 r, of our points i from their points j."""
    squares = (0 * i[:, None] * j[None, :]).to(tl.float64)
    for k in range(dim):
        a = tl.load(ours + k * our_count + i, i < our_count, 0.0)
        b = tl.load(theirs + k * their_count + j, j < their_count, 0.0)
        squares += (a[:, None] - b[None, :]) * (a[:, None] - b[None, :])
    return tl.sqrt(squares)


@triton.jit
def _covariances(ours, theirs, our_count, their_count, i, j, dim):
    r = _distances(ours, theirs, our_count, their_count, i, j, dim)
    found = 1 + (3 + r * (3 + r)) * tl.exp(-r) * (1 / tl.full((), 3, tl.float64))
    for k in range(dim, 4 * dim):
        a = tl.load(ours + k * our_count + i, i < our_count, 0.0)
        found += a[:, None] * tl.load(theirs + k * their_count + j, j < their_count, 0.0)[None, :]
    return found


@program
def deviance(points, y, mask, diagonals, values, sums, count, dim, outputs, N: tl.constexpr):
    """`sums` (4 d + 1,) gets Σ W s (Δx)², Σ W P P' and the trace of W = K⁻¹ - α αᵀ."""
    b, i = tl.program_id(0).to(tl.int64), tl.arange(0, N)
    points, sums, y = (
        points + b * 4 * dim * count,
        sums + b * (4 * dim + 1),
        y + b * outputs * count,
    )
    kept = tl.load(mask + b * count + i, i < count, 0.0)
    pairs, is_diagonal = kept[:, None] * kept[None, :], i[:, None] == i[None, :]
    matrix = _covariances(points, points, count, count, i, i, dim)
    matrix = matrix * pairs + tl.where(
        is_diagonal, tl.load(diagonals + b * count + i, i < count, 1.0)[:, None], 0.0
    )
    value = tl.sum(kept) * 0
    for k in range(count):  # the sweep operator (Goodnight 1979), which ends at -K⁻¹
        column = tl.sum(tl.where(i[None, :] == k, matrix, 0.0), 1)
        pivot = tl.sum(tl.where(i == k, column, 0.0))
        ratios = tl.where(i == k, -1.0, column) / pivot
        swept = tl.where(
            i[:, None] == k, ratios[None, :], matrix - column[:, None] * ratios[None, :]
        )
        matrix = tl.where(i[None, :] == k, ratios[:, None], swept)
        value += tl.log(pivot)
    # Padding has only its diagonal left, so one mask clears it. A second would spill registers.
    w, real = -matrix * kept[None, :], tl.sum(kept)
    for k in range(outputs):
        own = tl.load(y + k * count + i, i < count, 0.0) * kept
        dual = -tl.sum(matrix * own[None, :], 1)
        scale = tl.sum(dual * own) / real
        scale += (scale == 0).to(tl.float64)
        w -= dual[:, None] * (dual / (scale * outputs))[None, :]
        value += real * tl.log(scale) / outputs
    tl.store(values + b, value)
    tl.store(sums + 4 * dim, tl.sum(tl.sum(tl.where(is_diagonal, w, 0.0), 1)))
    for k in range(dim, 4 * dim):
        a = tl.load(points + k * count + i, i < count, 0.0)
        tl.store(sums + k, tl.sum(tl.sum(w * a[None, :], 1) * a))
    r = _distances(points, points, count, count, i, i, dim)  # again, to spare registers
    w *= (1 + r) * tl.exp(-r)
    for k in range(dim):
        a = tl.load(points + k * count + i, i < count, 0.0)
        gaps = a[:, None] - a[None, :]
        tl.store(sums + k, tl.sum(tl.sum(w * gaps * gaps, 1)))


@program
def posterior(
    points,
    queries,
    root,
    dual,
    means,
    explained,
    count,
    asked,
    dim,
    outputs,
    N: tl.constexpr,
    P: tl.constexpr,
):
    """Of P queries. `root` and `dual` (outputs, n) are 0 for padding. `explained` gets ‖L⁻¹ k‖²."""
    tiles = tl.cdiv(asked, P)
    b = (tl.program_id(0) // tiles).to(tl.int64)
    i, j = tl.program_id(0) % tiles * P + tl.arange(0, P), tl.arange(0, N)
    points, queries = points + b * 4 * dim * count, queries + b * 4 * dim * asked
    cross = _covariances(queries, points, asked.to(tl.int64), count, i, j, dim)
    for k in range(outputs):
        weights = tl.load(dual + (b * outputs + k) * count + j, j < count, 0.0)
        tl.store(
            means + (b * asked + i) * outputs + k, tl.sum(cross * weights[None, :], 1), i < asked
        )
    total = (0 * i).to(tl.float64)
    for k in range(count):
        row = tl.load(root + (b * count + k) * count + j, j < count, 0.0)
        known = tl.sum(cross * row[None, :], 1)
        total += known * known
    tl.store(explained + b * asked + i, total, i < asked)
