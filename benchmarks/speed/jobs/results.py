"""What is done with a finished run."""

import io
from functools import partial

import numpy as np

import saea_torch as st
from benchmarks.speed.jobs.common import (
    QUIET,
    Work,
    box,
    distances,
    finished_run,
    job,
    landscape,
    points,
)


@job("`importance`, 400 points, n variables", 20)
def importance(n: int) -> Work:
    return finished_run(400, n).importance


@job("`result.surrogate()`, n predictions", 10_000)
def run_surrogate(n: int) -> Work:
    return partial(finished_run(1000, 20).surrogate(), 1 - points(n, 20))


@job("Saved surrogate, n outputs", 5)
def saved_surrogate(n: int) -> Work:
    names = [f"y{k}" for k in range(n)]
    outputs = dict.fromkeys(names, "track") | {"y0": "minimize"}
    optimizer = st.Optimizer(box(10), outputs=outputs, max_evals=150, seed=77, device="cpu")
    x = points(150, 10)
    optimizer.tell(x, [dict(zip(names, row, strict=True)) for row in distances(x, n)])

    def work() -> None:
        optimizer.result().surrogate("all").save("model.pt")
        st.load_surrogate("model.pt").predict(1 - x)

    return work


@job("`hypervolume_ratio`, 10 objectives, n points", 10)
def hypervolume(n: int) -> Work:
    front = points(n, 10) / np.linalg.norm(points(n, 10), axis=1, keepdims=True)
    return partial(st.metrics.hypervolume_ratio, 1.02 * front, front)


@job("Loading and plotting n evaluations", 1000)
def load(n: int) -> Work:
    finished_run(n, 20, checkpoint="run.db")

    def work() -> None:
        str(result := st.load("run.db"))
        result.history.to_csv("all.csv")
        st.plots.convergence(result).figure.savefig(io.BytesIO())

    return work


@job("`x0` sheet of n rows", 2000)
def sheet(n: int) -> Work:
    table = np.column_stack([x := points(n, 5), landscape(x)])
    np.savetxt("earlier.csv", table, delimiter=",", header="a,b,c,d,e,y", comments="")
    bounds = dict(zip("abcde", box(5), strict=True))
    return partial(st.minimize, landscape, bounds, "de", x0="earlier.csv", max_evals=1, **QUIET)


@job("`compare` and its table, n seeds", 8)
def compare(n: int) -> Work:
    problems = [st.problems.get(name, 10, shift=77) for name in ("griewank", "rosenbrock")]
    options = {"seeds": n, "max_evals": 100, "device": "cpu", "progress": False}
    return lambda: st.rank_table(st.compare(["de", "spso"], problems, **options))
