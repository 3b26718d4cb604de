"""The searches of `saea_kernels.reference`, fused. Each call runs one search from start to end.

Boxes and results are relative to the box's middle. Vector lanes run along the variables.
"""

import numpy as np

from saea_kernels.cpu.lanes import (
    BYTES,
    Arrays,
    compiled,
    load,
    random_bits,
    store,
    uniform,
    where_less,
    without_allocation,
)
from saea_kernels.cpu.radial import Packed, evaluate, evaluate_shared, pack, population
from saea_kernels.random import UNIT
from saea_kernels.types import ACCELERATION, CONSTRICTION, Evolution, SocialSwarm, Swarm

# Middles (b, d), half widths (b, d), seeds (b,), and each step's `pooled` of `evaluate_shared`.
Boxes = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@compiled
def _scatter(model: Packed, size: int, seed: int) -> np.ndarray:
    x = population(model, size)
    for p in range(size):
        for j in range(0, model.dim, model.tile.shape[1]):
            half = load(model.half, (0, j))
            store(x, (p, j), 2 * half * uniform(half, seed + p * model.dim + j) - half)
    return x


@without_allocation
def _keep_better(x: np.ndarray, y: np.ndarray, new_x: np.ndarray, new_y: np.ndarray) -> None:
    for p in range(len(y)):
        if new_y[p] < y[p]:
            y[p] = new_y[p]
            for j in range(0, x.shape[1], BYTES // x.itemsize):
                store(x, (p, j), load(new_x, (p, j)))


@compiled
def _copy_rows(target: np.ndarray, source: np.ndarray, size: int, dim: int) -> None:
    for p in range(size):
        for j in range(dim):
            target[p, j] = source[p, j]


@compiled
def swarm(b: int, models: Arrays, boxes: Boxes, out: np.ndarray, settings: Swarm) -> None:
    size, iterations, per_particle = settings
    middles, half_widths, seeds, pooled = boxes
    model = pack(models, b, middles[b], half_widths[b], size, out)
    dim, halves, lanes = model.dim, model.half, model.tile.shape[1]
    x, best_x = _scatter(model, size, seeds[b]), _scatter(model, size, seeds[b])
    velocity = population(model, size)
    zero = 0 * load(halves, (0, 0))
    y, best_y = np.empty(size), np.empty(size)
    evaluate_shared(model, x, best_y, pooled[-1], b)
    for step in range(iterations):
        leader = best_y.argmin()
        for p in range(size):
            counter = seeds[b] + ((2 * step + 1) * size + p) * dim
            first = second = zero
            if per_particle:
                first = zero + UNIT * random_bits(counter)
                second = zero + UNIT * random_bits(counter + size * dim)
            for j in range(0, dim, lanes):
                here, half = load(x, (p, j)), load(halves, (0, j))
                if not per_particle:
                    first = uniform(here, counter + j)
                    second = uniform(here, counter + size * dim + j)
                own = first * (load(best_x, (p, j)) - here)
                social = second * (load(best_x, (leader, j)) - here)
                v = CONSTRICTION * (load(velocity, (p, j)) + ACCELERATION * (own + social))
                v = min(max(v, -2 * half), 2 * half)
                store(velocity, (p, j), v)
                store(x, (p, j), min(max(here + v, 0 - half), half))
        evaluate_shared(model, x, y, pooled[step], b)
        _keep_better(best_x, best_y, x, y)
    _copy_rows(out[b:], best_x[best_y.argmin() :], 1, dim)


@compiled
def _three_others(p: int, size: int, counter: int) -> tuple[int, int, int]:
    a = random_bits(counter) % (size - 1)
    b = random_bits(counter + 1) % (size - 2)
    c = random_bits(counter + 2) % (size - 3)
    b += b >= a
    c += c >= min(a, b)
    c += c >= max(a, b)
    return (p + 1 + a) % size, (p + 1 + b) % size, (p + 1 + c) % size


@compiled
def evolve(b: int, models: Arrays, boxes: Boxes, out: np.ndarray, settings: Evolution) -> None:
    size, iterations, scale, crossover, patience = settings
    middles, half_widths, seeds, pooled = boxes
    model = pack(models, b, middles[b], half_widths[b], size, out)
    dim, halves, lanes = model.dim, model.half, model.tile.shape[1]
    x = _scatter(model, size, seeds[b])
    trial, mutant = population(model, size), population(model, 1)
    y, trial_y = np.empty(size), np.empty(size)
    evaluate_shared(model, x, y, pooled[-1], b)
    stalled = 0
    for step in range(iterations):
        for p in range(size):
            choices = ~seeds[b] + (step * size + p) * 4
            base, plus, minus = _three_others(p, size, choices)
            counter = seeds[b] + ((2 * step + 1) * size + p) * dim
            for j in range(0, dim, lanes):
                half = load(halves, (0, j))
                v = load(x, (base, j)) + scale * (load(x, (plus, j)) - load(x, (minus, j)))
                redrawn = 2 * half * uniform(v, counter + j) - half
                v = where_less((half, max(v, 0 - v), redrawn, v))  # if it has left the box
                store(mutant, (0, j), v)
                chance = uniform(v, counter + size * dim + j)
                store(trial, (p, j), where_less((chance, crossover, v, load(x, (p, j)))))
            forced = random_bits(choices + 3) % dim
            trial[p, forced] = mutant[0, forced]
        evaluate_shared(model, trial, trial_y, pooled[step], b)
        stalled = 0 if trial_y[trial_y.argmin()] < y[y.argmin()] else stalled + 1
        _keep_better(x, y, trial, trial_y)
        if stalled >= patience:
            break
    _copy_rows(out[b:], x[y.argmin() :], 1, dim)


@compiled
def social_swarm(
    b: int, models: Arrays, boxes: Boxes, out: np.ndarray, settings: SocialSwarm
) -> None:
    """`out` holds the first population on entry, and the last one on return."""
    size, iterations = settings
    middles, half_widths, seeds, pooled = boxes
    model = pack(models, b, middles[b], half_widths[b], size, out)
    dim, halves, lanes = model.dim, model.half, model.tile.shape[1]
    x, velocity = population(model, size), population(model, size)
    next_x, next_velocity = population(model, size), population(model, size)
    teacher = population(model, 1)
    y, order = np.empty(size), np.arange(size)
    _copy_rows(x, out[b], size, dim)
    for step in range(iterations):
        evaluate_shared(model, x, y, pooled[step], b)
        for i in range(size):  # a stable insertion sort, which compiles in no time
            slot = i
            while slot > 0 and y[order[slot - 1]] > y[i]:
                order[slot] = order[slot - 1]
                slot -= 1
            order[slot] = i
        for rank in range(size):
            p = order[rank]
            counter = seeds[b] + (3 * step * size + rank) * dim
            for j in range(0, dim, lanes):
                store(teacher, (0, j), rank * uniform(load(x, (p, j)), counter + j))
            for j in range(dim):
                teacher[0, j] = x[np.uintp(order[np.uint32(teacher[0, j])]), j]
            for j in range(0, dim, lanes):
                here, half = load(x, (p, j)), load(halves, (0, j))
                pull = uniform(here, counter + 2 * size * dim + j) * (load(teacher, (0, j)) - here)
                v = uniform(here, counter + size * dim + j) * load(velocity, (p, j)) + pull
                v = v * min(rank, 1)  # the best stays where it is
                store(next_velocity, (rank, j), v)
                store(next_x, (rank, j), min(max(here + v, 0 - half), half))
        x, next_x, velocity, next_velocity = next_x, x, next_velocity, velocity
    _copy_rows(out[b], x, size, dim)


@compiled
def values(b: int, models: Arrays, middles: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    size = x.shape[1]
    model = pack(models, b, middles[b], middles[b], size, x)  # the box plays no part
    points = population(model, size)
    _copy_rows(points, x[b], size, model.dim)
    evaluate(model, points, out[b])
