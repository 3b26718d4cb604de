"""Fair timings: warmed up, synchronised, and with the same cores for every side."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from saea_torch import problems
from saea_torch.algorithms import espso, gsga
from saea_torch.cli.bench.local_step import Fit, Workload, looped
from saea_torch.engine.minimize import minimize
from saea_torch.search.local import guides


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


def whole_run(
    dim: int, evals: int, device: torch.device, method: Any = "gsga"
) -> tuple[Any, list[Workload]]:
    """A run on a shifted Ackley function, and the local steps that it took."""
    problem = problems.get("ackley", dim, shift=0)
    run = partial(minimize, problem, None, method, device=device, progress=False)
    steps = []

    def recording(population: Any, values: Any, data: Any, swarm: Any, *rest: Any) -> Any:
        steps.append(((population[0], data.x[0], data.y[0]), swarm))
        return guides(population, values, data, swarm, *rest)

    run(max_evals=min(evals, 400))  # loads the kernels
    with (
        mock.patch.object(gsga, "guides", recording),
        mock.patch.object(espso, "guides", recording),
    ):
        result = run(max_evals=evals, seed=0)
    tasks = [
        Workload(population.cpu().numpy(), x.cpu().numpy(), y.cpu().numpy(), swarm)
        for (population, x, y), swarm in steps
    ]
    return result, tasks


def loop_time(steps: list[Workload], fit: Fit, every: int) -> float:
    """What the loop would spend on these local steps, from a sample of every `every`th."""
    sample = steps[min(every, len(steps)) // 2 :: every]
    seconds = fastest(lambda: [on_all_cores(task, fit) for task in sample], 1).seconds
    return seconds * len(steps) / len(sample)
