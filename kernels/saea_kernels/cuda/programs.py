"""The swarm and the DE of `saea_kernels.reference`, as one Triton kernel.

A program runs the whole search of one model. Its population lives in scratch memory and is
handled in tiles, so registers and shared memory do not grow with any size. A barrier stands
wherever one thread reads what another wrote.

A large model can be split: then several programs run the same search, with the same random
numbers, and each sums over its own centres. They read each other's sums in the next launch.
"""

# ruff: noqa: ANN001, ANN201, ANN202 (Triton reads annotations as argument types)
# mypy: ignore-errors

import inspect

import triton
import triton.language as tl

from saea_kernels import random, types

_CONSTRICTION = tl.constexpr(types.CONSTRICTION)
_ACCELERATION = tl.constexpr(types.ACCELERATION)
_FIRST_MULTIPLIER = tl.constexpr(random.FIRST_MULTIPLIER)
_SECOND_MULTIPLIER = tl.constexpr(random.SECOND_MULTIPLIER)
_UNIT = tl.constexpr(random.UNIT)
CUBIC = tl.constexpr(int(types.Kind.CUBIC))
LINEAR = tl.constexpr(int(types.Kind.LINEAR))
THIN_PLATE = tl.constexpr(int(types.Kind.THIN_PLATE))
GAUSSIAN = tl.constexpr(int(types.Kind.GAUSSIAN))

ROWS = tl.constexpr(32)  # particles in a tile
COLUMNS = tl.constexpr(16)  # variables in a tile


def program(function):
    """A kernel with one binary for each choice of its constants, whose names are in capitals.

    Triton would also compile one for each size that is 1 or a multiple of 16, and for each
    pointer's alignment. The check at first use would never see those.
    """
    arguments = [name for name in inspect.signature(function).parameters if not name.isupper()]
    return triton.jit(function, do_not_specialize=arguments)


@triton.jit
def _bits(counter):
    state = counter.to(tl.uint32)
    state = (state ^ (state >> 16)) * _FIRST_MULTIPLIER
    state = (state ^ (state >> 15)) * _SECOND_MULTIPLIER
    return ((state ^ (state >> 16)) >> 8).to(tl.int32)


@triton.jit
def uniform(counter, like):
    return _bits(counter).to(like.dtype) * _UNIT


@triton.jit
def phi(s, KIND: tl.constexpr):
    if KIND == CUBIC:
        value = s * tl.sqrt(s)
    elif KIND == LINEAR:
        value = -tl.sqrt(s)
    elif KIND == THIN_PLATE:
        value = 0.5 * s * tl.log(s)
    elif KIND == GAUSSIAN:
        value = tl.exp(-s)
    else:
        value = 1 / tl.sqrt(1 + s)
    return value


@triton.jit
def evaluate(
    x, out, model, size, dim, count, split, splits, KIND: tl.constexpr, CENTRES: tl.constexpr
):
    """out[p] = this program's share of f(x[p]), without the constant."""
    centres, norms, weights, shape, slope = model
    for first in range(0, size, ROWS):
        p = first + tl.arange(0, ROWS)
        length = tl.zeros([ROWS], x.dtype.element_ty)
        value = tl.zeros([ROWS], x.dtype.element_ty)
        for column in range(0, dim, COLUMNS):
            j = column + tl.arange(0, COLUMNS)
            tile = tl.load(x + p[:, None] * dim + j, (p[:, None] < size) & (j < dim), 0.0)
            length += tl.sum(tile * tile, 1)
            value += tl.sum(tile * tl.load(slope + j, j < dim, 0.0), 1) / splits
        for panel in range(split * CENTRES, count, splits * CENTRES):
            i = panel + tl.arange(0, CENTRES)
            products = tl.zeros([ROWS, CENTRES], x.dtype.element_ty)
            for column in range(0, dim, COLUMNS):
                j = column + tl.arange(0, COLUMNS)
                tile = tl.load(x + p[:, None] * dim + j, (p[:, None] < size) & (j < dim), 0.0)
                other = tl.load(
                    centres + j[:, None] * count + i, (j[:, None] < dim) & (i < count), 0.0
                )
                products = tl.dot(
                    tile, other, products, input_precision="ieee", out_dtype=tile.dtype
                )
            distances = length[:, None] + tl.load(norms + i, i < count, 0.0) - 2 * products
            s = tl.maximum(tl.load(shape) * distances, 1e-30)
            value += tl.sum(tl.load(weights + i, i < count, 0.0) * phi(s, KIND), 1)
        tl.store(out + p, value, p < size)


@triton.jit
def _keep_better(best, best_y, x, sums, size, dim, splits):
    for first in range(0, size, ROWS):
        p = first + tl.arange(0, ROWS)
        y = tl.zeros([ROWS], x.dtype.element_ty)
        for split in range(splits):
            y += tl.load(sums + split * size + p, p < size, 0.0)
        better = (y < tl.load(best_y + p, p < size, 0.0)) & (p < size)
        for column in range(0, dim, COLUMNS):
            j = column + tl.arange(0, COLUMNS)
            at, inside = p[:, None] * dim + j, better[:, None] & (j < dim)
            tl.store(best + at, tl.load(x + at, inside), inside)
        tl.debug_barrier()
        tl.store(best_y + p, y, better)


