"""The smaller studies of `auto`: published values, noise, BoTorch, its own parts, and time."""

from collections import defaultdict
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest import mock

import numpy as np
from scipy import stats

import saea_torch as st
from benchmarks.common import rivals
from benchmarks.common.tables import markdown
from benchmarks.papers import plan as papers
from benchmarks.synthetic import plan
from saea_torch.algorithms import Triad
from saea_torch.algorithms.triad import allocation, trust_region
from saea_torch.algorithms.triad.state import PERTURB, REFINE
from saea_torch.problems import Problem
from saea_torch.study.trials import Trial, run_trials
from saea_torch.surrogates import warps

SEEDS = range(plan.SEED, plan.SEED + 3)
HANDFUL = (1, 2, 8, 13, 15, 21)  # of the BBOB functions: some from each kind


def published() -> str:
    pairs, rows, matched = defaultdict(list), [], 0
    for row in papers.published():
        if row["evals"] == "1000" and row["problem"] != "cec05-f19":
            pairs[row["problem"], int(row["dim"])].append((float(row["value"]), row["method"]))
    for (name, dim), values in sorted(pairs.items()):
        shift = plan.SHIFT if name in papers.CLASSICS else None
        problem, (theirs, method) = st.problems.get(name, dim, shift=shift), min(values)
        runs = plan.records(Trial("auto", "auto", name, problem, 1000, seed) for seed in SEEDS)
        ours = np.mean([run["value"] for run in runs])
        matched += ours <= theirs
        rows.append(
            [name, dim, f"{ours:.3g}" if ours <= theirs else f"**{ours:.3g}**", theirs, method]
        )
    table = markdown(["Problem", "Variables", "auto", "Best published", "By"], rows)
    return f"{table}\n\n`auto` matches or beats {matched} of {len(rows)}."


def noise() -> str:
    rows = []
    for problem in map(plan.bbob_problem, HANDFUL):
        rows.append([problem.name])
        for level in (0.01, 0.1):
            medians = np.median([_noisy_errors(problem, level, seed) for seed in SEEDS], 0)
            rows[-1] += [f"{max(error, plan.TIE):.3g}" for error in medians]
    return markdown(["Problem", "auto, 1%", "CMA-ES, 1%", "auto, 10%", "CMA-ES, 10%"], rows)


def _noisy_errors(problem: Problem, level: float, seed: int) -> tuple[float, float]:
    """The true errors of auto and CMA-ES. CMA-ES gets the better of its mean and its best point."""
    import cma

    rng, (low, high) = np.random.default_rng(seed), np.transpose(problem.bounds)

    def error(x: np.ndarray) -> float:
        return float(problem(x) - problem.optimum)

    def noisy(x: np.ndarray) -> float:
        return error(x) * np.exp(level * rng.normal())

    ours = st.minimize(noisy, problem.bounds, max_evals=1000, seed=seed, device="cpu")
    options = {"bounds": [low, high], "maxfevals": 1000, "seed": seed, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(rng.uniform(low, high), (high - low)[0] / 4, options)
    theirs = strategy.optimize(noisy).result
    return error(ours.x), min(error(theirs.xfavorite), error(theirs.xbest))


def botorch() -> str:
    rows, methods = [], {"auto": "auto", "botorch": rivals.botorch_log_ei}
    for problem in map(plan.bbob_problem, HANDFUL):
        runs = plan.records(
            Trial(*method, problem.name, problem, 200, plan.SEED) for method in methods.items()
        )
        errors = (f"{max(run['value'] - problem.optimum, plan.TIE):.3g}" for run in runs)
        rows.append([problem.name, *errors, *(f"{run['cpu_seconds']:.1f}" for run in runs)])
    return markdown(["Problem", "auto", "BoTorch", "auto, seconds", "BoTorch, seconds"], rows)


def ablation() -> str:
    problems = [*plan.problems()[:24], st.problems.get("ackley", 50, shift=plan.SHIFT)]
    whole, rows = _errors("auto", "auto", problems), []
    removals: dict[str, tuple[Any, AbstractContextManager[Any]]] = {
        "the opening": (Triad(opening=0), nullcontext()),
        "the trust region": ("auto", _giving_turns(REFINE, to=PERTURB)),
        "perturbation": ("auto", _giving_turns(PERTURB, to=REFINE)),
        "warps": ("auto", mock.patch.object(warps, "_WARPS", warps._WARPS[:1])),
        "restarts": ("auto", mock.patch.object(trust_region, "_is_spent", lambda *_: False)),
    }
    for name, (method, patch) in removals.items():
        with patch:
            logs = np.log(_errors(f"auto without {name}", method, problems) / whole).mean(1)
        bbob, ackley = logs[:-1], np.exp(logs[-1])
        factors = np.exp(bbob)
        worse, better = (
            " ".join(f"f{n + 1}" for n in np.flatnonzero(mask))
            for mask in (factors > 2, factors < 0.5)
        )
        p = stats.wilcoxon(bbob).pvalue
        rows.append(
            [name, f"{np.exp(bbob.mean()):.2f}", f"{p:.1g}", worse, better, f"{ackley:.3g}"]
        )
    header = ["Without", "Error grows by", "p", "Over twice on", "Under half on", "On Ackley, by"]
    return markdown(header, rows)


def _giving_turns(part: int, to: int) -> AbstractContextManager[Any]:
    choose = allocation._next_part
    return mock.patch.object(
        allocation, "_next_part", lambda *args: to if (own := choose(*args)) == part else own
    )


def _errors(label: str, method: Any, problems: list[Problem]) -> np.ndarray:
    """(problems, seeds)."""
    runs = plan.records(Trial(label, method, p.name, p, 1000, s) for p in problems for s in SEEDS)
    values = np.reshape([run["value"] for run in runs], (len(problems), -1))
    return np.maximum(values - [[problem.optimum] for problem in problems], plan.TIE)


def timing() -> str:
    """Not resumable, so that all the times come from one machine in one run."""
    serial = {"auto": "auto", **plan.PEERS, "dycors": rivals.dycors, **plan.PAPERS}
    rows = []
    for dim, methods in ((30, list(serial)), (100, ["auto", "cobyqa"])):
        problem = st.problems.get("rosenbrock", dim, shift=plan.SHIFT)
        for method in methods:
            trials = (Trial(method, serial[method], "", problem, n, plan.SEED) for n in (110, 1000))
            _warm_up, run = run_trials(trials, None, device="cpu")
            rows.append([dim, method, f"{run['cpu_seconds']:.1f}"])
    return markdown(["Variables", "Method", "Seconds"], rows)


PARTS = (published, noise, botorch, ablation, timing)
