"""The tables of named outputs, sheets and conditional variables in docs/evidence."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import saea_torch as st
from benchmarks.common import study
from benchmarks.common.provenance import outside
from benchmarks.common.tables import markdown
from benchmarks.engineering.conditional import CASES
from saea_torch.cli.problem_file import read_problem
from saea_torch.engine.warm_start import read_start
from saea_torch.formulation.problem import state_problem
from saea_torch.formulation.space import Space
from saea_torch.problems import Problem
from saea_torch.study.trials import Trial

RESULTS = Path(__file__).with_name("results.jsonl")
AMPLIFIER = Path(__file__).parents[2] / "examples" / "amplifier" / "amp.toml"
SEEDS, BUDGET = range(200, 205), 200


def _tpe(space: Space) -> Any:
    """It is told the conditions too, by suggesting only the variables that exist."""

    @outside
    def rival(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> None:
        import optuna

        def objective(trial: optuna.Trial) -> float:
            x = space.low.copy()
            for j, (name, v) in enumerate(zip(space.names, space.variables, strict=True)):
                if space.absent(x)[j]:
                    continue
                if isinstance(v, st.Choice):
                    x[j] = trial.suggest_categorical(name, range(len(v.labels)))
                else:
                    x[j] = trial.suggest_float(name, v.low, v.high, log=v.log)
            return fun(x)

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        sampler = optuna.samplers.TPESampler(seed=seed)
        optuna.create_study(sampler=sampler).optimize(objective, max_evals)

    return rival


def conditional() -> str:
    trials = []
    for name, (function, bounds) in CASES.items():
        space = Space(bounds)
        box = np.column_stack([space.low, space.high])
        stated = Problem(name, lambda x, f=function, s=space: f(s.params(x)), box, variables=bounds)
        flat = replace(stated, variables={k: replace(v, when=None) for k, v in bounds.items()})
        ways = {
            "auto": ("auto", stated),
            "without when": ("auto", flat),
            "tpe": (_tpe(space), stated),
        }
        for label, (method, problem) in ways.items():
            trials += [Trial(label, method, name, problem, BUDGET, seed) for seed in SEEDS]
    table = study.grouped(study.records(trials, RESULTS), lambda run: max(run["value"], 1e-8))
    medians = np.array([list(map(study.median, row.values())) for row in table.values()])
    rows = [[name, *(f"{v:.3g}" for v in row)] for name, row in zip(table, medians, strict=True)]
    wins = [f"{(medians[:, 0] < rival).sum()} of {len(table)}" for rival in medians.T[1:]]
    return markdown(["Problem", *ways], [*rows, ["auto wins", "", *wins]])


def standard_errors() -> str:
    times, rows = np.linspace(0, 4, 30), []
    models = {
        "a decay": (lambda x: x[0] * np.exp(-x[1] * times) + x[2], [2, 0.7, 0.3], 0.05),
        "a peak on a slope": (
            lambda x: x[0] * np.exp(-(((times - x[1]) / x[2]) ** 2)) + x[3] * times + x[4],
            [2.2, 1.9, 0.8, 0.4, 1.1],
            None,
        ),
    }
    for name, (model, truth, sigma) in models.items():
        within = []
        for seed in range(100):
            data = model(truth) + np.random.default_rng(seed).normal(0, 0.05, len(times))
            result = st.minimize(
                lambda x, model=model: {"curve": model(x)},
                [(0.1, 3)] * len(truth),
                outputs={"curve": st.Fit(data, sigma)},
                max_evals=15 * len(truth),
                seed=seed,
                progress=False,
            )
            within.append(np.abs(result.x - truth) <= 2 * np.array([*result.stderr.values()]))
        rows.append([name, "given" if sigma else "from the misfit", f"{np.mean(within):.1%}"])
    return markdown(["Model", "Noise level", "Truth within two errors"], rows)


def amplifier() -> str:
    problem, found = read_problem(AMPLIFIER), dict[str, list[float]]()
    outputs, bounds = problem.options["outputs"], problem.options["bounds"]
    limits = [(name, own.wish) for name, own in outputs.items() if not isinstance(own, str)]

    def by_hand(design: dict[str, float]) -> tuple[float, np.ndarray]:
        y = dict.fromkeys(outputs, np.nan) | program(design)
        g = [(limit.min - y[name]) / abs(limit.min) for name, limit in limits]
        g += [y[name] / limit.max - 1 for name, limit in limits if limit.max]
        return np.log(y["power"]), np.nan_to_num(np.arcsinh(g), nan=1)

    for seed in SEEDS:
        with tempfile.TemporaryDirectory() as folder:
            own = {"program": problem.programs["program"] | {"folder": folder}}
            program = problem._replace(programs=own).function()
            options = {"max_evals": 300, "seed": seed, "named": True, "on_error": "skip"}
            plain = st.minimize(program, bounds, outputs=outputs, progress=False, **options)
            scaled = st.minimize(by_hand, bounds, n_constraints=7, progress=False, **options)
        found.setdefault("as stated", []).append(plain.fun if plain.success else np.inf)
        found.setdefault("by hand", []).append(np.exp(scaled.fun) if scaled.success else np.inf)
    rows = [[label, *(f"{v:.4f}" for v in np.sort(row)[::2])] for label, row in found.items()]
    return markdown(["Outputs", "Best", "Median", "Worst"], rows)


def long_sheets() -> str:
    statement = state_problem(dict.fromkeys("abcde", (0, 1)))
    rows = []
    for count in (10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            data, path = np.random.default_rng(0).random((count, 6)), Path(folder, "a.csv")
            np.savetxt(path, data, delimiter=",", header="a,b,c,d,e,y", comments="")
            start = time.process_time()
            read_start(path, None, statement)
            rows.append([f"{count:,}", f"{time.process_time() - start:.1f}"])
    return markdown(["Rows", "Seconds"], rows)


PAGES = ("evidence/constraints.md", "evidence/calibration-and-noise.md", "evidence/long-runs.md")
PARTS = (conditional, standard_errors, amplifier, long_sheets)
