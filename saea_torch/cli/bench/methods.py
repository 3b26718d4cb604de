"""Whole runs of every method on each device, beside one in plain NumPy."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from saea_torch import problems
from saea_torch.cli.bench.numpy_deso import deso
from saea_torch.engine.minimize import minimize

METHODS = "triad", "gsga", "espso", "pespso", "deso", "bis-saha", "gs-soma", "mosaic", "gs-moma"
_MULTI_OBJECTIVE = "mosaic", "gs-moma"
_WARM_UP = 250  # evaluations, in which every method reaches its models


def timed_methods(
    devices: list[torch.device], dim: int, evals: int, repeats: int
) -> Iterator[tuple[str, str, Callable[[], dict[str, Any]]]]:
    """Each method, its device, and a call that gives the seconds and the best value of each seed.

    With several objectives, that value is None.
    """
    for method in METHODS:
        for device in devices:
            yield method, str(device), partial(_time_method, method, device, dim, evals, repeats)
    problem = _problem("deso", dim)
    plain = partial(deso, problem, problem.bounds)
    yield "deso", "cpu, plain NumPy", partial(_time_seeds, plain, evals, repeats)


def _problem(method: str, dim: int) -> problems.Problem:
    if method in _MULTI_OBJECTIVE:
        return problems.get("mf1", dim)
    return problems.get("ackley", dim, shift=0)


def _time_method(
    method: str, device: torch.device, dim: int, evals: int, repeats: int
) -> dict[str, Any]:
    problem = _problem(method, dim)

    def best(evals: int, seed: int) -> float | None:
        found = minimize(
            problem, None, method, max_evals=evals, seed=seed, device=device, progress=False
        )
        return None if np.ndim(found.fun) else float(found.fun)

    return _time_seeds(best, evals, repeats)


def _time_seeds(solve: Callable[[int, int], Any], evals: int, repeats: int) -> dict[str, Any]:
    solve(min(evals, _WARM_UP), repeats)
    seconds, values = [], []
    for seed in range(repeats):
        start = time.perf_counter()
        values.append(solve(evals, seed))  # it is on the host, so the device has finished
        seconds.append(time.perf_counter() - start)
    return {"seconds": seconds, "values": values}
