"""Speed and memory, against two CPU baselines that loop over the models. Run it on a quiet machine.

With the default device, the tables also go into docs/evidence/speed.md.
"""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import loky
import torch

import saea_kernels
import saea_torch as st
from benchmarks.common import study
from benchmarks.common.tables import markdown
from benchmarks.speed.batches import batch_memory, batched_fits, batched_methods, late_evaluations
from benchmarks.speed.peers import peer_fits, peer_search
from benchmarks.speed.whole_runs import default_time, first_run, methods
from saea_kernels.check import random_searches
from saea_kernels.types import Kind, Swarm
from saea_torch.cli.bench.local_step import Task, batched, numpy_rbf, scipy_rbf, typical_task
from saea_torch.cli.bench.timing import fastest, loop_time, on_all_cores, whole_run
from saea_torch.search.local import neighbourhood_size
from saea_torch.storage.run_file import RunFile


def local_step() -> str:
    device = torch.device(study.OPTIONS["device"])
    rows = []
    for dim in (30, 50, 100):
        task = typical_task(50, dim)
        ours = fastest(partial(batched, task, device), 7)
        loops = [
            fastest(partial(on_all_cores, task, fit), repeats)
            for fit, repeats in ((numpy_rbf, 3), (scipy_rbf, 2))
        ]
        times = [f"{t.seconds:.2f} s ({t.seconds / ours.seconds:.1f}×)" for t in loops]
        minima = " / ".join(f"{t.result.mean():.3f}" for t in (ours, *loops))
        rows.append([dim, f"{ours.seconds:.3f} s", *times, minima])
    return markdown(["d", "saea_torch", "NumPy loop", "SciPy loop", "Mean minimum of each"], rows)


def kernel() -> str:
    device = torch.device(study.OPTIONS["device"])
    rows = []
    for dim in (30, 50, 100):
        models, middle, half, seeds = random_searches(Kind.CUBIC, (50, 5 * dim, dim), device)
        search = (models, middle - half, middle + half, seeds, Swarm(), torch.float32)
        seconds = fastest(lambda s=search: saea_kernels.minimise(*s).cpu(), 9).seconds
        peak = _rate(torch.float32, device)
        rate = 2 * 50 * 30 * 101 * 5 * dim * dim / seconds  # the distance products alone
        rows.append([dim, f"{rate / 1e9:.0f}", f"{peak / 1e9:.0f}", f"{rate / peak:.0%}"])
    return markdown(["d", "Kernel, GFLOP/s", "Matrix product, GFLOP/s", "Share"], rows)


def scaling() -> str:
    device = torch.device(study.OPTIONS["device"])
    counts = (50, 100, 200, 500)
    seconds = [fastest(partial(batched, typical_task(n, 50), device), 5).seconds for n in counts]
    each = [f"{1000 * s / n:.2f}" for s, n in zip(seconds, counts, strict=True)]
    return markdown(["Models", *map(str, counts)], [["ms for each", *each]])


def run() -> str:
    device = torch.device(study.OPTIONS["device"])
    result, steps = whole_run(50, 1000, device)
    on_all_cores(steps[0], scipy_rbf)
    ours = result.optimizer_time
    others = [loop_time(steps, fit, every=8) for fit in (numpy_rbf, scipy_rbf)]
    others.append(_at_the_matrix_product_rate(steps, device))
    header = ["Whole run", "NumPy loop, local steps only", "SciPy loop", "Arithmetic alone"]
    return markdown(header, [[f"{ours:.1f} s", *(f"{t:.1f} s ({t / ours:.2g}×)" for t in others)]])


def _at_the_matrix_product_rate(steps: list[Task], device: torch.device) -> float:
    """The seconds that a GSGA run's products and factorisations would take at best."""
    single = double = 0.0
    for population, x, _, swarm in steps:
        (n, d), m = x.shape, min(len(x), neighbourhood_size(x.shape[1]))
        single += 2 * len(population) * swarm.size * (swarm.iterations + 1) * m * d
        # Four Kriging fits, one fit that the neighbourhoods share, and three with their descents.
        double += (
            4 * (n**3 / 3 + 2 * n * n * d) + 4 * (m**3 / 3 + 2 * m * m * d) + 3 * 160 * 4 * m * d
        )
    return single / _rate(torch.float32, device) + double / _rate(torch.float64, device)


def _rate(dtype: torch.dtype, device: torch.device) -> float:
    square = torch.rand(2048, 2048, device=device, dtype=dtype)
    return 2 * 2048**3 / fastest(lambda: (square @ square)[0, 0].item(), 5).seconds


def memory() -> str:
    device = torch.device(study.OPTIONS["device"])

    def whole(method: str, dim: int, evals: int) -> Callable[[], object]:
        problem = st.problems.get("rastrigin", dim, shift=0)
        return partial(st.minimize, problem, None, method, max_evals=evals, seed=0, device=device)

    jobs = {
        "Importing, and a run of 100 evaluations": whole("gsga", 5, 100),
        "Local step, 500 models at 100-D": partial(batched, typical_task(500, 100), device),
        "GSGA, 1000 evaluations at 200-D": whole("gsga", 200, 1000),
        "The default, 10,000 evaluations at 20-D": whole("auto", 20, 10_000),
    }
    return markdown(
        ["Job", "Peak GB"], [[name, f"{peak_gb(job):.2f}"] for name, job in jobs.items()]
    )


def peak_gb(job: Callable[[], object]) -> float:
    """The host memory of a new process that does this job."""

    def measured() -> float:
        job()
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM"):
                return int(line.split()[1]) * 1024 / 1e9
        raise OSError("Memory is measured on Linux only.")

    with loky.ProcessPoolExecutor(1) as pool:
        return pool.submit(measured).result()


def run_file() -> str:
    device = torch.device(study.OPTIONS["device"])
    save, spent = RunFile.save, []

    def timed_save(*args: object) -> None:
        spent.append(fastest(partial(save, *args), 1).seconds)

    problem = st.problems.get("ackley", 50, shift=0)
    st.minimize(problem, method="gsga", max_evals=80, device=device)
    with (
        tempfile.TemporaryDirectory(dir=".") as folder,
        mock.patch.object(RunFile, "save", timed_save),
    ):
        result = st.minimize(
            problem, None, "gsga", seed=0, device=device, checkpoint=f"{folder}/run.db"
        )
    row = [len(spent), f"{sum(spent):.2f}", f"{sum(spent) / result.optimizer_time:.1%}"]
    return markdown(["Commits", "Seconds", "Share of GSGA's time"], [row])


PAGES = ("evidence/speed.md",)
PARTS = (
    *(default_time, first_run, methods, run, run_file),
    *(batched_fits, batched_methods, batch_memory, late_evaluations),
    *(local_step, kernel, scaling, peer_fits, peer_search, memory),
)
