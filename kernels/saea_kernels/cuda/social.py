"""`saea_kernels.reference.social_swarm` in Triton. It is tiled and split as in `programs`."""

# ruff: noqa: ANN001, ANN201, ANN202 (Triton reads annotations as argument types)
# mypy: ignore-errors

import triton
import triton.language as tl

from saea_kernels.cuda.programs import COLUMNS, ROWS, evaluate, program, uniform


@triton.jit
def _sort(order, values, sums, offset, size, splits, MEMBERS: tl.constexpr):
    """order[rank] = p, by each particle's largest member."""
    for first in range(0, size, ROWS):
        p = first + tl.arange(0, ROWS)
        y = tl.full([ROWS], float("-inf"), values.dtype.element_ty)
        for k in tl.static_range(MEMBERS):
            member = tl.zeros([ROWS], values.dtype.element_ty) + tl.load(offset + k)
            for split in range(splits):
                member += tl.load(sums + (k * splits + split) * size + p, p < size, 0.0)
            y = tl.maximum(y, member)
        tl.store(values + p, y, p < size)
    tl.debug_barrier()
    for first in range(0, size, ROWS):
        p = first + tl.arange(0, ROWS)
        own, rank = tl.load(values + p, p < size, 0.0)[:, None], tl.zeros([ROWS], tl.int32)
        for others in range(0, size, ROWS):
            q = others + tl.arange(0, ROWS)[None, :]
            other = tl.load(values + q, q < size, float("inf"))
            rank += tl.sum(((other < own) | ((other == own) & (q < p[:, None]))).to(tl.int32), 1)
        tl.store(order + rank, p, p < size)


@triton.jit
def _learn(new, old, order, halves, counter, size, dim):
    """Positions and then velocities, from `old` to `new`, in the order of their ranks."""
    for first in range(0, size, ROWS):
        rank = first + tl.arange(0, ROWS)[:, None]
        p = tl.load(order + rank, rank < size, 0).to(tl.int32)
        for column in range(0, dim, COLUMNS):
            j = column + tl.arange(0, COLUMNS)[None, :]
            at, inside = rank * dim + j, (rank < size) & (j < dim)
            half, here = tl.load(halves + j, j < dim, 0.0), tl.load(old + p * dim + j, inside, 0.0)
            better = (uniform(counter + at, half) * rank.to(half.dtype)).to(tl.int32)
            teacher = tl.load(order + better, inside, 0).to(tl.int32)
            pull = tl.load(old + teacher * dim + j, inside, 0.0) - here
            v = tl.load(old + (size + p) * dim + j, inside, 0.0)
            v *= uniform(counter + size * dim + at, half)
            v = tl.where(rank > 0, v + uniform(counter + 2 * size * dim + at, half) * pull, 0.0)
            tl.store(new + at, tl.minimum(tl.maximum(here + v, -half), half), inside)
            tl.store(new + size * dim + at, v, inside)


@program
def social_swarm(
    centres,  # (b, d, n)
    norms,  # (b, n)
    weights,  # (b, k, n)
    shape,  # (b, k)
    slope,  # (b, k, d)
    offset,  # (b, k)
    halves,  # (b, d): the box is [-half, half]
    seeds,  # (b,)
    scratch,  # (b, splits, 2, 2, p, d): the positions and velocities, for even and odd turns
    values,  # (b, splits, p)
    order,  # (b, splits, p)
    sums,  # (b, 2, k, splits, p): for even and odd turns
    size,
    dim,
    count,
    splits,
    first_turn,
    last_turn,
    iterations,
    KINDS: tl.constexpr,
    MEMBERS: tl.constexpr,
    CENTRES: tl.constexpr,  # in a tile
):
    b, split = tl.program_id(0).to(tl.int64), tl.program_id(1)
    scratch += (b * splits + split) * 4 * size * dim
    values += (b * splits + split) * size
    order += (b * splits + split) * size
    sums += b * 2 * MEMBERS * splits * size
    seed = tl.load(seeds + b).to(tl.int32)
    for turn in range(first_turn, last_turn + 1):
        x, before = scratch + turn % 2 * 2 * size * dim, (turn + 1) % 2
        if turn > 0:
            earlier = sums + before * MEMBERS * splits * size
            _sort(order, values, earlier, offset + b * MEMBERS, size, splits, MEMBERS)
            tl.debug_barrier()
            counter = seed + 3 * (turn - 1) * size * dim
            _learn(
                x, scratch + before * 2 * size * dim, order, halves + b * dim, counter, size, dim
            )
            tl.debug_barrier()
        if turn < iterations:
            for k in tl.static_range(MEMBERS):
                m = b * MEMBERS + k
                model = (
                    centres + b * dim * count,
                    norms + b * count,
                    weights + m * count,
                    shape + m,
                    slope + m * dim,
                )
                out = sums + ((turn % 2 * MEMBERS + k) * splits + split) * size
                evaluate(
                    x, out, model, size, dim, count, split, splits, (KINDS >> 3 * k) & 7, CENTRES
                )
            tl.debug_barrier()
