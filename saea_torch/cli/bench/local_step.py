"""The local step of GSGA and ESPSO, batched and as the loops that people write by hand.

Every side picks the 5d nearest points, fits a cubic RBF with a linear tail, and searches the same
box with a swarm of the same size for the same number of iterations, on the same cores.
"""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import torch
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from saea_kernels.types import ACCELERATION, CONSTRICTION, Swarm
from saea_torch import problems
from saea_torch.search.local import neighbourhood_minima, neighbourhood_radius, neighbourhood_size

Model = Callable[[np.ndarray], np.ndarray]
Fit = Callable[[np.ndarray, np.ndarray], Model]


class Workload(NamedTuple):
    population: np.ndarray  # (b, d), in the unit cube
    x: np.ndarray  # (n, d): the archive
    y: np.ndarray  # (n,)
    swarm: Swarm = Swarm()


def typical_task(models: int, dim: int) -> Workload:
    """An archive of 1000 points that closes in on the minimum of a shifted Ackley function."""
    problem = problems.get("ackley", dim, shift=0)
    rng = np.random.default_rng(0)
    low, width = problem.bounds[:, 0], np.ptp(problem.bounds, axis=1)
    spread = np.geomspace(0.3, 0.02, max(1000, models))[:, None]
    x = rng.normal((problem.solution - low) / width, spread).clip(0, 1)
    return Workload(x[-models:], x, problem(low + width * x))


def batched(task: Workload, device: torch.device) -> np.ndarray:
    """The predicted value (b,) of each minimum. Bringing it to the host waits for the device."""
    population, x, y = (torch.as_tensor(a, device=device, dtype=torch.float64) for a in task[:3])
    seeds = torch.arange(len(population), device=device, dtype=torch.int64) * 2**22
    minima = neighbourhood_minima(population[None], x[None], y[None], task.swarm, seeds)
    return minima.value[0].cpu().numpy()


def looped(task: Workload, fit: Fit, first: int = 0, stride: int = 1) -> np.ndarray:
    """The same, one model after another, for every `stride`th individual."""
    radii = neighbourhood_radius(torch.from_numpy(task.population)).numpy()[first::stride]
    centres = task.population[first::stride]
    rng = np.random.default_rng(first)
    values = []
    nearest = cdist(centres, task.x).argsort(1)[:, : neighbourhood_size(task.x.shape[1])]
    for centre, radius, rows in zip(centres, radii, nearest, strict=True):
        low, high = (centre - radius).clip(min=0), (centre + radius).clip(max=1)
        model = fit(task.x[rows] - centre, task.y[rows])
        values.append(_swarm(model, low - centre, high - centre, task.swarm, rng))
    return np.array(values)


class Timing(NamedTuple):
    seconds: float
    result: Any


def fastest(work: Callable[[], Any], repeats: int = 3) -> Timing:
    """The best of several calls. `work` must wait for its device."""
    timings = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        timings.append(time.perf_counter() - start)
    return Timing(min(timings), result)


def on_all_cores(task: Workload, fit: Fit, every: int = 1) -> np.ndarray:
    """The loop over every `every`th model, in one warm process for each of torch's threads."""
    cores = torch.get_num_threads()
    pool = _warm_pool(cores)
    shares = [
        pool.submit(looped, task, fit, first * every, cores * every) for first in range(cores)
    ]
    return np.concatenate([share.result() for share in shares])


@cache
def _warm_pool(cores: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(cores, multiprocessing.get_context("spawn"), _keep_to_one_thread)


def _keep_to_one_thread() -> None:
    threadpool_limits(1)  # a worker has loaded this module, and so the libraries, by now


def scipy_rbf(x: np.ndarray, y: np.ndarray) -> Model:
    return RBFInterpolator(x, y, kernel="cubic", degree=min(1, len(x) // (x.shape[1] + 1)))


def numpy_rbf(x: np.ndarray, y: np.ndarray) -> Model:
    """A cubic RBF with a linear tail, tuned by hand."""
    norms = (x**2).sum(1)
    twice = -2 * x.T

    def cubed_distances(points: np.ndarray) -> np.ndarray:
        squares = points @ twice
        squares += norms
        squares += (points**2).sum(1, keepdims=True)
        return np.abs(squares, out=squares) * np.sqrt(squares)

    tail = np.column_stack([np.ones(len(x)), x])
    system = np.block([[cubed_distances(x), tail], [tail.T, np.zeros((tail.shape[1],) * 2)]])
    factors = scipy.linalg.lu_factor(system, check_finite=False)
    solution = scipy.linalg.lu_solve(factors, np.append(y, np.zeros(tail.shape[1])))
    weights, constant, slope = np.split(solution, [len(x), len(x) + 1])
    return lambda points: cubed_distances(points) @ weights + points @ slope + constant


def _swarm(
    model: Model, low: np.ndarray, high: np.ndarray, swarm: Swarm, rng: np.random.Generator
) -> float:
    x = rng.uniform(low, high, (swarm.size, len(low)))
    velocity = np.zeros_like(x)
    best_x, best_y = x.copy(), model(x)
    for _ in range(swarm.iterations):
        own, social = rng.random((2, len(x), 1 if swarm.per_particle else len(low)))
        pull = own * (best_x - x) + social * (best_x[best_y.argmin()] - x)
        velocity = (CONSTRICTION * (velocity + ACCELERATION * pull)).clip(low - high, high - low)
        x = (x + velocity).clip(low, high)
        y = model(x)
        better = y < best_y
        best_x[better], best_y[better] = x[better], y[better]
    return float(best_y.min())
