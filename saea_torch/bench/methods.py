"""Whole runs of every method on each device, beside one in plain NumPy."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from saea_torch import problems
from saea_torch.bench.numpy_deso import deso
from saea_torch.driver.minimize import minimize

METHODS = "triad", "gsga", "espso", "pespso", "deso", "bis-saha", "gs-soma", "mosaic", "gs-moma"
_OF_FRONTS = "mosaic", "gs-moma"
_WARM_UP = 250  # evaluations, in which every method reaches its models


def timed_methods(
    devices: list[torch.device], dim: int, evals: int, repeats: int
) -> Iterator[dict[str, Any]]:
    """Each row has the seconds and the best value of every seed. A front has no such value."""
    bowl, front = problems.get("ackley", dim, shift=0), problems.get("mf1", dim)
    for method in METHODS:
        for device in devices:
            problem = front if method in _OF_FRONTS else bowl
            solve = partial(_best, problem, method, device)
            solve(min(evals, _WARM_UP), repeats)
            yield {"method": method, "device": str(device)} | _repeated(solve, evals, repeats)
    baseline = _repeated(partial(deso, bowl, bowl.bounds), evals, repeats)
    yield {"method": "deso", "device": "cpu, plain NumPy"} | baseline


def _best(problem: Any, method: str, device: torch.device, evals: int, seed: int) -> float | None:
    found = minimize(
        problem, None, method, max_evals=evals, seed=seed, device=device, progress=False
    )
    return None if np.ndim(found.fun) else float(found.fun)


def _repeated(solve: Callable[[int, int], Any], evals: int, repeats: int) -> dict[str, Any]:
    seconds, values = [], []
    for seed in range(repeats):
        start = time.perf_counter()
        values.append(solve(evals, seed))  # it is on the host, so the device has finished
        seconds.append(time.perf_counter() - start)
    return {"seconds": seconds, "values": values}
