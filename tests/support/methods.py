"""Every method, scaled down so that a short run passes through all of its parts."""

from dataclasses import replace

import numpy as np
import pytest

import saea_torch as st
from saea_torch.algorithms.registry import METHODS

_SMALL = {
    "population": 8,
    "design": 12,
    "local_population": 8,
    "evaluated": 4,
    "iterations": 10,
    "swarm_iterations": 10,
    "global_iterations": 20,
}
SMALL = {
    name: replace(method, **{key: value for key, value in _SMALL.items() if hasattr(method, key)})
    for name, method in METHODS.items()
}
BOX = [(-5, 5)] * 3

every_method = pytest.mark.parametrize("method", SMALL)


def bowl(x):
    return float(np.sum((np.asarray(x) - 1.3) ** 2))


def objectives_of(method):
    return 2 if SMALL[method].several_objectives else 1


def for_method(method, fun):
    """For a method of several objectives, a second one joins `fun`."""
    if objectives_of(method) == 1:
        return fun

    def both(x):
        value = fun(x)
        if isinstance(value, tuple):
            return [value[0], value[0] + 0.1 * (value[0] < 0.05)], value[1]
        return value if value is None else [value, value + 0.1 * (value < 0.05)]

    return both


def run(method, fun=bowl, bounds=BOX, **options):
    options = {"max_evals": 60, "seed": 0, "n_objectives": objectives_of(method)} | options
    return st.minimize(for_method(method, fun), bounds, SMALL[method], **options)


def optimizer(method, bounds=BOX, **options):
    options = {"max_evals": 60, "seed": 0, "n_objectives": objectives_of(method)} | options
    return st.Optimizer(bounds, SMALL[method], **options)


def first_values(result):
    return result.history.y.reshape(len(result.history), -1)[:, 0]


def gain(result, floor=0.0):
    """How many times lower the best error is than the best of the first 8 successes."""
    values = first_values(result)
    values = values[~np.isnan(values)] - floor
    return values[:8].min() / max(values.min(), 1e-300)


def distinct(x):
    return len(np.unique(x, axis=0)) == len(x)
