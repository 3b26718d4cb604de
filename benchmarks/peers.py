"""`auto` against other optimisers and the papers' methods. Resumable; fills docs/triad.md.

All of it takes several core-hours. The tables show the rivals that have finished a whole suite.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import stats

import reproduction_plan
import rivals
import saea_torch as st
from docs_tables import markdown, write_tables
from saea_torch.problems import Problem
from saea_torch.study.trials import Trial, read_records, run_trials

RESULTS = Path(__file__).with_name("results") / "peers.jsonl"
INSTANCE, SHIFT, SEED = 2, 1, 100  # the method was tuned on instance 1, shift 7 and seed 0
TIE = 1e-8


def in_batches(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> None:
    optimizer = st.Optimizer(bounds, max_evals=max_evals, seed=seed, device="cpu")
    while not optimizer.done:
        optimizer.tell(x := optimizer.ask(8), [fun(point) for point in x])


METHODS = {
    "auto": "auto",
    "auto-batches-of-8": in_batches,
    "cobyqa": rivals.scipy_with_restarts("COBYQA"),
    "cma-es": rivals.cma_es(with_surrogate=False),
    "lq-cma-es": rivals.cma_es(with_surrogate=True),
    "dycors": rivals.dycors,
    **{name: name for name in ("gsga", "pespso", "deso", "bis-saha", "gs-soma")},
}


def bbob() -> Iterator[Problem]:
    import ioh

    for number in range(1, 25):
        function = ioh.get_problem(number, INSTANCE, 20)
        bounds = np.tile([-5.0, 5.0], (20, 1))
        yield Problem(f"bbob-f{number}", function, bounds, function.optimum.y)


def others() -> Iterator[Problem]:
    for dim in (50, 100):
        for name in (*reproduction_plan.CLASSICS, "rastrigin"):
            yield st.problems.get(name, dim, shift=SHIFT)
    yield st.problems.get("lennard-jones", 30)
    yield st.problems.get("airfoil")


SUITES = {"bbob": bbob, "others": others}
BUDGETS = {"11d": lambda dim: 11 * dim, "1000": lambda dim: 1000}


def trials_of(method: str, suite: str, budget: str) -> list[Trial]:
    return [
        Trial(method, METHODS[method], p.name, p, BUDGETS[budget](p.dim), SEED)
        for p in SUITES[suite]()
    ]


def comparison(suite: str, budget: str) -> str:
    records, values, seconds = read_records(RESULTS), {}, {}
    for method in METHODS:
        runs = [records.get(trial.key) for trial in trials_of(method, suite, budget)]
        if all(runs):
            values[method] = [run["value"] for run in runs]
            seconds[method] = np.mean([run["cpu_seconds"] for run in runs])
    if "auto" not in values or len(values) < 2:
        return "Not run."
    problems, table = list(SUITES[suite]()), np.array(list(values.values()))
    # Where the optimum is unknown, errors are measured from just below the best value found.
    floors = [
        y.min() - 1e-3 if p.optimum is None else p.optimum
        for p, y in zip(problems, table.T, strict=True)
    ]
    errors, rows = np.maximum(table - floors, TIE), []
    ranks, ratios = stats.rankdata(errors, axis=0).mean(1), errors / errors.min(0)
    for i, method in enumerate(values):
        logs = np.log(errors[0] / errors[i])
        lost = [
            p.name.removeprefix("bbob-") + f"/{p.dim}" * (p.dim > 30)
            for p, d in zip(problems, logs, strict=True)
            if d > 0
        ]
        versus = (
            [
                f"{(logs < 0).sum()} / {(logs == 0).sum()} / {len(lost)}",
                f"{stats.wilcoxon(logs).pvalue:.1g}",
                " ".join(lost),
            ]
            if logs.any()
            else [""] * 3
        )
        profile = " / ".join(f"{(ratios[i] <= factor).mean():.0%}" for factor in (1, 2, 10))
        rows.append([method, f"{ranks[i]:.2f}", profile, f"{seconds[method]:.1f}", *versus])
    header = ["Method", "Mean rank", "Within 1× / 2× / 10× of the best", "CPU s"]
    return markdown([*header, "auto wins / ties / loses", "p", "auto loses on"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--budgets", nargs="+", choices=BUDGETS, default=list(BUDGETS))
    parser.add_argument("--results", type=Path, default=RESULTS)
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")  # the rivals have many
    trials = [
        trial
        for method in args.methods
        for suite in args.suites
        for budget in args.budgets
        for trial in trials_of(method, suite, budget)
    ]
    for record in run_trials(trials, args.results, device="cpu"):
        print(*record.values(), flush=True)
    if args.results == RESULTS:
        write_tables("triad.md", **{f"{s}_{b}": comparison(s, b) for s in SUITES for b in BUDGETS})


if __name__ == "__main__":
    main()
