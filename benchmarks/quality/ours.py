"""The default, and other ways to run it. These use only public names, so any revision runs them."""

import heapq
from functools import partial
from typing import Any

import numpy as np

import saea_torch as st
from benchmarks.corpus.sources import FIT, LIMITED, MAXIMUM, VALUE
from benchmarks.problems.coarse import COST
from benchmarks.quality.task import EQUALITY_TOLERANCE, Method, Task

DEFAULT, PLACEBO = "default", "other seeds"
VALUE_ALONE, AS_FUNCTION, AS_TEXT = "value alone", "as a function", "as text"
RECIPE, FINE_ALONE = "by hand", "fine model alone"
WORKERS = {"8 workers": 8, "32 workers": 32}

_RECIPE_SHARE = 0.3  # of the budget, for the coarse model
_TEXTS = {FIT: "sum(square(y))", MAXIMUM: "max(y)"}
_FUNCTIONS = {FIT: lambda v: v["y"].square().sum(), MAXIMUM: lambda v: v["y"].amax()}


def find(label: str) -> Method:
    """Besides the names above, "without NAME" leaves out one of Triad's searches."""
    if label.startswith("without "):
        searches = st.algorithms.Triad().searches
        rest = [search for search in searches if f"without {search.name}" != label]
        if len(rest) == len(searches):
            raise ValueError(f"Triad's searches are {[search.name for search in searches]}.")
        return partial(_default, DEFAULT, method=st.algorithms.Portfolio(rest))
    return _METHODS[label]


def _minimize(fun: Any, budget: int, seed: int, **options: Any) -> st.Result:
    return st.minimize(fun, max_evals=budget, seed=seed, device="cpu", progress=False, **options)


def _default(label: str, task: Task, budget: int, seed: int, **options: Any) -> st.Result:
    if task.simulation:
        options |= {"bounds": task.problem.bounds, **_outputs_and_formulas(task, label)}
        outputs = partial(_worst_entries, task) if label == VALUE_ALONE else task.arrays
        return _minimize(outputs, budget, seed, **options)
    if task.formula and label != VALUE_ALONE:
        options |= {"bounds": {"x": st.Real(0, 1, size=task.problem.dim)}, "named": True}
        options |= {"formulas": {"f": task.formula.formula}, "outputs": {"f": "minimize"}}
        return _minimize(lambda p: task.arrays(p["x"]), budget, seed, **options)
    if task.coarse and label != FINE_ALONE:
        options |= {"coarse": task.coarse, "coarse_cost": COST}
    if task.problem.n_equalities:  # or it would choose a tolerance that it is not scored by
        options["equality_tolerance"] = EQUALITY_TOLERANCE
    return _minimize(task.problem, budget, seed, x0=task.x0, **options)


def _outputs_and_formulas(task: Task, label: str) -> dict[str, Any]:
    """How a frozen problem is stated."""
    kind, sizes = task.simulation.kind, task.simulation.sizes()
    limits = {"g": st.Limit(max=0), "h": st.Limit(equals=0, tolerance=EQUALITY_TOLERANCE)}
    limits = {name: limit for name, limit in limits.items() if name in sizes}
    if kind == LIMITED and label == AS_FUNCTION:
        limits["worst"] = limits.pop("g")
        formulas = {"worst": lambda v: v["g"].amax()}
        return {"outputs": {"y": "minimize", **limits}, "formulas": formulas}
    if kind in (VALUE, LIMITED) or label == VALUE_ALONE:
        return {"outputs": {"y": "minimize", **limits}}
    if kind == FIT and label == DEFAULT:
        return {"outputs": {"y": st.Fit(np.zeros(sizes["y"])), **limits}}
    formula = (_FUNCTIONS if label == AS_FUNCTION else _TEXTS)[kind]
    return {"outputs": {"f": "minimize", **limits}, "formulas": {"f": formula}}


def _worst_entries(task: Task, x: np.ndarray) -> dict[str, Any]:
    """Without its array, a constraint is one on the worst entry."""
    found = task.arrays(x)
    found["y"] = task.simulation.value(found["y"])
    if task.simulation.kind == LIMITED:
        found["g"] = found["g"].max()
    return found


def _recipe(task: Task, budget: int, seed: int) -> st.Result:
    """Minimise the coarse model, and start the fine one from its best design."""
    problem, count = task.problem, int(_RECIPE_SHARE * budget / COST)
    options = {"n_constraints": problem.n_constraints, "n_residuals": problem.n_residuals}
    options |= {"bounds": problem.bounds, "method": st.algorithms.Triad(quick=count >= 1500)}
    x0 = _minimize(task.coarse, count, seed, **options).x
    return _minimize(problem, budget - int(_RECIPE_SHARE * budget), seed, x0=x0)


def _with_workers(workers: int, task: Task, budget: int, seed: int) -> None:
    """On a simulated clock, where each worker asks for a point as soon as it is free."""
    optimizer = st.Optimizer(task.problem.bounds, max_evals=budget, seed=seed, device="cpu")
    rng, running, now = np.random.default_rng(seed), [], 0.0
    while not optimizer.done:
        for x in optimizer.ask(workers - len(running)):
            heapq.heappush(running, (now + rng.uniform(1, 3), x.tolist()))
        now, x = heapq.heappop(running)
        optimizer.tell(x, task.problem(x))


_METHODS: dict[str, Method] = {
    **{
        label: partial(_default, label)
        for label in (DEFAULT, VALUE_ALONE, AS_FUNCTION, AS_TEXT, FINE_ALONE)
    },
    **{label: partial(_with_workers, count) for label, count in WORKERS.items()},
    **{name: partial(_default, DEFAULT, method=name) for name in ("deso", "bis-saha")},
    RECIPE: _recipe,
    PLACEBO: lambda task, budget, seed: _default(DEFAULT, task, budget, seed + 1000),
}