@triton.jit
def _three_others(p, counter, size):
    a = _bits(counter) % (size - 1)
    b = _bits(counter + 1) % (size - 2)
    c = _bits(counter + 2) % (size - 3)
    b += (b >= a).to(tl.int32)
    c += (c >= tl.minimum(a, b)).to(tl.int32)
    c += (c >= tl.maximum(a, b)).to(tl.int32)
    return (p + 1 + a) % size, (p + 1 + b) % size, (p + 1 + c) % size


@triton.jit
def _propose(
    x, velocity, best, halves, rates, seed, turn, leader, size, dim, stride, EVOLVE: tl.constexpr
):
    """Turn 0 scatters the population, and each later one moves it."""
    for first in range(0, size, ROWS):
        p = first + tl.arange(0, ROWS)[:, None]
        for column in range(0, dim, COLUMNS):
            j = column + tl.arange(0, COLUMNS)[None, :]
            at, inside = p * dim + j, (p < size) & (j < dim)
            half = tl.load(halves + j, j < dim, 0.0)
            draw = p * dim + j * tl.where(turn > 0, stride, 1)
            first_draw = uniform(seed + tl.maximum(2 * turn - 1, 0) * size * dim + draw, half)
            second_draw = uniform(seed + 2 * turn * size * dim + draw, half)
            new = 2 * half * first_draw - half
            if turn > 0:
                own = tl.load(best + at, inside, 0.0)
                if EVOLVE:
                    choices = ~seed + ((turn - 1) * size + p) * 4
                    a, b, c = _three_others(p, choices, size)
                    step = tl.load(best + b * dim + j, inside, 0.0)
                    step -= tl.load(best + c * dim + j, inside, 0.0)
                    mutant = tl.load(best + a * dim + j, inside, 0.0) + tl.load(rates) * step
                    crossed = (second_draw < tl.load(rates + 1)) | (_bits(choices + 3) % dim == j)
                    new = tl.where(crossed, tl.where(tl.abs(mutant) > half, new, mutant), own)
                else:
                    here = tl.load(x + at, inside, 0.0)
                    pull = first_draw * (own - here)
                    pull += second_draw * (tl.load(best + leader * dim + j, j < dim, 0.0) - here)
                    v = _CONSTRICTION * (tl.load(velocity + at, inside, 0.0) + _ACCELERATION * pull)
                    v = tl.minimum(tl.maximum(v, -2 * half), 2 * half)
                    new = tl.minimum(tl.maximum(here + v, -half), half)
                    tl.debug_barrier()
                    tl.store(velocity + at, v, inside)
            tl.store(x + at, new, inside)


@program
def search(
    centres,  # (b, d, n)
    norms,  # (b, n)
    weights,  # (b, n)
    shape,  # (b,)
    slope,  # (b, d)
    halves,  # (b, d): the box is [-half, half]
    seeds,  # (b,)
    rates,  # (2,): DE's scale and crossover
    scratch,  # (b, splits, 3, p, d): the best points, the positions and the velocities
    best_y,  # (b, splits, p), infinite at first
    sums,  # (b, 2, splits, p): for even and odd turns
    stalls,  # (b, splits): the turns without a new best
    size,
    dim,
    count,
    splits,
    first_turn,
    last_turn,
    iterations,
    patience,
    draw_stride,  # 0 if a particle's variables share their random numbers
    KIND: tl.constexpr,
    EVOLVE: tl.constexpr,
    CENTRES: tl.constexpr,  # in a tile
    POPULATION: tl.constexpr,  # a power of two, at least `size`
):
    b, split = tl.program_id(0).to(tl.int64), tl.program_id(1)
    model = (
        centres + b * dim * count,
        norms + b * count,
        weights + b * count,
        shape + b,
        slope + b * dim,
    )
    best = scratch + (b * splits + split) * 3 * size * dim
    x, velocity = best + size * dim, best + 2 * size * dim
    best_y += (b * splits + split) * size
    sums += b * 2 * splits * size
    seed, everyone = tl.load(seeds + b).to(tl.int32), tl.arange(0, POPULATION)
    record = tl.min(tl.load(best_y + everyone, everyone < size, float("inf")), 0)
    stalls += b * splits + split
    turn, stalled = first_turn, tl.load(stalls).to(tl.int32)
    while (turn <= last_turn) & (stalled < patience):
        if turn > 0:
            _keep_better(best, best_y, x, sums + (turn + 1) % 2 * splits * size, size, dim, splits)
        tl.debug_barrier()
        values = tl.load(best_y + everyone, everyone < size, float("inf"))
        lowest, leader = tl.min(values, 0, return_indices=True)
        stalled = tl.where((lowest < record) | (turn == 0), 0, stalled + 1)
        record = lowest
        if turn <= iterations:
            _propose(
                x,
                velocity,
                best,
                halves + b * dim,
                rates,
                seed,
                turn,
                leader,
                size,
                dim,
                draw_stride,
                EVOLVE,
            )
            tl.debug_barrier()
            out = sums + (turn % 2 * splits + split) * size
            evaluate(x, out, model, size, dim, count, split, splits, KIND, CENTRES)
            tl.debug_barrier()
        turn += 1
    tl.store(stalls, stalled)
