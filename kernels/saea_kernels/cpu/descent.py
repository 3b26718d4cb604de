"""`saea_kernels.reference.descend`, fused. Vector lanes run along the centres."""

import numpy as np
from numba.extending import register_jitable

from saea_kernels.cpu.cholesky import LANES
from saea_kernels.cpu.lanes import (
    Arrays,
    Lanes,
    compiled,
    load,
    log,
    random_bits,
    round_up,
    rsqrt,
    store,
    total,
    where_less,
    without_allocation,
    zeros,
)
from saea_kernels.cpu.radial import phi
from saea_kernels.random import UNIT
from saea_kernels.types import ZERO_DISTANCE, Kind


@register_jitable(forceinline=True)
def _slope(kind: int, s: Lanes, value: Lanes) -> Lanes:
    """dφ/ds, given value = φ(s)."""
    if kind == Kind.GAUSSIAN:
        return 0 - value
    if kind == Kind.INVERSE_MULTIQUADRIC:
        return -0.5 * value * value * value
    if kind == Kind.THIN_PLATE:
        return 0.5 * log((s,)) + 0.5
    return rsqrt((s,)) * (1.5 * s if kind == Kind.CUBIC else 0 * s - 0.5)


@without_allocation
def _evaluate(model: Arrays, z: np.ndarray, gradient: np.ndarray) -> float:
    """The value at z (d,), without the offset."""
    kinds, panels, metric, weights, curvature, slope, sums = model
    dim, value = len(z), 0.0
    for j in range(dim):
        gradient[j] = slope[j]
    for i in range(len(curvature)):
        for j in range(dim):
            gradient[j] += 2 * z[i] * curvature[i, j]
    for j in range(dim):
        value += z[j] * (gradient[j] + slope[j]) / 2

    for k in range(len(kinds)):
        values = zero = 0 * load(weights, (k, 0))
        for j in range(dim):
            store(sums, (j, 0), zero)
        for left in range(0, weights.shape[1], LANES):
            top = left // LANES * dim
            s = other = zero
            for j in range(dim):
                gap = z[j] - load(panels, (top + j, 0))
                s, other = other + metric[k, j] * gap * gap, s  # two sums, to hide the latency
            s = max(s + other, 1e-30)
            weight = load(weights, (k, left))
            term = phi(kinds[k], s)
            values = values + weight * term
            by_s = where_less((ZERO_DISTANCE, s, weight * _slope(kinds[k], s, term), zero))
            for j in range(dim):
                store(sums, (j, 0), load(sums, (j, 0)) + by_s * (z[j] - load(panels, (top + j, 0))))
        value += total((values,))
        for j in range(dim):
            gradient[j] += 2 * metric[k, j] * total((load(sums, (j, 0)),))
    return value


@compiled
def _run(model: Arrays, z: np.ndarray, low: np.ndarray, high: np.ndarray, steps: int) -> float:
    dim = len(z)
    gradient, trial, trial_gradient = np.empty(dim), np.empty(dim), np.empty(dim)
    value = _evaluate(model, z, gradient)
    steepest, widest = 1e-200, 0.0
    for j in range(dim):
        steepest, widest = max(steepest, abs(gradient[j])), max(widest, high[j] - low[j])
    length = 0.1 * widest / steepest
    for _ in range(steps):
        for j in range(dim):
            trial[j] = min(max(z[j] - length * gradient[j], low[j]), high[j])
        trial_value = _evaluate(model, trial, trial_gradient)
        curvature = square = 0.0
        for j in range(dim):
            curvature += (trial[j] - z[j]) * (trial_gradient[j] - gradient[j])
            square += (trial[j] - z[j]) ** 2
        secant = square / curvature if curvature > 0 else 4 * length
        length = secant if trial_value < value else min(secant, length / 2)
        if trial_value < value:
            value = trial_value
            for j in range(dim):
                z[j], gradient[j] = trial[j], trial_gradient[j]
    return value


@compiled
def descend(b: int, models: Arrays, boxes: Arrays, given: int, steps: int, out: Arrays) -> None:
    """The boxes and points are relative to the origin. `given` starts are in `out` on entry."""
    kinds, centres, metric, weights, curvature, slope = models
    low, high, seeds = boxes
    z, values = out
    m = b % len(centres)  # one model may serve every box
    count, dim = centres.shape[1:]
    padded = round_up(count, LANES)
    panels = zeros(padded // LANES * dim, LANES, z)
    padded_weights = zeros(len(kinds), padded, z)
    for i in range(count):
        for j in range(dim):
            panels[i // LANES * dim + j, i % LANES] = centres[m, i, j]
        for k in range(len(kinds)):
            padded_weights[k, i] = weights[m, k, i]
    sums = zeros(dim, LANES, z)
    model = kinds, panels, metric[m], padded_weights, curvature[m], slope[m], sums
    for p in range(z.shape[1]):
        if p >= given:
            for j in range(dim):
                share = UNIT * random_bits(seeds[b] + p * dim + j)
                z[b, p, j] = low[b, j] + (high[b, j] - low[b, j]) * share
        values[b, p] = _run(model, z[b, p], low[b], high[b], steps)
