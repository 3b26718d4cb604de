"""The tuned CPU kernels, behind a tensor interface."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from saea_kernels.cpu import cholesky, descent, fits, gaussian, interior_point, matern, searches
from saea_kernels.cpu.dispatch import for_each_model
from saea_kernels.cpu.workspaces import workspace
from saea_kernels.threads import kernel_threads
from saea_kernels.types import (
    Covariance,
    Descent,
    Evolution,
    Factor,
    Interpolation,
    Programmes,
    RadialModels,
    SmoothModels,
    Swarm,
)

_BLOCKS = 4  # of a batch of small models, for each thread
_ANCHORS = 16  # points, whose mean is the origin of models that share data
_WORTH_TWO_THREADS = 250_000  # multiplications in one step of a lone search


def _arrays(*tensors: Tensor) -> tuple[np.ndarray, ...]:
    return tuple(np.ascontiguousarray(tensor.numpy(force=True)) for tensor in tensors)


def _radial_arrays(models: RadialModels) -> tuple[np.ndarray, ...]:
    curves = (np.empty((0, 0, 0)),) if models.curves is None else _arrays(models.curves)
    return np.array(models.kinds, dtype=np.int64), *_arrays(*models[1:6]), *curves


def _searched(
    kernel: Any,
    models: RadialModels,
    boxes: tuple[Tensor, ...],
    x: Tensor,
    steps: tuple[int, int],
    settings: Any,
) -> Tensor:
    """`steps` is (iterations, size). Two threads share a search that is alone and large."""
    iterations, size = steps
    count = len(x)
    is_large = size * models.centres[0].numel() >= _WORTH_TWO_THREADS
    is_shared = count == 1 and is_large and kernel_threads() > 1
    if is_shared:
        x, boxes = torch.cat([x, x]), tuple(torch.cat([part, part]) for part in boxes)
    pooled = np.full((iterations + 1, size if is_shared else 0), np.nan)
    arrays = _radial_arrays(models)
    for_each_model(kernel, len(x), arrays, (*_arrays(*boxes), pooled), x.numpy(), settings)
    return x[:count]


def search(
    models: RadialModels,
    middle: Tensor,
    half: Tensor,
    seeds: Tensor,
    settings: Swarm | Evolution,
    dtype: torch.dtype,
) -> Tensor:
    kernel = searches.swarm if isinstance(settings, Swarm) else searches.evolve
    out = middle.new_empty((len(middle), 1, middle.shape[1]), dtype=dtype)
    steps = settings.iterations, settings.size
    return _searched(kernel, models, (middle, half, seeds), out, steps, settings).squeeze(1)


def social_swarm(
    models: RadialModels, middle: Tensor, half: Tensor, seeds: Tensor, x: Tensor, iterations: int
) -> Tensor:
    out = x.clone(memory_format=torch.contiguous_format)
    steps = iterations, x.shape[1]
    return _searched(searches.social_swarm, models, (middle, half, seeds), out, steps, iterations)


def descend(
    models: SmoothModels,
    low: Tensor,
    high: Tensor,
    seeds: Tensor,
    start: Tensor | None,
    settings: Descent,
) -> tuple[Tensor, Tensor]:
    z = np.empty((len(low), settings.starts, low.shape[1]))
    values = np.empty(z.shape[:2])
    if start is not None:
        (z[:, 0],) = _arrays(start)
    arrays = (np.array(models.kinds, dtype=np.int64), *_arrays(*models[2:-1]))
    boxes, given = _arrays(low, high, seeds), int(start is not None)
    for_each_model(descent.descend, len(z), arrays, boxes, given, settings, (z, values))
    return torch.from_numpy(z), torch.from_numpy(values)


def deviance(*data: Tensor) -> tuple[Tensor, Tensor]:
    out = np.empty(len(data[0])), np.empty(data[0].shape)
    for_each_model(matern.deviances, *_blocks(len(data[0])), _arrays(*data), out)
    return torch.from_numpy(out[0]), torch.from_numpy(out[1])


def posterior(*data: Tensor) -> tuple[Tensor, Tensor]:
    *_, whitened, queries = data
    out = np.empty((*queries.shape[:2], whitened.shape[2])), np.empty(queries.shape[:2])
    for_each_model(matern.posteriors, *_blocks(len(queries)), _arrays(*data), out)
    return torch.from_numpy(out[0]), torch.from_numpy(out[1])


def posterior_mean(logs: Tensor, terms: Tensor, dual: Tensor, queries: Tensor) -> Tensor:
    out = np.empty((*queries.shape[:2], dual.shape[2]))
    for_each_model(matern.means, *_blocks(len(queries)), _arrays(logs, terms, dual, queries), out)
    return torch.from_numpy(out)


def gaussian_slopes(z: Tensor, y: Tensor, mask: Tensor, variances: Tensor) -> Tensor:
    out = np.empty((len(z), z.shape[2] + 2))
    data = _arrays(z, y.unsqueeze(2), mask, variances)
    for_each_model(gaussian.slopes, *_blocks(len(z)), data, out)
    return torch.from_numpy(out)


def _blocks(models: int) -> tuple[int, int]:
    """How many blocks of models there are, and their size. Each is one call, with one workspace."""
    size = math.ceil(models / kernel_threads() / (_BLOCKS if models > _BLOCKS**2 else 1))
    return math.ceil(models / size), size


def values(models: RadialModels, middle: Tensor, x: Tensor) -> Tensor:
    """At x (b, p, d), which is relative to the middles (b, d), in its precision."""
    out = np.empty(x.shape[:2])
    for_each_model(searches.values, len(x), _radial_arrays(models), *_arrays(middle, x), out)
    return torch.from_numpy(out)


def factorise(x: Tensor, mask: Tensor, rhs: Tensor, covariance: Covariance) -> Factor:
    models, count = mask.shape
    out = (
        np.empty((models, count, count)),
        np.empty(rhs.shape),
        np.empty(mask.shape),
        np.empty(models, bool),
    )
    _factorising(cholesky.factorise, (x, mask, rhs), covariance, 0, out)
    return Factor(*map(torch.from_numpy, out))


def solve(
    x: Tensor, y: Tensor, mask: Tensor, covariance: Covariance, degree: int
) -> tuple[Tensor, ...]:
    """For y (b, n): the weights (b, n), the tails (b, 1 + d), and n log σ² + log det K (b,)."""
    models, _, dim = x.shape
    out = (np.empty(y.shape), np.empty((models, 1 + dim)), np.empty(models))
    _factorising(fits.solve, (x, y, mask), covariance, 1 + degree * dim, out)
    return tuple(map(torch.from_numpy, out))


def _factorising(
    kernel: Any, data: tuple[Tensor, ...], covariance: Covariance, terms: int, out: Any
) -> None:
    models, count, dim = data[0].shape
    parameters = np.tile([covariance.kind, 0.0, 0.0, *covariance[3:], terms], (models, 1))
    parameters[:, 1], parameters[:, 2] = _arrays(covariance.shape, covariance.ridge)
    scratch = partial(workspace, covariance.kind, count, dim)
    for_each_model(kernel, models, _arrays(*data), parameters, out, scratch=scratch)


def interpolate(
    x: Tensor, y: Tensor, rows: Tensor | None, mask: Tensor | None, settings: Interpolation
) -> dict[str, np.ndarray]:
    """The buffers of a batch of fitted RBFs, by name. Each has one output.

    Either x is (b, n, d) with a mask (b, n), or the models take their rows (b, n) from x (N, d).
    Then they get the same frame and order where they can, and so share most of their factors.
    """
    dim = x.shape[-1]
    points, values = _arrays(x.reshape(-1, dim), y.reshape(-1))
    anchors = 0 if rows is None else _ANCHORS
    if rows is None:
        (used,) = _arrays(mask)  # type: ignore[arg-type]
        chosen, order = np.arange(used.size).reshape(used.shape), np.arange(len(used))
    else:
        chosen, order = _commonest_first(*_arrays(rows))
        used = np.ones(chosen.shape)
    models, count = len(chosen), len(chosen[0])
    counts = used.sum(1)
    if not (counts.all() and np.isfinite(points).all() and np.isfinite(values).all()):
        raise ValueError("Each model needs at least one point, and finite x and y.")
    values, scaling = _standardised(values[chosen], used, counts)
    if anchors:  # in steps of 3% to 6%, so that the covariance stays the same while a model grows
        counts[:] = count + -count % (1 << max(count.bit_length() - 5, 0))

    out = {
        "x_mean": np.empty((models, dim)),
        "x_scale": np.empty(models),
        "centres": np.empty((models, count, dim)),
        "squares": np.empty((models, count)),
        "weights": np.empty((models, count)),
        "tail": np.empty((models, 1 + dim)),
        "shape": (dim * counts) ** (2 / dim) / (settings.width or 1) ** 2,
    }
    ridge = settings.ridge_for(counts[0] if anchors else count)
    parameters = (settings.kind, 1, ridge, *settings[-3:], 1 + settings.degree * dim)
    for_each_model(
        fits.interpolate,
        models,
        (points, values, used, chosen, order),
        tuple(map(float, parameters)),
        tuple(map(float, (settings.epsilon, settings.width, anchors, settings.free_constant))),
        tuple(out.values()),
        scratch=partial(workspace, settings.kind, count, dim),
    )
    return out | scaling


def _commonest_first(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each model's rows (b, n), and the order of the models (b,), for long common beginnings."""
    by_use = np.argsort(-np.bincount(rows.ravel()), kind="stable")
    places = np.sort(by_use.argsort()[rows], 1)
    order = sorted(range(len(rows)), key=list(map(bytes, places.astype(">u4"))).__getitem__)
    return by_use[places], np.array(order)


def _standardised(
    y: np.ndarray, used: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    mean = (y / counts[:, None]).sum(1, keepdims=True)
    y = (y - mean) * used
    scale = np.abs(y).max(1, keepdims=True)
    scale += scale == 0
    y /= scale
    best = np.sort(np.where(used, y, 1.0), 1)[:, : y.shape[1] // 10 + 2]
    return y, {"y_mean": mean, "y_scale": scale, "detail": best[:, -1] - best[:, 0]}


def solve_programmes(programmes: Programmes) -> tuple[Tensor, Tensor]:
    c, hessian, a, b, prices, low, high, metric = programmes
    (runs, size), count, dim = c.shape, b.shape[1], low.shape[1]
    v, dual = np.zeros((runs, size)), np.zeros((runs, 2 * (count + dim) + 1))
    scratch = np.zeros((runs, size, size)), np.zeros((runs, 12, dual.shape[1] + size))
    given = _arrays(c, hessian, a.mT, b, prices, low, high, metric)
    for_each_model(interior_point.solve_programme, runs, *given, *scratch, dual, v)
    return torch.from_numpy(v[:, :dim]), torch.from_numpy(dual[:, :count])
