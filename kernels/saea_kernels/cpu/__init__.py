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
    Evolution,
    Factor,
    GradientDescent,
    Programmes,
    RadialModels,
    RBFSettings,
    SmoothModels,
    SocialSwarm,
    Swarm,
)

_BLOCKS = 4  # of a batch of small models, for each thread
_ANCHORS = 16  # points, whose mean is the origin of models that share data
_WORTH_TWO_THREADS = 250_000  # multiplications in one step of a lone search


def _arrays(*tensors: Tensor) -> tuple[np.ndarray, ...]:
    return tuple([np.ascontiguousarray(tensor.numpy(force=True)) for tensor in tensors])


def _radial_arrays(models: RadialModels) -> tuple[np.ndarray, ...]:
    arrays = _arrays(models.centres, models.weights, models.shape, models.slope, models.offset)
    curves = (np.empty((0, 0, 0)),) if models.curves is None else _arrays(models.curves)
    return np.array(models.kinds, dtype=np.int64), *arrays, *curves


def _run_searches(
    kernel: Any,
    models: RadialModels,
    boxes: tuple[Tensor, ...],
    x: np.ndarray,
    settings: Swarm | Evolution | SocialSwarm,
) -> Tensor:
    """The kernel's results, which it writes into x. Two threads share a lone, large search."""
    count, arrays = len(x), _arrays(*boxes)
    is_large = settings.size * math.prod(models.centres.shape[1:]) >= _WORTH_TWO_THREADS
    pooled = np.empty((settings.iterations + 1, 0))
    if count == 1 and is_large and kernel_threads() > 1:
        x, arrays = x.repeat(2, 0), tuple(array.repeat(2, 0) for array in arrays)
        pooled = np.full((len(pooled), settings.size), np.nan)
    for_each_model(kernel, len(x), _radial_arrays(models), (*arrays, pooled), x, settings)
    return torch.from_numpy(x[:count])


def search(
    models: RadialModels,
    middle: Tensor,
    half: Tensor,
    seeds: Tensor,
    settings: Swarm | Evolution,
    dtype: torch.dtype,
) -> Tensor:
    kernel = searches.swarm if isinstance(settings, Swarm) else searches.evolve
    out = np.empty(middle.shape, np.float32 if dtype == torch.float32 else np.float64)
    return _run_searches(kernel, models, (middle, half, seeds), out, settings)


def social_swarm(
    models: RadialModels, middle: Tensor, half: Tensor, seeds: Tensor, x: Tensor, iterations: int
) -> Tensor:
    out, settings = x.numpy(force=True).copy(), SocialSwarm(x.shape[1], iterations)
    return _run_searches(searches.social_swarm, models, (middle, half, seeds), out, settings)


def descend(
    models: SmoothModels,
    low: Tensor,
    high: Tensor,
    seeds: Tensor,
    start: Tensor | None,
    settings: GradientDescent,
) -> tuple[Tensor, Tensor]:
    z = np.empty((len(low), settings.starts, low.shape[1]))
    values = np.empty(z.shape[:2])
    if start is not None:
        (z[:, 0],) = _arrays(start)
    tensors = models.centres, models.metric, models.weights, models.curvature, models.slope
    arrays = np.array(models.kinds, dtype=np.int64), *_arrays(*tensors)
    boxes, given = _arrays(low, high, seeds), int(start is not None)
    for_each_model(descent.descend, len(z), arrays, boxes, given, settings.iterations, (z, values))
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
    lower, failed = np.empty((models, count, count)), np.empty(models, bool)
    out = lower, np.empty(rhs.shape), np.empty(mask.shape), failed
    _run_factorisations(cholesky.factorise, (x, mask, rhs), covariance, 0, out)
    return Factor(*map(torch.from_numpy, out))


def solve(
    x: Tensor, y: Tensor, mask: Tensor, covariance: Covariance, degree: int
) -> tuple[Tensor, ...]:
    """For y (b, n): the weights (b, n), the tails (b, 1 + d), and n log σ² + log det K (b,)."""
    models, _, dim = x.shape
    out = np.empty(y.shape), np.empty((models, 1 + dim)), np.empty(models)
    _run_factorisations(fits.solve, (x, y, mask), covariance, 1 + degree * dim, out)
    return tuple(map(torch.from_numpy, out))


