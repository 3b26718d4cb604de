"""Measures against an epidemic in linked regions, by an SIR model."""

import numpy as np
from numba import njit

from benchmarks.corpus.families import problem, worst_of_groups
from saea_torch.problems import Problem


@njit(cache=True)
def _course(contacts: np.ndarray, closures: np.ndarray, immune: np.ndarray) -> np.ndarray:
    """The ill share of each region on each of 240 days, for closures (periods, regions)."""
    ill = np.zeros((240, len(immune)))
    ill[0, 0], healthy = 2e-3, 1 - immune
    for day in range(239):
        openness = 1 - closures[day * len(closures) // 240]
        cases = healthy * (1 - np.exp(-openness * (contacts @ ill[day])))
        healthy, ill[day + 1] = healthy - cases, 0.88 * ill[day] + cases
    return ill


def _contacts(regions: int) -> np.ndarray:
    rng = np.random.default_rng(regions)
    travel = rng.pareto(1.5, (regions, regions)).clip(max=20) * 0.02 / regions
    return travel + np.diag(rng.uniform(0.16, 0.3, regions))


def closures(periods: int, regions: int, groups: int) -> Problem:
    """The cheapest closures that keep the hospitals below their capacity."""
    contacts = _contacts(regions)

    def function(x: np.ndarray) -> np.ndarray:
        ill = _course(contacts, x.reshape(periods, regions), np.zeros(regions))
        cost = np.mean(x + x**2) + 2 * ill[-1].mean()
        return np.append(cost, worst_of_groups(ill.T.ravel(), groups) / 0.04 - 1)

    return problem(f"closures-{periods * regions}", function, [(0, 0.8)] * (periods * regions))


def vaccines(regions: int) -> Problem:
    contacts, sizes = _contacts(regions), np.random.default_rng(0).lognormal(0, 1, regions)

    def function(x: np.ndarray) -> float:
        ill = _course(contacts, np.zeros((1, regions)), 0.9 * x)
        return (0.12 * ill.sum(0) + 0.8 * x + x**4) @ sizes / sizes.sum()

    return problem(f"vaccines-{regions}", function, [(0, 1)] * regions)


PROBLEMS = [closures(16, 1, 4), closures(12, 9, 9), vaccines(60)]
