"""`saea_kernels.reference.descend` in Triton. A program keeps one start in its registers."""

# ruff: noqa: ANN001, ANN201, ANN202 (Triton reads annotations as argument types)
# mypy: ignore-errors

import triton
import triton.language as tl

from saea_kernels import types
from saea_kernels.cuda.programs import CUBIC, GAUSSIAN, LINEAR, THIN_PLATE, phi, program, uniform

_ZERO_DISTANCE = tl.constexpr(types.ZERO_DISTANCE)


@triton.jit
def _slope(s, value, KIND: tl.constexpr):
    """dφ/ds, given value = φ(s)."""
    if KIND == CUBIC:
        slope = 1.5 * value / s
    elif KIND == LINEAR:
        slope = 0.5 / value
    elif KIND == THIN_PLATE:
        slope = value / s + 0.5
    elif KIND == GAUSSIAN:
        slope = -value
    else:
        slope = -0.5 * value * value * value
    return tl.where(s > _ZERO_DISTANCE, slope, 0.0)


@triton.jit
def _evaluate(
    z, j, model, sizes, KINDS: tl.constexpr, MEMBERS: tl.constexpr, CENTRES: tl.constexpr
):
    centres, metric, weights, curvature, slope = model
    dim, count, hessian_rows = sizes
    tail = tl.load(slope + j, j < dim, 0.0)
    gradient = tail
    for first in range(0, hessian_rows, CENTRES):
        i = first + tl.arange(0, CENTRES)[:, None]
        in_hessian = (i < hessian_rows) & (j[None, :] < dim)
        rows = tl.load(curvature + i * dim + j[None, :], in_hessian, 0.0)
        own_z = tl.sum(tl.where(i == j[None, :], z[None, :], 0.0), 1)  # z[i]
        gradient += 2 * tl.sum(rows * own_z[:, None], 0)
    value = tl.sum(z * (gradient + tail), 0) / 2
    for k in tl.static_range(MEMBERS):
        stretch = tl.load(metric + k * dim + j, j < dim, 0.0)[None, :]
        for panel in range(0, count, CENTRES):
            c = panel + tl.arange(0, CENTRES)
            inside = (c[:, None] < count) & (j[None, :] < dim)
            gaps = z[None, :] - tl.load(centres + c[:, None] * dim + j[None, :], inside, 0.0)
            s = tl.maximum(tl.sum(stretch * gaps * gaps, 1), 1e-30)
            weight = tl.load(weights + k * count + c, c < count, 0.0)
            term = phi(s, (KINDS >> 3 * k) & 7)
            value += tl.sum(weight * term, 0)
            pull = weight * _slope(s, term, (KINDS >> 3 * k) & 7)
            gradient += 2 * tl.sum(pull[:, None] * stretch * gaps, 0)
    return value, gradient


@program
def descend(
    centres,  # (m, n, d), for one model or for b
    metric,  # (m, k, d)
    weights,  # (m, k, n)
    curvature,  # (m, hessian_rows, d)
    slope,  # (m, d)
    lows,  # (b, d)
    highs,  # (b, d)
    seeds,  # (b,)
    start,  # (b, d), if one is given
    ends,  # (b, p, d)
    values,  # (b, p)
    models,
    starts,
    dim,
    count,
    hessian_rows,
    given,
    iterations,
    KINDS: tl.constexpr,
    MEMBERS: tl.constexpr,
    CENTRES: tl.constexpr,  # in a tile
    WIDTH: tl.constexpr,  # a power of two, at least `dim`
):
    at, j = tl.program_id(0).to(tl.int64), tl.arange(0, WIDTH)
    b, p = at // starts, tl.program_id(0) % starts
    m, sizes = b % models, (dim, count, hessian_rows)
    model = (
        centres + m * count * dim,
        metric + m * MEMBERS * dim,
        weights + m * MEMBERS * count,
        curvature + m * hessian_rows * dim,
        slope + m * dim,
    )
    low, high = (
        tl.load(lows + b * dim + j, j < dim, 0.0),
        tl.load(highs + b * dim + j, j < dim, 0.0),
    )
    z = low + (high - low) * uniform(tl.load(seeds + b).to(tl.int32) + p * dim + j, low)
    z = tl.where(p < given, tl.load(start + b * dim + j, j < dim, 0.0), z)
    value, gradient = _evaluate(z, j, model, sizes, KINDS, MEMBERS, CENTRES)
    steepest = tl.max(tl.abs(gradient), 0)
    length = tl.max(high - low, 0) / 10 / tl.where(steepest > 0, steepest, 1.0)
    for _ in range(iterations):
        trial = tl.minimum(tl.maximum(z - length * gradient, low), high)
        trial_value, trial_gradient = _evaluate(trial, j, model, sizes, KINDS, MEMBERS, CENTRES)
        step, better = trial - z, trial_value < value
        secant_product = tl.sum(step * (trial_gradient - gradient), 0)
        secant = tl.sum(step * step, 0) / tl.where(secant_product > 0, secant_product, 1.0)
        secant = tl.where(secant_product > 0, secant, 4 * length)
        length = tl.where(better, secant, tl.minimum(secant, length / 2))
        z, gradient = tl.where(better, trial, z), tl.where(better, trial_gradient, gradient)
        value = tl.where(better, trial_value, value)
    tl.store(ends + at * dim + j, z, j < dim)
    tl.store(values + at, value)
