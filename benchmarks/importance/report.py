"""The tables of docs/evidence/quality.md."""

from collections.abc import Callable

import numpy as np

import saea_torch as st
from benchmarks.common.tables import markdown
from benchmarks.problems import applications

SEEDS = range(200, 210)
Case = tuple[
    Callable[[np.ndarray], float], int, list[int]
]  # with the variables in their true order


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
        right = 0
        for seed in SEEDS:
            function, dim, order = case(np.random.default_rng(seed))
            found = st.minimize(
                function, [(0, 1)] * dim, max_evals=300, seed=seed, progress=False
            ).importance()
            is_ordered = list(found)[: len(order)] == [f"x{j}" for j in order]
            right += is_ordered and found.reliable == bool(order)
        rows.append([case.__name__.replace("_", " "), f"{right} of {len(SEEDS)}"])
    return markdown(["Function", "Right"], rows)


def slice_figures(problem: st.problems.Problem, result: st.Result) -> list[tuple[float, float]]:
    """For the slice along each of six variables that matter most: the share of its points whose
    truth is in the band, and the band's median width over the range of the truth."""
    model, figures = result.surrogate(), []
    for name in list(result.importance())[:6]:
        x, j = np.tile(result.x, (21, 1)), result.history.names.index(name)
        x[:, j] = np.linspace(*problem.bounds[j], len(x))
        truth = np.array([np.ravel(problem.function(point))[0] for point in x])
        low, high = (end.numpy().reshape(len(x), -1)[:, 0] for end in model.interval(x))
        slack, known = 1e-9 * np.abs(truth), np.isfinite(truth)
        holds = (low - slack <= truth) & (truth <= high + slack)
        figures.append(
            (holds[known].mean(), np.median(high - low) / (np.ptp(truth[known]) + 1e-300))
        )
    return figures


def bands() -> str:
    rows, every = [], []
    for name in [*applications.TUNED, "messenger", "truss-25"]:
        problem = applications.get(name)
        result = st.minimize(problem, max_evals=300, seed=SEEDS[0], progress=False)
        every += (figures := slice_figures(problem, result))
        rows.append([name, *_band_cells(figures)])
    header = ["Application", "Truth in the band", "Width, over the range"]
    return markdown(header, [*rows, ["All", *_band_cells(every)]])


def _band_cells(figures: list[tuple[float, float]]) -> list[str]:
    holds, widths = np.transpose(figures)
    return [f"{holds.mean():.0%}", f"{np.median(widths):.2f}"]


PAGES = ("evidence/quality.md",)
PARTS = (ranking, bands)
