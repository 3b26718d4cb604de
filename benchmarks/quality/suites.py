"""The one table of suites: each one's problems, budgets, seeds and rivals.

The default is tuned on seeds below 100, and on other instances of the generated problems.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

import saea_torch as st
from benchmarks.corpus import frozen
from benchmarks.corpus import problems as corpus
from benchmarks.corpus.sources import FIT, VALUE, Simulation
from benchmarks.problems import applications, coarse, conditional, fits, formulas, fronts, mixed
from benchmarks.problems import functions as published
from benchmarks.quality import ours
from benchmarks.quality.rivals.local import NEAR
from benchmarks.quality.task import Task
from saea_torch.problems import Problem

ALL = 100  # seeds: as many as the suite has
_SHIFT, _INSTANCE = 1, 1  # of the classic functions; of the fits and the mixed problems


class Case(NamedTuple):
    name: str
    budget: int
    build: Callable[[int], Task]  # from a seed
    rivals: Mapping[str, int] = {}  # and how many seeds each gets
    variants: Sequence[str] = ()  # other ways to run the default
    knows_minimum: bool = False  # if so, its records hold errors, not values
    is_extra: bool = False  # to save time, the default runs on it only when asked


class Suite(NamedTuple):
    title: str
    cases: Callable[[], Iterator[Case]]
    seeds: Sequence[int]
    usual_seeds: int  # how many of those the default gets


def _plain(get: Callable[..., Problem], *arguments: Any, **options: Any) -> Callable[[int], Task]:
    return lambda seed: Task(get(*arguments, **options))


def _frozen() -> Iterator[Case]:
    def task(simulation: Simulation, seed: int) -> Task:
        return Task(frozen.as_problem(simulation), simulation=simulation)

    for name, simulation in frozen.simulations().items():
        rivals, restated = {"SLSQP": ALL, "COBYQA": 1}, []
        if simulation.kind != VALUE:
            restated += [ours.VALUE_ALONE, ours.AS_FUNCTION]
        if simulation.kind == FIT:
            restated.append(ours.AS_TEXT)
            if simulation.sizes().keys() == {"y"}:
                rivals["DFO-LS"] = ALL
        yield Case(name, 200, partial(task, simulation), variants=restated)
        yield Case(name, 1000, partial(task, simulation), rivals)


def _tuning() -> Iterator[Case]:
    """The rivals have run on ten of the families."""
    compared = ["economics", "combustion", "solar", "wings", "industry", "membranes"]
    compared += ["lenses", "magnets", "orbits", "layouts"]
    for family in (*corpus.FAMILIES, *corpus.GENERATED):
        is_extra = family not in compared
        rivals = {} if is_extra else {"SLSQP": ALL, "COBYQA": 1, "CMA-ES": ALL, "TuRBO": 1}
        for problem in corpus.family(family):
            build = partial(lambda own, seed: Task(own), problem)
            yield Case(problem.name, 200, build, is_extra=is_extra)
            yield Case(problem.name, 1000, build, rivals, is_extra=True)


def _applications() -> Iterator[Case]:
    for name in applications.TUNED | applications.SET_ASIDE:
        slow = 1 if name in ("rover", "truss-72", "walker") else ALL  # they have many variables
        rivals = {"COBYQA": slow, "CMA-ES": ALL, "DYCORS": slow, "TuRBO": 1}
        if name in ("airfoil", "truss-72", "refrigeration", "truss-25"):  # with constraints
            rivals = {"COBYQA": slow, "COBYLA": slow, "CMA-ES on ranks": ALL}
        yield Case(name, 1000, _plain(applications.get, name), rivals)


_ON_FUNCTIONS = {"COBYQA": 3, "CMA-ES": 1, "lq-CMA-ES": 1, "DYCORS": 1}


def _shifted(*names: str) -> Iterator[Case]:
    for name in names:
        for dim in (50, 100):
            build = _plain(st.problems.get, name, dim, shift=_SHIFT)
            yield Case(f"{name}-{dim}", 1000, build, _ON_FUNCTIONS, knows_minimum=True)


def _functions() -> Iterator[Case]:
    for number in range(1, 25):
        build = _plain(published.bbob, number, 20)
        case = Case(f"bbob-f{number}", 1000, build, _ON_FUNCTIONS, knows_minimum=True)
        yield case
        yield case._replace(budget=220, rivals={"DYCORS": 1}, is_extra=True)
        if number in (1, 2, 8, 13, 15, 21):  # some of each kind, for the slowest rival
            yield case._replace(budget=200, rivals={"BoTorch": 1})
    others = [
        *_shifted("ellipsoid", "rosenbrock"),
        Case("lennard-jones", 1000, _plain(st.problems.get, "lennard-jones", 30), _ON_FUNCTIONS),
        Case(
            "airfoil", 1000, _plain(lambda: st.problems.get("airfoil").penalised()), _ON_FUNCTIONS
        ),
    ]
    yield from (case._replace(is_extra=True) for case in others)


def _ripples() -> Iterator[Case]:
    return _shifted("ackley", "griewank", "rastrigin")


def _starts() -> Iterator[Case]:
    def task(number: int, seed: int) -> Task:
        problem = published.bbob(number, 30)
        low, high = problem.bounds.T
        offsets = NEAR * (high - low) * np.random.default_rng(seed).normal(size=problem.dim)
        return Task(problem, x0=(problem.solution + offsets).clip(low, high))

    for number in (1, 2, 6, 8, 10, 11, 12, 13, 14, 15, 17, 21):
        build = partial(task, number)
        yield Case(f"bbob-f{number}", 300, build, {"COBYQA": ALL}, knows_minimum=True)


def _constraints() -> Iterator[Case]:
    rivals = {"COBYQA": ALL, "COBYLA": ALL, "GA": ALL}
    for name in ("g01", "g06", "g07", "g09", "g10", "pressure-vessel", "stepped-beam"):
        yield Case(name, 500, _plain(st.problems.get, name), rivals)


def _equalities() -> Iterator[Case]:
    for number in (3, 5, 13, 14, 15, 17, 20, 21, 22, 23):  # all that pymoo states as such
        yield Case(f"g{number:02}", 1000, _plain(published.cec_2006, number), {"COBYQA": ALL})


def _formulas() -> Iterator[Case]:
    def task(name: str, own: formulas.Simulation, seed: int) -> Task:
        def value(x: np.ndarray) -> float:
            return float(own.computed(own.formula, x, own.outputs(x)))

        return Task(Problem(name, value, np.tile([0.0, 1.0], (own.dim, 1))), formula=own)

    for name, simulation in formulas.part("test").items():
        build = partial(task, name, simulation)
        yield Case(name, 200, build, {"composite GP": ALL}, [ours.VALUE_ALONE])
        yield Case(name, 1000, build, {"SLSQP": ALL}, [ours.VALUE_ALONE], is_extra=True)


def _fits() -> Iterator[Case]:
    def task(name: str, seed: int) -> Task:
        problem = fits.get(name, _INSTANCE)
        shares = np.random.default_rng(seed).uniform(0.1, 0.9, problem.dim)
        return Task(problem, x0=problem.bounds[:, 0] + np.ptp(problem.bounds, axis=1) * shares)

    for name, build in fits.PROBLEMS.items():
        rivals = {"DFO-LS": ALL}
        if build in fits.SEVERAL_BASINS:
            rivals["DFO-LS with restarts"] = ALL
        yield Case(name, 500, partial(task, name), rivals)


def _mixed() -> Iterator[Case]:
    for name in mixed.PROBLEMS:
        yield Case(name, 500, _plain(mixed.get, name, _INSTANCE), {"TPE": ALL, "CatCMA": ALL})
    for name in conditional.CASES:
        yield Case(f"conditional {name}", 200, _plain(conditional.get, name), {"TPE": ALL})
    for number in range(1, 25):
        build, rivals = _plain(published.bbob_mixint, number), {"TPE": 1, "CMA-ES with margin": 1}
        yield Case(f"mixint-f{number}", 500, build, rivals, is_extra=True)


def _noise() -> Iterator[Case]:
    def task(name: str, kind: str, level: float, seed: int) -> Task:
        return Task(published.with_noise(name, kind, level, seed))

    rivals = {"CMA-ES": ALL, "Py-BOBYQA": 1}
    for name in published.NOISY:
        for kind, levels in published.NOISE_LEVELS.items():
            for level in levels:
                build = partial(task, name, kind, level)
                case = Case(f"{name}, {kind}, {level}", 500, build, rivals, knows_minimum=True)
                yield case._replace(is_extra=level != levels[1])
    yield Case(
        "hopper", 500, lambda seed: Task(published.noisy_hopper(seed)), rivals, is_extra=True
    )


def _fronts() -> Iterator[Case]:
    for name in fronts.TUNED | fronts.SET_ASIDE:
        build = _plain(fronts.get, name)
        rivals = {"NSGA-II": ALL, "TPE": 2, "MCEA/D": ALL, "ADSAPSO": 2}
        yield (case := Case(name, 500, build, rivals, knows_minimum=True))
        if name in ("wfg4", "bbob f2, f15"):
            yield case._replace(budget=200, rivals={"BoTorch": 1})
        else:
            yield case._replace(budget=200, rivals={}, is_extra=True)


def _coarse() -> Iterator[Case]:
    def task(name: str, seed: int) -> Task:
        pair = coarse.get(name)

        def fine(x: np.ndarray) -> Any:
            return np.hstack(pair.fine(x)) if "n_constraints" in pair.options else pair.fine(x)

        bounds = np.tile([0.0, 1.0], (pair.dim, 1))
        return Task(Problem(name, fine, bounds, **pair.options), coarse=pair.coarse)

    for name in coarse.NAMES:
        label = f"{name} (misleading)" if name in coarse.MISLEADING else name
        case = Case(label, 100, partial(task, name), variants=[ours.RECIPE, ours.FINE_ALONE])
        yield from (case, case._replace(budget=300, is_extra=True))


def _workers() -> Iterator[Case]:
    for name in ("ellipsoid", "rosenbrock", "rastrigin"):
        build = _plain(st.problems.get, name, 20, shift=_SHIFT)
        yield Case(name, 500, build, variants=list(ours.WORKERS), knows_minimum=True)


SUITES = {
    "frozen": Suite("Frozen", _frozen, range(900, 905), 5),
    "tuning": Suite("Tuning", _tuning, range(300, 305), 1),
    "applications": Suite("Applications", _applications, range(200, 205), 1),
    "functions": Suite("Test functions", _functions, range(100, 103), 1),
    "ripples": Suite("Ripples", _ripples, (100, 500, 501), 3),
    "starts": Suite("Good starts", _starts, range(100, 103), 3),
    "constraints": Suite("Constraints", _constraints, range(100, 103), 1),
    "equalities": Suite("Equalities", _equalities, range(200, 203), 1),
    "formulas": Suite("Formulas", _formulas, range(700, 705), 1),
    "fits": Suite("Fits", _fits, range(200, 205), 1),
    "mixed": Suite("Mixed variables", _mixed, range(200, 205), 3),
    "noise": Suite("Noise", _noise, range(200, 203), 3),
    "fronts": Suite("Fronts", _fronts, range(200, 205), 3),
    "coarse": Suite("Coarse model", _coarse, range(400, 405), 2),
    "workers": Suite("Workers", _workers, range(3), 1),
}


@cache
def cases(suite: str) -> dict[tuple[str, int], Case]:
    """By name and budget."""
    return {(case.name, case.budget): case for case in SUITES[suite].cases()}
