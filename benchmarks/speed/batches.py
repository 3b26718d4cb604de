"""Many runs as one batch, beside a loop of single runs."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing import get_context
from typing import Any
from unittest import mock

import numpy as np
from scipy import stats

import saea_torch as st
from benchmarks.common.tables import markdown
from saea_torch.cli.bench.timing import fastest

METHODS = "gsga", "pespso", "deso", "bis-saha", "gs-soma"
_QUIET: dict[str, Any] = {"progress": False, "device": "cpu"}
_STRAINS, _SPECIMENS, _RUNS = np.linspace(0.002, 0.2, 30), 100, 24
_LAW = {"yield": (200, 600), "gain": (50, 400), "rate": (5, 60), "slope": (100, 1500)}


def _stress(p: dict[str, Any]) -> np.ndarray:
    """Voce's law of hardening, with a linear term."""
    first, gain, rate, slope = (np.expand_dims(p[name], -1) for name in _LAW)
    return first - gain * np.expm1(-rate * _STRAINS) + slope * _STRAINS


def _truths(count: int) -> np.ndarray:
    return np.random.default_rng(500).uniform(*np.transpose([*_LAW.values()]), (count, len(_LAW)))


def _fits(count: int) -> list[dict[str, Any]]:
    curves = _stress(dict(zip(_LAW, _truths(count).T, strict=True)))
    return [{"outputs": {"stress": st.Fit(curve)}} for curve in curves]


def _recovered(results: list[st.Result]) -> int:
    errors = np.array([result.x for result in results]) / _truths(len(results)) - 1
    return int((np.abs(errors).max(1) < 1e-3).sum())


def fits_together(count: int) -> tuple[int, int]:
    """How many are recovered, and the calls of the simulator."""
    calls = []

    def simulate(p: dict[str, Any], run: np.ndarray) -> dict[str, np.ndarray]:
        calls.append(run)
        return {"stress": _stress(p)}

    options = {"named": True, "max_evals": 60, "seed": 500, "per_run": _fits(count), **_QUIET}
    return _recovered(st.minimize_many(simulate, _LAW, "auto", runs=count, **options)), len(calls)


def _fits_in_turn(count: int) -> tuple[int, int]:
    alone = partial(st.minimize, lambda p: {"stress": _stress(p)}, _LAW, named=True, **_QUIET)
    results = [alone(max_evals=60, seed=k, **own) for k, own in enumerate(_fits(count))]
    return _recovered(results), sum(result.nfev for result in results)


def batched_fits() -> str:
    ways = {"One batch": fits_together, "A loop": _fits_in_turn}
    for way in ways.values():
        way(2)
    timings = {name: fastest(partial(way, _SPECIMENS), 1) for name, way in ways.items()}
    rows = [
        [name, *t.result, f"{t.seconds:.1f}", f"{t.seconds / timings['One batch'].seconds:.1f}"]
        for name, t in timings.items()
    ]
    return markdown(["100 fits", "Recovered to 0.1%", "Calls", "Seconds", "Ratio"], rows)


def batched_methods() -> str:
    problem, rows = st.problems.get("rosenbrock", 10, shift=500), []
    for method in METHODS:
        options = {"max_evals": 500 if method == "gs-soma" else 200, **_QUIET}
        alone = partial(st.minimize, problem, None, method, **options)
        together = partial(st.minimize_many, problem, None, method, seed=500, **options)
        together(runs=2)
        batch = fastest(partial(together, runs=_RUNS), 1)
        loop = fastest(lambda: [alone(seed=500 + k) for k in range(_RUNS)], 1)  # noqa: B023
        p = stats.mannwhitneyu(*([r.fun for r in t.result] for t in (batch, loop))).pvalue
        cells = batch.seconds, loop.seconds, batch.seconds / loop.seconds, p
        rows.append([method, options["max_evals"], *(f"{cell:.2f}" for cell in cells)])
    return markdown(["24 runs", "Budget", "Batch, s", "Loop, s", "Share", "Rank-sum p"], rows)


def _earlier(problem: Any, count: int, rng: np.random.Generator) -> np.ndarray:
    """Points that close in on the minimum, as those of a run would."""
    spread = np.geomspace(0.3, 0.01, count)[:, None] * np.ptp(problem.bounds, axis=1)
    return rng.normal(problem.solution, spread).clip(*problem.bounds.T)


def late_evaluations() -> str:
    problem, rows = st.problems.get("rastrigin", 20, shift=500), []
    for method in ("auto", *METHODS):
        seconds = []
        for count in (100, 1500, 19_500):  # the first compiles
            x, times = _earlier(problem, count, np.random.default_rng(0)), list[float]()

            def timed(point: np.ndarray) -> float:
                times.append(time.perf_counter())  # noqa: B023
                return problem(point)

            st.minimize(
                timed, problem.bounds, method, x0=x, y0=problem(x), max_evals=500, seed=0, **_QUIET
            )
            seconds.append(times[-1] - times[0])
        rows.append([method, *(f"{s:.2f}" for s in (*seconds[1:], seconds[2] / seconds[1]))])
    return markdown(["500 evaluations", "After 1,500, s", "After 19,500, s", "Ratio"], rows)


def _peak(method: str) -> float:
    """Runs go in chunks, so it stops once the first has finished."""
    from saea_torch.engine.many.log import Call, Log

    problem, rng, opened = (
        st.problems.get("rastrigin", 30, shift=500),
        np.random.default_rng(0),
        Log.__init__,
    )

    # GS-SOMA needs room for its 100 children, or it would build no model.
    count, solver = (870, st.algorithms.GSSOMA(warm_up=0)) if method == "gs-soma" else (970, method)

    def with_earlier_calls(log: Log, *arguments: Any) -> None:
        opened(log, *arguments)
        for run in range(256):
            x = _earlier(problem, count, rng)
            unit = (x - problem.bounds[:, 0]) / np.ptp(problem.bounds, axis=1)
            log.add(
                Call(
                    "design", np.column_stack([np.full(count, run), problem(x), 0 * x[:, 0], unit])
                )
            )

    def first_chunk(x: np.ndarray, run: np.ndarray) -> np.ndarray:
        seen.update(run.tolist() if not seen else ())
        if run.min() > max(seen) + (method == "deso") * 256:
            raise StopIteration
        return problem(x)

    seen: set[int] = set()
    with mock.patch.object(Log, "__init__", with_earlier_calls), suppress(StopIteration):
        st.minimize_many(first_chunk, problem.bounds, solver, runs=256, seed=0, **_QUIET)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def batch_memory() -> str:
    rows = []
    for method in METHODS:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            rows.append([method, f"{fresh.submit(_peak, method).result():.1f}"])
    return markdown(["256 runs at 30-D, evaluations 971 to 1000", "Peak GB"], rows)
