"""The older studies' problems, each as a call of `minimize` that any release can take."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

import saea_torch as st
from benchmarks.applications import problems as applications
from benchmarks.calibration import plan as calibration
from benchmarks.coarse import problems as pairs
from benchmarks.fronts import problems as fronts
from benchmarks.mixed import plan as mixed
from benchmarks.noise import plan as noise
from benchmarks.synthetic import plan as synthetic
from benchmarks.synthetic.studies import NEAR, STARTED
from saea_torch.engine.many.minimize import stated_by
from saea_torch.problems import Problem
from saea_torch.problems.constrained import FUNCTIONS

RIPPLES = "ackley", "rastrigin", "griewank"
Minimize = Callable[..., Any]


class Case(NamedTuple):
    study: str
    name: str
    budget: int
    solve: Callable[[Minimize, int, int], Any]  # with a budget and a seed; gives a value or a front
    has_optimum: bool = False  # if so, its value is the error


def plainly(
    get: Callable[[], Problem], minimize: Minimize, budget: int, seed: int, **more: Any
) -> Any:
    problem = get()
    found = minimize(problem, max_evals=budget, seed=seed, **stated_by(problem) | more)
    if problem.n_objectives > 1:
        return [] if found.get("maxcv") else [[float(f"{v:.5g}") for v in y] for y in found["fun"]]
    is_an_answer = not found.get("maxcv") and np.isfinite(found["fun"])
    return float(found["fun"] - (problem.optimum or 0)) if is_an_answer else np.inf


def _from_near(get: Callable[[], Problem], minimize: Minimize, budget: int, seed: int) -> float:
    (low, high), rng = get().bounds.T, np.random.default_rng(seed)
    x0 = (get().solution + NEAR * (high - low) * rng.normal(size=len(low))).clip(low, high)
    return plainly(get, minimize, budget, seed, x0=x0)


def _from_anywhere(get: Callable[[], Problem], minimize: Minimize, budget: int, seed: int) -> float:
    return plainly(get, minimize, budget, seed, x0=calibration.start(get().bounds, seed))


def _noisily(case: tuple[Any, ...], minimize: Minimize, budget: int, seed: int) -> float:
    def method(fun: Any, bounds: Any, max_evals: int, seed: int) -> Any:
        return minimize(fun, bounds=bounds, noisy=True, max_evals=max_evals, seed=seed)

    problem = noise.get(*case[:2])
    return noise.with_noise(method, problem, *case[2:])(problem, problem.bounds, budget, seed)[
        "value"
    ]


def _with_a_coarse_model(name: str, minimize: Minimize, budget: int, seed: int) -> float:
    pair = pairs.get(name)
    options = {"coarse": pair.coarse, "coarse_cost": pairs.COST, **pair.options}
    found = minimize(pair.fine, bounds=[(0, 1)] * pair.dim, max_evals=budget, seed=seed, **options)
    return np.inf if found.get("maxcv") else float(found["fun"])


@cache
def _bbob(number: int, dim: int, instance: int) -> Problem:
    import ioh

    function = ioh.get_problem(number, instance, dim)
    bounds, best = np.tile([-5.0, 5.0], (dim, 1)), function.optimum
    return Problem(f"bbob-f{number}", function, bounds, best.y, np.array(best.x))


def _cases(for_tuning: bool) -> Iterator[Case]:
    instance, shift = (1, 7) if for_tuning else (synthetic.INSTANCE, synthetic.SHIFT)

    def case(study: str, name: str, budget: int, get: Any, way: Any = plainly) -> Case:
        known = study in ("test functions", "good start", "ripples", "constraints")
        return Case(study, name, budget, partial(way, get), known)

    for number in range(1, 25):
        yield case("test functions", f"f{number}", 1000, partial(_bbob, number, 20, instance))
    for name in ("ellipsoid", "rosenbrock", *RIPPLES):
        for dim in (30, 50, 100) if name in RIPPLES else (50, 100):
            get = partial(st.problems.get, name, dim, shift=shift)
            yield case(
                "ripples" if name in RIPPLES else "test functions", f"{name}-{dim}", 1000, get
            )
    for number in STARTED:
        yield case(
            "good start", f"f{number}", 300, partial(_bbob, number, 30, instance), _from_near
        )
    for name in calibration.problems.PROBLEMS:
        get = partial(calibration.problems.get, name, 0 if for_tuning else calibration.INSTANCE)
        yield case("calibration", name, calibration.BUDGET, get, _from_anywhere)._replace(
            has_optimum=True
        )
    for name in FUNCTIONS:
        yield case("constraints", name, 500, partial(st.problems.get, name))
    for number in mixed.WITH_EQUALITIES:
        yield case("constraints", f"g{number:02}", 1000, partial(mixed.cec_2006, number))
    for name in applications.TUNED | ({} if for_tuning else applications.SET_ASIDE):
        yield case("applications", name, 1000, partial(applications.get, name))
    for name in mixed.problems.PROBLEMS:
        get = partial(mixed.problems.get, name, 0 if for_tuning else mixed.INSTANCE)
        yield case("mixed", name, mixed.BUDGET, get)
    for name in noise.FUNCTIONS:
        for kind, levels in noise.NOISES.items():
            for level in levels[1:]:
                solve = partial(_noisily, (name, 1 if for_tuning else noise.INSTANCE, kind, level))
                yield Case("noise", f"{name}, {kind}, {level}", noise.BUDGET, solve, True)
    for name in fronts.TUNED | ({} if for_tuning else fronts.SET_ASIDE):
        yield case("fronts", name, 500, partial(fronts.get, name))
    for name in pairs.NAMES[: -len(pairs.SET_ASIDE) if for_tuning else None]:
        for budget in (100, 300):
            yield Case("coarse", f"{name}, {budget}", budget, partial(_with_a_coarse_model, name))


@cache
def cases(for_tuning: bool = False) -> dict[str, Case]:
    """The default may be tuned on other instances, and without the problems that are set aside."""
    return {f"{case.study}: {case.name}": case for case in _cases(for_tuning)}
