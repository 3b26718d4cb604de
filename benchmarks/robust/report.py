"""The tables. Finished runs are kept in results.jsonl, each with the commit that made it."""

import json
import multiprocessing
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import saea_torch as st
from benchmarks.common import revisions, study
from benchmarks.common.tables import markdown
from benchmarks.robust import amplifier
from benchmarks.robust.by_hand import Plain, guard_bands
from benchmarks.robust.problems import FURTHER, YOUN_AND_CHOI, Job
from saea_torch.results.robust import yields
from saea_torch.surrogates.case_models import CaseKernel, CaseModels, CaseTraining

PAGES = ("evidence/quality.md",)
RESULTS = Path(__file__).with_name("results.jsonl")
SEEDS = range(10, 15)  # tuning used 0 to 4
_RIVAL_SEEDS = {"slsqp": SEEDS, "default": SEEDS[:1]}
_CLOSE, _PATIENCE = 0.01, 6  # how near a rival must come, within so many of our budgets

Record = dict[str, Any]


def _kept(key: str, run: Callable[..., Record], *arguments: Any) -> Record:
    lines = RESULTS.read_text().splitlines() if RESULTS.exists() else []
    record = {each["key"]: each for each in map(json.loads, lines)}.get(key)
    if record is None or (study.OPTIONS["again"] and not revisions.is_current(record["commit"])):
        record = {"key": key, "commit": revisions.commit()} | run(*arguments)
        with RESULTS.open("a") as file:
            print(json.dumps(record), file=file)
    return record


def _ours(job: Job, seed: int) -> Record:
    stated = {"outputs": job.outputs, "cases": job.cases, "scatter": job.scatter, "named": True}
    result = st.minimize(
        job.simulate,
        job.variables,
        **stated,
        min_yield=job.min_yield,
        max_evals=job.budget,
        seed=seed,
    )
    return _record(result) | {"true": Plain(job).true_yield(result.params)}


def _amplifier(seed: int, has_scatter: bool) -> Record:
    result = amplifier.solved(seed, has_scatter)
    true = amplifier.true_yield(result.params, 1000, seed) if has_scatter else None
    return _record(result) | {"true": true}


def _record(result: st.Result) -> Record:
    return {"fun": result.fun, "success": bool(result.success), "yield": result.yield_}


def _rival(job: Job, seed: int, solver: str, value: float) -> Record:
    """The simulations until it is as good as that, with a yield at most one point short."""
    plain = Plain(job)
    for unit in guard_bands(plain, seed, solver, job.budget):
        spent = plain.simulations
        is_good = Plain(job).nominal(unit[None])[0, 0] <= value * (1 + _CLOSE)
        if is_good and plain.true_yield(plain.design(unit), 20_000) >= job.min_yield - 0.01:
            return {"simulations": spent}
        if solver == "default" and spent > _PATIENCE * job.budget / 2:
            break
    return {"simulations": plain.simulations, "gave up": True}


def _columns(runs: list[Record], wanted: float | None) -> list[str]:
    values, failures = [run["fun"] for run in runs], sum(not run["success"] for run in runs)
    cell = f"{np.median(values):.4g}/{max(values):.4g}" + f" ({failures} no success)" * bool(
        failures
    )
    if wanted is None:
        return [cell, "", ""]
    least = min((run["true"] for run in runs if run["success"]), default=np.nan)
    error = np.nanmax([abs(run["yield"] - run["true"]) for run in runs])
    return [cell, f"{100 * wanted:g}/{100 * least:.1f}", f"{100 * error:.2f}"]


def _runs(name: str, job: Job) -> list[Record]:
    return [_kept(f"{name}, {job.budget}, {seed}", _ours, job, seed) for seed in SEEDS]


def _by_hand(name: str, job: Job, solver: str) -> str:
    """The median of its simulations."""
    value = np.median([run["fun"] for run in _runs(name, job)])
    runs = [
        _kept(f"{name}, {solver}, {seed}, {value:.4g}", _rival, job, seed, solver, value)
        for seed in _RIVAL_SEEDS[solver]
    ]
    middle = sorted(runs, key=lambda run: ("gave up" in run, run["simulations"]))[len(runs) // 2]
    return ">" * ("gave up" in middle) + str(middle["simulations"])


def robust_designs() -> str:
    rows = [["Youn–Choi", 60, *_columns(_runs("Youn and Choi", YOUN_AND_CHOI), 0.99), ""]]
    for name, budget, wanted in (("amplifier", 700, 0.99), ("45 cases", 800, None)):
        runs = [_kept(f"{name}, {seed}", _amplifier, seed, bool(wanted)) for seed in SEEDS]
        rows.append([name, budget, *_columns(runs, wanted), ""])
    for name, job in FURTHER.items():
        rivals = "/".join(_by_hand(name, job, solver) for solver in _RIVAL_SEEDS)
        rows.append([name, job.budget, *_columns(_runs(name, job), job.min_yield), rivals])
    header = ["Problem", "Budget", "Median/worst value", "Wanted/least true yield"]
    header += ["Largest error of `yield_`", "Guard bands with SLSQP/default"]
    return markdown(header, rows)


class _Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.count += 1
        return function(*args, **kwargs or {})


def _megabytes(field: str) -> float:
    """From Linux. The peak that `getrusage` gives may be the parent's."""
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _monte_carlo(outputs: int, features: int = 20, points: int = 200) -> list[Any]:
    """In a process of its own, so that the peak of its memory shows."""
    draw = np.random.default_rng(0)
    offsets = draw.normal(size=(points, features))
    y = np.sin(offsets @ draw.normal(size=(features, outputs)) / features) - 0.8
    data = CaseTraining(
        offsets, np.zeros(points, int), y, np.ones(outputs), np.zeros((1, 1, 1)), 5.0
    )
    models = CaseModels(data, CaseKernel.usual(features, 1), torch.device("cpu"))
    rows, ends = torch.arange(outputs), torch.tensor([outputs - 1])
    before, seconds = _megabytes("VmRSS"), []
    for _ in range(3):
        start = time.process_time()
        samples = models.tensor(yields.normal_scores(yields.SAMPLES, features))
        yields.monte_carlo(models, samples, rows, ends)
        seconds.append(time.process_time() - start)
    megabytes = _megabytes("VmHWM") - before
    with _Counter() as counter:
        yields.monte_carlo(models, samples, rows, ends)
    return [min(seconds), megabytes, counter.count]


def monte_carlo_cost() -> str:
    fresh = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, fresh, max_tasks_per_child=1) as pool:
        (_, _, few), (seconds, megabytes, many) = pool.map(_monte_carlo, [2, 200])
    return (
        f"On one core, 100,000 samples of 200 outputs take {seconds:.2f} s, {megabytes:.0f} MB and "
        f"{many} operations. Two outputs take {few}."
    )


PARTS = (robust_designs, monte_carlo_cost)