def _run_factorisations(
    kernel: Any, data: tuple[Tensor, ...], covariance: Covariance, terms: int, out: Any
) -> None:
    models, count, dim = data[0].shape
    kind, shape, ridge, *shared = covariance
    parameters = np.full((models, 7), [kind, 0.0, 0.0, *shared, terms])
    parameters[:, 1], parameters[:, 2] = _arrays(shape, ridge)
    scratch = partial(workspace, kind, count, dim)
    for_each_model(kernel, models, _arrays(*data), parameters, out, scratch=scratch)


def interpolate(
    x: Tensor, y: Tensor, rows: Tensor | None, mask: Tensor | None, settings: RBFSettings
) -> dict[str, np.ndarray]:
    """The buffers of a batch of fitted RBFs, by name. Each has one output.

    Either x is (..., n, d) with a mask (..., n), or the models take their rows (..., n) from
    x (N, d). Then they get the same frame and order where they can, and so share most of their
    factors, and models of the same rows are fitted only once.
    """
    dim = x.shape[-1]
    points, values = _arrays(x, y)
    if rows is None:
        used = _arrays(mask)[0].reshape(-1, y.shape[-1])  # type: ignore[arg-type]
        models, count = used.shape
        chosen, anchors = np.arange(used.size).reshape(used.shape), 0
        order, bounds = np.arange(models), np.arange(models + 1)
    else:
        chosen, order, bounds = _group_by_rows(_arrays(rows)[0].reshape(-1, rows.shape[-1]))
        models, count = chosen.shape
        used, anchors = np.ones(chosen.shape), _ANCHORS
    counts = used.sum(1)
    if not (counts.all() and np.isfinite(points).all() and np.isfinite(values).all()):
        raise ValueError("Each model needs at least one point, and finite x and y.")
    values, scaling = _standardise(values.take(chosen), used, counts)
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
    shift = settings.square_weight, settings.constant
    parameters = settings.kind, 1, ridge, *shift, settings.spacing, 1 + settings.degree * dim
    for_each_model(
        fits.interpolate,
        len(bounds) - 1,
        (points.reshape(-1, dim), values, used, chosen, order, bounds),
        tuple(map(float, parameters)),
        tuple(map(float, (settings.epsilon, settings.width, anchors, settings.free_constant))),
        tuple(out.values()),
        scratch=partial(workspace, settings.kind, count, dim),
    )
    return out | scaling


def _group_by_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each model's rows (b, n), commonest first, and the order of the models (b,) that gives long
    common beginnings. Group g of equal models is order[bounds[g] : bounds[g + 1]]."""
    by_use = np.argsort(-np.bincount(rows.ravel()), kind="stable")
    places = np.sort(by_use.argsort()[rows], 1)
    keys = list(map(bytes, places.astype(">u4")))
    order = sorted(range(len(keys)), key=keys.__getitem__)
    changes = [i for i in range(1, len(keys)) if keys[order[i]] != keys[order[i - 1]]]
    return by_use[places], np.array(order), np.array([0, *changes, len(keys)])


def _standardise(
    y: np.ndarray, used: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    mean = (y / counts[:, None]).sum(1, keepdims=True)
    y = (y - mean) * used
    scale = np.abs(y).max(1, keepdims=True)
    scale[scale == 0] = 1
    y /= scale
    best = np.sort(np.where(used, y, 1.0), 1)[:, : y.shape[1] // 10 + 2]
    return y, {"y_mean": mean, "y_scale": scale, "detail": best[:, -1] - best[:, 0]}


def solve_programmes(programmes: Programmes) -> tuple[Tensor, Tensor]:
    c, hessian, a, b, penalties, low, high, metric = programmes
    (runs, size), count, dim = c.shape, b.shape[1], low.shape[1]
    v, dual = np.zeros((runs, size)), np.zeros((runs, 2 * (count + dim) + 1))
    scratch = np.zeros((runs, size, size)), np.zeros((runs, 12, dual.shape[1] + size))
    given = _arrays(c, hessian, a.mT, b, penalties, low, high, metric)
    for_each_model(interior_point.solve_programme, runs, *given, *scratch, dual, v)
    return torch.from_numpy(v[:, :dim]), torch.from_numpy(dual[:, :count])
