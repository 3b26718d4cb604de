"""One radial model, packed so that it stays in cache, and its values on a population."""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from saea_kernels.cpu.lanes import (
    BYTES,
    Arrays,
    Lanes,
    compiled,
    exp,
    load,
    log,
    round_up,
    rsqrt,
    store,
    tile_product,
    total,
    without_allocation,
    zeros,
)
from saea_kernels.types import Kind

ROWS = 6  # particles per tile: twelve registers of sums, which AVX2 has too
_product = tile_product(ROWS)
_TINY, _HUGE = 1e-15, 1e36


class Packed(NamedTuple):
    """A model and its box, moved so that the box's middle is the origin, which suits float32."""

    dim: int
    kinds: np.ndarray  # (k,)
    panels: np.ndarray  # (n / lanes · d, lanes): -2 · centre, one centre per lane
    norms: np.ndarray  # (1, n): ‖centre‖²
    weights: np.ndarray  # (k, n)
    shape: np.ndarray  # (k,)
    slope: np.ndarray  # (k, d)
    offset: np.ndarray  # (k,)
    curves: np.ndarray  # (2, d), or (0, d) for none
    half: np.ndarray  # (1, d): the box is [-half, half]
    tile: np.ndarray  # (ROWS, lanes), scratch
    sums: np.ndarray  # (k · p, lanes), scratch
    squares: np.ndarray  # (p,), scratch


@register_jitable(forceinline=True)
def phi(kind: int, s: Lanes) -> Lanes:
    if kind == Kind.CUBIC:
        s = max(s, _TINY)
        return s * s * rsqrt((min(s, _HUGE),))
    if kind == Kind.GAUSSIAN:
        return exp((0 - max(s, 0),))
    if kind == Kind.INVERSE_MULTIQUADRIC:
        return rsqrt((1 + min(max(s, 0), _HUGE),))
    if kind == Kind.MATERN:
        s = min(max(s, _TINY), _HUGE)
        r = s * rsqrt((s,))
        return (1 + r + s * (1 / 3)) * exp((0 - r,))
    if kind == Kind.QUADRATIC:
        return s * s
    s = max(s, _TINY * _TINY)
    if kind == Kind.LINEAR:
        return 0 - s * rsqrt((min(s, _HUGE),))
    return 0.5 * s * log((s,))


@register_jitable(forceinline=True, _nrt=False)
def _add_terms(
    kind: int, terms: Any, tile: np.ndarray, squares: np.ndarray, sums: np.ndarray
) -> None:
    norm, weight, shape, first, top = terms
    for row in range(ROWS):
        s = shape * (load(tile, (row, 0)) + norm + squares[np.uintp(first + row)])
        store(sums, (top + row, 0), load(sums, (top + row, 0)) + weight * phi(kind, s))


@register_jitable(_nrt=False)
def _add_curves(curves: np.ndarray, x: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(sums)):
        for j in range(0, x.shape[1], sums.shape[1]):
            z = load(x, (row % len(x), j))
            curve = z * z * (load(curves, (0, j)) + load(curves, (1, j)) * z)
            store(sums, (row, 0), load(sums, (row, 0)) + curve)


