"""Least-squares problems. The classic ones are from Moré, Garbow and Hillstrom (1981)."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import integrate, linalg

from saea_torch.problems import Problem

Built = tuple[Callable[[np.ndarray], np.ndarray], Any]  # the residuals and the bounds


def _fitted_to_noisy_data(model: Any, truth: np.ndarray, rng: np.random.Generator) -> Any:
    exact = model(truth)
    data = exact + 0.01 * exact.std() * rng.normal(size=exact.shape)
    return lambda x: model(x) - data


def food_web(rng: np.random.Generator) -> Built:
    """An ODE: the growth rates and interactions of three species, from two experiments."""
    times, starts = np.linspace(0, 8, 21), np.array([[0.2, 1.0, 0.5], [1.5, 0.1, 0.3]])

    def populations(x: np.ndarray) -> np.ndarray:
        def change(n: np.ndarray, _: float) -> np.ndarray:
            return n * (x[:3] - n.reshape(2, 3) @ x[3:].reshape(3, 3)).ravel()

        return integrate.odeint(change, starts.ravel(), times, rtol=1e-10, atol=1e-10)[1:].ravel()

    bounds = np.array([(0.1, 2.0)] * 3 + [(0.05, 1.5)] * 9)
    return _fitted_to_noisy_data(populations, rng.uniform(*bounds.T), rng), bounds


def groundwater(rng: np.random.Generator) -> Built:
    """A PDE: the log conductivities of 25 zones, from the heads in four pumping tests."""
    size = 15
    wells = np.eye(size * size)[:, [48, 56, 168, 176]]

    def heads(x: np.ndarray) -> np.ndarray:
        k = np.pad(np.exp(np.kron(x.reshape(5, 5), np.ones((3, 3)))), 1, "edge")
        down, across = (
            2 / (1 / k[1:, 1:-1] + 1 / k[:-1, 1:-1]),
            2 / (1 / k[1:-1, 1:] + 1 / k[1:-1, :-1]),
        )
        bands = np.zeros((size + 1, size * size))
        bands[0] = (down[1:] + down[:-1] + across[:, 1:] + across[:, :-1]).ravel()
        bands[1] = -(across[:, 1:] * (np.arange(size) < size - 1)).ravel()
        bands[size] = -down[1:].ravel()
        return linalg.solveh_banded(bands, wells, lower=True)[::4].ravel()

    return _fitted_to_noisy_data(heads, rng.uniform(-1.5, 1.5, 25), rng), [(-3, 3)] * 25


def rosenbrock(rng: np.random.Generator) -> Built:
    return lambda x: np.append(10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]), [(-2, 3)] * 20


def broyden(rng: np.random.Generator) -> Built:
    def residuals(x: np.ndarray) -> np.ndarray:
        padded = np.pad(x, 1)
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    return residuals, [(-2, 0.2)] * 100


def integral_equation(rng: np.random.Generator) -> Built:
    t = np.arange(1, 51) / 51
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return lambda x: x + kernel @ (x + t + 1) ** 3 / 102, [(-1, 3)] * 50


def wrong_model(rng: np.random.Generator) -> Built:
    """A logistic model of data that it cannot explain, so that large residuals remain."""
    inputs, data = rng.normal(size=(60, 15)), rng.normal(size=60)
    return lambda x: np.exp(0.3 * inputs @ x) - 1 - 2 * data, [(-2, 3)] * 15


def peaks(rng: np.random.Generator) -> Built:
    t, bounds = np.linspace(0, 1, 120)[:, None], np.repeat([(0.1, 2), (0, 1), (0.02, 0.15)], 5, 0)

    def spectrum(x: np.ndarray) -> np.ndarray:
        return np.exp(-(((t - x[5:10]) / x[10:]) ** 2)) @ x[:5]

    return _fitted_to_noisy_data(spectrum, rng.uniform(*bounds.T), rng), bounds


def tones(rng: np.random.Generator) -> Built:
    t, bounds = np.linspace(0, 1, 100)[:, None], np.repeat([(-2, 2), (-2, 2), (2, 60)], 4, 0)

    def signal(x: np.ndarray) -> np.ndarray:
        return np.sin(t * x[8:]) @ x[:4] + np.cos(t * x[8:]) @ x[4:8]

    return _fitted_to_noisy_data(signal, rng.uniform(*bounds.T), rng), bounds


def sensors(rng: np.random.Generator) -> Built:
    """Where ten sensors are, from the distances between neighbours and to three beacons."""
    truth, beacons = rng.uniform(0, 1, 20), rng.uniform(0, 1, (3, 2))

    def distances(x: np.ndarray) -> np.ndarray:
        places = np.vstack([x.reshape(10, 2), beacons])
        return np.linalg.norm(places[:, None] - places, axis=2)[np.triu_indices(13, 1)]

    near = distances(truth) < np.quantile(distances(truth), 0.55)
    return _fitted_to_noisy_data(lambda x: distances(x)[near], truth, rng), [(0, 1)] * 20


def trigonometric(rng: np.random.Generator) -> Built:
    """Fletcher and Powell's (1963) system."""
    (a, b), truth = rng.normal(size=(2, 18, 16)), rng.uniform(-3, 3, 16)
    wanted = a @ np.sin(truth) + b @ np.cos(truth)
    return lambda x: a @ np.sin(x) + b @ np.cos(x) - wanted, [(-np.pi, np.pi)] * 16


ONE_BASIN = (food_web, groundwater, rosenbrock, broyden, integral_equation, wrong_model)
SEVERAL_BASINS = (peaks, tones, sensors, trigonometric)
PROBLEMS = {build.__name__.replace("_", " "): build for build in (*ONE_BASIN, *SEVERAL_BASINS)}


@cache
def get(name: str, instance: int) -> Problem:
    residuals, pairs = PROBLEMS[name](np.random.default_rng(instance))
    bounds = np.array(pairs, dtype=float)
    return Problem(name, residuals, bounds, n_residuals=len(residuals(bounds.mean(1))))
