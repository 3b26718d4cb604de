"""The tables of docs/evidence/quality.md."""

from collections.abc import Callable

import numpy as np

import saea_torch as st
from benchmarks.common.tables import markdown
from benchmarks.importance.intervals import intervals

SEEDS = range(200, 210)
# A function, its number of variables, and those that matter in their true order.
Case = tuple[Callable[[np.ndarray], float], int, list[int]]


def three_of_thirty(rng: np.random.Generator) -> Case:
    """Its three terms have variances of about 6, 1.5 and 0.3."""
    (a, b, c), best = rng.permutation(30)[:3], rng.uniform(0.2, 0.8, 30)

    def function(x: np.ndarray) -> float:
        z = x - best
        return 7 * np.sin(2 * np.pi * z[a]) ** 2 + 4.2 * x[b] + 0.9 * np.exp(1.2 * x[c])

    return function, 30, [a, b, c]


def four_decades(rng: np.random.Generator) -> Case:
    order, best = rng.permutation(10), rng.choice([0.3, 0.7], 10)
    weights = np.geomspace(1e4, 1, 10)[order.argsort()]
    return lambda x: weights @ (x - best) ** 2, 10, list(order)


def pure_noise(rng: np.random.Generator) -> Case:
    return lambda x: rng.normal(), 10, []


def ranking() -> str:
    rows = []
    for case in (three_of_thirty, four_decades, pure_noise):
        right = told = 0
        for seed in SEEDS:
            function, dim, order = case(np.random.default_rng(seed))
            found = st.minimize(
                function, [(0, 1)] * dim, max_evals=300, seed=seed, progress=False
            ).importance()
            right += list(found)[: len(order)] == [f"x{j}" for j in order]
            told += found.reliable
        name = case.__name__.replace("_", " ")
        rows.append([name, f"{right}/{len(SEEDS)}" if order else "", f"{told}/{len(SEEDS)}"])
    return markdown(["Function", "Right order", "Gives shares"], rows)


PAGES = ("evidence/quality.md",)
PARTS = (ranking, intervals)