@compiled
def pack(
    models: Arrays, search: int, middle: np.ndarray, half: np.ndarray, size: int, like: np.ndarray
) -> Packed:
    """Prepare the model of one search for populations of `size`, in the dtype of `like`.

    `models` has the fields of `RadialModels`.
    """
    kinds, centres, weights, shape, slope, offset, curves = models
    b = search % len(centres)
    lanes, members = BYTES // like.itemsize, len(kinds)
    count, dim = centres.shape[1:]
    padded, width = round_up(count, lanes), round_up(dim, lanes)
    model = Packed(
        dim,
        kinds,
        zeros(padded // lanes * dim, lanes, like),
        zeros(1, padded, like),
        zeros(members, padded, like),
        shape[b].astype(like.dtype),
        zeros(members, width, like),
        offset[b].copy(),
        zeros(curves.shape[1], width, like),
        zeros(1, width, like),
        zeros(ROWS, lanes, like),
        zeros(members * round_up(size, ROWS), lanes, like),
        np.empty(round_up(size, ROWS), like.dtype),
    )
    panels = model.panels
    for i in range(count):
        first, lane = i // lanes * dim, i % lanes
        norm = 0.0
        for j in range(dim):
            centred = centres[b, i, j] - middle[j]
            panels[first + j, lane] = -2 * centred
            norm += centred * centred
        model.norms[0, i] = norm
    for k in range(members):
        for i in range(count):
            model.weights[k, i] = weights[b, k, i]
        for j in range(dim):
            model.slope[k, j] = slope[b, k, j]
            model.offset[k] += slope[b, k, j] * middle[j]
    for j in range(dim):
        model.half[0, j] = half[j]
        if curves.shape[1]:  # as in `RadialModels.centred`
            square, cube, shift = curves[b, 0, j], curves[b, 1, j], middle[j]
            model.curves[0, j], model.curves[1, j] = square + 3 * cube * shift, cube
            for k in range(members):
                model.slope[k, j] = slope[b, k, j] + shift * (2 * square + 3 * cube * shift)
                model.offset[k] += shift * shift * (square + cube * shift)
    return model


@compiled
def population(model: Packed, size: int) -> np.ndarray:
    """Zeros for `size` points, padded to whole tiles and whole lanes."""
    return zeros(round_up(size, ROWS), model.half.shape[1], model.half)


@without_allocation
def evaluate(model: Packed, x: np.ndarray, out: np.ndarray) -> None:
    """out[p] = f(x[p])."""
    dim, kinds, panels, norms, weights, shape, slope, offset, curves, _, tile, sums, squares = model
    size, width = x.shape
    lanes = tile.shape[1]
    zero = 0 * load(norms, (0, 0))
    for p in range(size):
        square_norm = zero
        for j in range(0, width, lanes):
            square_norm = square_norm + load(x, (p, j)) * load(x, (p, j))
        squares[p] = total((square_norm,))
        for k in range(len(kinds)):
            tail = zero
            for j in range(0, width, lanes):
                tail = tail + load(x, (p, j)) * load(slope, (k, j))
            store(sums, (k * size + p, 0), tail)
    if len(curves):
        _add_curves(curves, x, sums[: len(kinds) * size])

    for panel in range(norms.shape[1] // lanes):
        norm = load(norms, (0, panel * lanes))
        for first in range(0, size, ROWS):
            _product(tile, panels, (panel * dim, 0), x, (first, 0), width, 1, dim)
            for k in range(len(kinds)):
                terms = norm, load(weights, (k, panel * lanes)), shape[k], first, k * size + first
                # With the kind as a constant, the rows compile to one straight run of code.
                if kinds[k] == Kind.CUBIC:
                    _add_terms(Kind.CUBIC, terms, tile, squares, sums)
                elif kinds[k] == Kind.INVERSE_MULTIQUADRIC:
                    _add_terms(Kind.INVERSE_MULTIQUADRIC, terms, tile, squares, sums)
                elif kinds[k] == Kind.GAUSSIAN:
                    _add_terms(Kind.GAUSSIAN, terms, tile, squares, sums)
                elif kinds[k] == Kind.MATERN:
                    _add_terms(Kind.MATERN, terms, tile, squares, sums)
                else:
                    _add_terms(kinds[k], terms, tile, squares, sums)

    for p in range(len(out)):
        out[p] = -np.inf
        for k in range(len(kinds)):
            out[p] = max(out[p], total((load(sums, (k * size + p, 0)),)) + offset[k])


@without_allocation
def evaluate_shared(
    model: Packed, x: np.ndarray, out: np.ndarray, pooled: np.ndarray, side: int
) -> None:
    """`evaluate`, for two threads that run the same search and pool its values in `pooled` (p,).

    They start at opposite ends, and each computes the tiles that it still finds to be NaN. Both
    get the same bits, so neither ever waits. A search that runs alone has an empty `pooled`.
    """
    if len(pooled) == 0:
        evaluate(model, x, out)
        return
    for turn in range(0, len(x), ROWS):
        first = len(x) - ROWS - turn if side else turn
        last = min(first + ROWS, len(out))
        is_missing = False
        for p in range(first, last):
            out[p] = pooled[p]
            is_missing |= np.isnan(out[p])
        if is_missing:
            evaluate(model, x[first : first + ROWS], out[first:last])
            for p in range(first, last):
                pooled[p] = out[p]
