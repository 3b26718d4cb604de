"""Running chemical reactors and identifying their rates, by explicit time steps."""

import numpy as np
from numba import njit
from scipy import linalg

from benchmarks.corpus.families import problem
from saea_torch.problems import Problem


@njit(cache=True)
def _batch(jacket: np.ndarray) -> np.ndarray:
    """A → B → C, which gives off heat. Minus the yield of B; the peak heat, and the waste."""
    a, b, heat, peak, step = 1.0, 0.0, 320.0, 0.0, 1 / 2000
    for k in range(2000):
        first, second = 4e3 * np.exp(-2500 / heat) * a * a, 6.2e5 * np.exp(-5000 / heat) * b
        a, b = a - step * first, b + step * (first - second)
        heat += step * (120 * first + 15 * (jacket[k * len(jacket) // 2000] - heat))
        peak = max(peak, heat)
    return np.array([-b, peak - 350, 1 - a - b - 0.11])


@njit(cache=True)
def _fed_batch(feed: np.ndarray) -> float:
    """Minus the product of a culture that its own food inhibits. Feeding stops when it is full."""
    volume, cells, food, product, step = 10.0, 1.0, 150.0, 0.0, 54 / 3000
    for k in range(3000):
        flow = feed[k * len(feed) // 3000] / volume * (volume < 200)
        growth = 0.408 / (1 + product / 16) * food / (0.22 + food)
        making = food / (0.44 + food) / (1 + product / 71.5)
        food = max(0.0, food + step * (flow * (150 - food) - 10 * growth * cells))
        product += step * (making * cells - flow * product)
        cells += step * cells * (growth - flow)
        volume += step * flow * volume
    return -product * volume / 1000


def kinetics(species: int) -> Problem:
    """The rates of a reversible chain with shortcuts, from its concentrations over time."""
    chain = np.arange(species - 1)
    source = np.concatenate([chain, chain + 1, chain[:-1]])
    target = np.concatenate([chain + 1, chain, chain[:-1] + 2])

    def concentrations(logs: np.ndarray) -> np.ndarray:
        rates = np.zeros((species, species))
        rates[target, source] = 10**logs
        step, states = linalg.expm(0.1 * (rates - np.diag(rates.sum(0)))), []
        for _ in range(7):
            states.append(step[:, :: species // 2])
            step = step @ step
        return np.array(states)

    measured = concentrations(np.random.default_rng(1).uniform(-1.2, 0.7, len(source)))
    return problem(
        f"kinetics-{len(source)}",
        lambda x: np.square(concentrations(x) - measured).sum(),
        [(-2, 1)] * len(source),
    )


PROBLEMS = [
    problem("batch-20", _batch, [(280, 400)] * 20),
    problem("fed-batch-30", _fed_batch, [(0, 12)] * 30),
    kinetics(16),
]
