"""The tables of docs/evidence/long-runs.md: kills, busy cores, and what workers gain and cost."""

import heapq
import itertools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

import saea_torch as st
from benchmarks.common import study
from benchmarks.common.tables import markdown
from saea_torch.evaluation.workers import usable_cores
from saea_torch.study.trials import Trial

RESULTS = Path(__file__).with_name("results.jsonl")
METHODS = ("auto", "gsga")
PROBLEMS = ("ellipsoid", "rosenbrock", "rastrigin")


def utilisation() -> str:
    def sleeper(x: np.ndarray) -> float:
        time.sleep(np.random.default_rng().uniform(1, 3))
        return float(np.sum((x - 1.3) ** 2 + 1 - np.cos(3 * x)))

    rows = []
    for method in METHODS:
        st.minimize(np.sum, [(0, 1)] * 5, method, max_evals=80)  # compiles and imports
        start = time.perf_counter()
        result = st.minimize(sleeper, [(-5, 5)] * 30, method, max_evals=480, seed=0, workers=16)
        seconds = time.perf_counter() - start
        rows.append(
            [method, f"{seconds:.0f}", f"{result.history.duration.sum() / 16 / seconds:.0%}"]
        )
    return markdown(["Method", "Seconds", "Workers busy"], rows)


def with_workers(method: str, workers: int) -> Any:
    """A run on a simulated clock, where each worker asks for a point as soon as it is free."""

    def run(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> None:
        optimizer = st.Optimizer(bounds, method, max_evals=max_evals, seed=seed)
        rng, running, now = np.random.default_rng(seed), [], 0.0
        while not optimizer.done:
            for x in optimizer.ask(workers - len(running)):
                heapq.heappush(running, (now + rng.uniform(1, 3), x.tolist()))
            now, x = heapq.heappop(running)
            optimizer.tell(x, fun(x))

    return run


def quality() -> str:
    torch.set_num_threads(1)
    rows = []
    for method, workers in itertools.product(METHODS, (1, 8, 32)):
        rows.append([method, workers])
        for name in PROBLEMS:
            problem, label = st.problems.get(name, 20, shift=1), f"{method}, {workers} workers"
            trials = [
                Trial(label, with_workers(method, workers), name, problem, 500, s) for s in range(3)
            ]
            values = [run["value"] for run in study.records(trials, RESULTS)]
            rows[-1].append(f"{np.median(values):.3g}")
    return markdown(["Method", "Workers", *PROBLEMS], rows)


def many_workers() -> str:
    rows, workers = [], 64
    for dim in (30, 100):
        problem, rng = st.problems.get("rosenbrock", dim, shift=500), np.random.default_rng(0)
        optimizer, running = st.Optimizer(problem.bounds, seed=500, device="cpu"), list[Any]()
        now, spans = 0.0, []
        while len(spans) < 1000:
            start = time.perf_counter()
            while running and running[0][0] <= now:
                optimizer.tell(x := heapq.heappop(running)[1], problem(x))
            points = optimizer.ask(workers - len(running))
            now += time.perf_counter() - start
            for x in points:
                spans.append((now, now + rng.uniform(50, 70)))
                heapq.heappush(running, (spans[-1][1], x.tolist()))
            end, now = now, max(now, running[0][0])
        busy = np.diff(np.minimum(spans, end)).sum() / (workers * end)
        rows.append([dim, f"{busy:.1%}"])
    return markdown(["Variables", "Workers busy"], rows)


def long_table() -> str:
    script = (
        "import re, time, sys; from pathlib import Path\n"
        "from saea_torch.evaluation.programs.sources import measurements, Style\n"
        "status = Path('/proc/self/status')  # getrusage would count the parent's peak\n"
        "peak = lambda: int(re.search('VmHWM:(.*)kB', status.read_text())[1]) / 1e3\n"
        "before, start = peak(), time.perf_counter()\n"
        "rows = len(measurements(sys.argv[1], ['c'], Style()))\n"
        "print(rows, f'{time.perf_counter() - start:.1f} {peak() - before:.0f}')"
    )
    with tempfile.NamedTemporaryFile("w") as file:
        file.write(" ".join("abcdefgh") + "\n")
        for _ in range(100):
            np.savetxt(file, np.random.default_rng(0).normal(size=(10_000, 8)), "%14.6E")
        file.flush()
        found = subprocess.check_output([sys.executable, "-c", script, file.name], text=True)
    return markdown(["Rows", "Seconds", "MB added to the peak"], [found.split()])


def kills() -> str:
    command = [sys.executable, "-m", "benchmarks.clusters.kills", "200"]
    totals = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[2]))
    header = ["Run", *map(str.capitalize, totals["serial"])]
    return markdown(header, [[mode, *counts.values()] for mode, counts in totals.items()])


def busy_cores() -> str:
    problem, rows = st.problems.get("ackley", 50, shift=1), []
    for method in METHODS:
        times = [_optimiser_time(problem, method, loops) for loops in (0, 0, usable_cores())][1:]
        rows.append([method, *(f"{t:.1f} s" for t in times), f"{times[1] / times[0]:.1f}"])
    return markdown(["Method", "Quiet", "Busy", "Ratio"], rows)


def _optimiser_time(problem: st.problems.Problem, method: str, loops: int) -> float:
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(loops)]
    try:
        return st.minimize(problem, method=method, seed=0, device="cpu").optimizer_time
    finally:
        for process in others:
            process.kill()
            process.wait()


PAGES = ("evidence/long-runs.md",)
PARTS = (kills, busy_cores, utilisation, quality, many_workers, long_table)
