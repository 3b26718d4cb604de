"""`minimize`, `Optimizer` and `minimize_many`, on each kind of problem."""

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

import saea_torch as st
from benchmarks.speed.jobs.common import (
    JOBS,
    QUIET,
    Job,
    Work,
    box,
    distances,
    job,
    landscape,
    points,
    sensors,
)


def _run(fun: Any, bounds: Any, budget: int, **options: Any) -> Work:
    return partial(st.minimize, fun, bounds, max_evals=budget, **QUIET | options)


@job("Default, 20 variables, n evaluations", 100)
def default(n: int) -> Work:
    return _run(landscape, box(20), n)


@job("Default, 100 variables, n evaluations", 100)
def default_wide(n: int) -> Work:
    return _run(landscape, box(100), n)


@job("30 evaluations after 3000, n variables", 100)
def earlier_results(n: int) -> Work:
    return _run(landscape, box(n), 30, x0=(x := points(3000, n)), y0=landscape(x))


@job("10 constraints, 200 evaluations, n variables", 50)
def constraints(n: int) -> Work:
    g = sensors(n, 10)
    return _run(lambda x: (landscape(x), g(x) - 0.1), box(n), 200, n_constraints=10)


@job("Cheap sum, 200 evaluations, n variables", 30)
def linear(n: int) -> Work:
    return _run(landscape, box(n), 200, constraints=LinearConstraint(np.ones(n), 1, 1))


@job("Cheap sum, DE, 200 evaluations, n variables", 100)
def linear_wide(n: int) -> Work:
    total = LinearConstraint(np.ones(n), 1, 1)
    return _run(landscape, box(n), 200, method="de", constraints=total)


@job("Cheap ball, 60 evaluations, n variables", 10)
def nonlinear(n: int) -> Work:
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, n / 8)
    return _run(landscape, box(n), 60, constraints=ball)


@job("Formula, 100 evaluations, n variables", 50)
def formula(n: int) -> Work:
    y, stated = sensors(n, 50), {"formulas": {"f": "max(abs(y))"}, "outputs": {"f": "minimize"}}
    return _run(lambda x: {"y": y(x)}, box(n), 100, **stated)


@job("Fit of n residuals, 50 evaluations", 10_000)
def fit(n: int) -> Work:
    return _run(sensors(10, n), box(10), 50, n_residuals=n)


@job("Two choices of n labels, 200 evaluations", 100)
def labels(n: int) -> Work:
    prices = points(2, n)
    bounds = [st.Choice(range(n))] * 2 + box(4)
    return _run(lambda x: prices[[0, 1], x[:2].astype(int)].sum() + landscape(x[2:]), bounds, 200)


@job("n integers, 100 evaluations", 10)
def integers(n: int) -> Work:
    return _run(lambda x: landscape(x / 20), [st.Integer(0, 20)] * n, 100)


@job("Noise, n evaluations", 50)
def noise(n: int) -> Work:
    rng = np.random.default_rng(77)
    return _run(lambda x: landscape(x) + 0.05 * rng.normal(), box(10), n, noisy=True)


@job("Coarse model, budget n", 15)
def coarse(n: int) -> Work:
    return _run(landscape, box(10), n, coarse=lambda x: landscape(x + 0.02), coarse_cost=0.1)


@job("n cases with scatter, 300 evaluations", 3)
def cases(n: int) -> Work:
    def simulate(p: dict[str, Any]) -> dict[str, float]:
        x = np.array([p[name] for name in bounds])
        return {"cost": landscape(x), "strength": x.sum() - p["load"] * x[0]}

    bounds = dict(zip("abcde", box(5), strict=True))
    outputs = {"cost": "minimize", "strength": st.Limit(min=2.5)}
    stated = {"cases": {"load": np.linspace(0, 1, n).tolist()}, "scatter": {"a": 0.02, "b": "2%"}}
    return _run(simulate, bounds, 300, named=True, outputs=outputs, min_yield=0.95, **stated)


@job("Mosaic, 100 evaluations, n variables", 30)
def mosaic(n: int) -> Work:
    return _run(partial(distances, count=2), box(n), 100, n_objectives=2)


@job("Mosaic, `ask(n)` twice", 102)
def mosaic_batch(n: int) -> Work:
    optimizer = st.Optimizer(box(20), max_evals=4000, n_objectives=3, seed=77, device="cpu")
    optimizer.tell(x := optimizer.ask(100), distances(x, 3))

    def work() -> None:
        for _ in range(2):
            optimizer.tell(x := optimizer.ask(n), distances(x, 3))

    return work


@job("10 objectives, progress bar, n evaluations", 30)
def progress(n: int) -> Work:
    return _run(partial(distances, count=10), box(12), n, n_objectives=10, progress=True)


@job("Default, `ask(n)`", 100)
def batch(n: int) -> Work:
    optimizer = st.Optimizer(box(20), max_evals=4000, seed=77, device="cpu")
    optimizer.tell(x := optimizer.ask(100), landscape(x))
    return partial(optimizer.ask, n)


@job("`minimize_many`, n runs of 50 evaluations", 3)
def many(n: int) -> Work:
    return partial(
        st.minimize_many,
        lambda x, run: landscape(x),
        box(10),
        "auto",
        runs=n,
        max_evals=50,
        **QUIET,
    )


@job("Run file, DE, n evaluations", 100)
def run_file(n: int) -> Work:
    return _run(landscape, box(20), n, method="de", checkpoint="run.db")


@job("Two workers, DE, n evaluations", 100)
def workers(n: int) -> Work:
    return _run(np.sum, box(20), n, method="de", workers=2)


def _paper(method: str, n: int) -> Work:
    solver: Any = method
    if method.startswith("gs-"):  # as their papers have them, they build no model this early
        kind = st.algorithms.GSMOMA if method == "gs-moma" else st.algorithms.GSSOMA
        solver = kind(population=20, warm_up=2)
    if method == "gs-moma":
        return _run(partial(distances, count=2), box(n), 300, method=solver, n_objectives=2)
    return _run(landscape, box(n), 300, method=solver)


for _method in ("GSGA", "PESPSO", "DESO", "BiS-SAHA", "GS-SOMA", "GS-MOMA"):
    _title = f"{_method}, 300 evaluations, n variables"
    JOBS[_method.lower()] = Job(_title, 10, partial(_paper, _method.lower()))
