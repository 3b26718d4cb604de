"""Which runs the study of the corpus makes, and in what order."""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

import saea_torch as st
from benchmarks.common import study
from benchmarks.corpus import problems
from benchmarks.corpus.methods import (
    AS_FUNCTION,
    AS_TEXT,
    AUTO,
    COBYQA,
    DFO_LS,
    RELEASE,
    SLSQP,
    VALUE_ALONE,
    method,
)
from saea_torch.study.trials import Record, Trial

RIVALS = Path(__file__).with_name("rivals.jsonl")
RESULTS = Path(__file__).with_name("results.jsonl")
ABLATION = Path(__file__).with_name("ablation.jsonl")
SEEDS = range(900, 905)
EARLY, HALF, BUDGET = 200, 500, 1000
MARKS = range(25, BUDGET + 1, 25)
PLACEBO = "other seeds"
ABLATED_UP_TO = 50  # variables; larger problems would take several core-hours

# Each method and its budget. One that does not plan by its budget is read early from its long run.
_THEIRS = [(SLSQP, BUDGET), (DFO_LS, BUDGET), (RELEASE, EARLY), (RELEASE, BUDGET)]
_SLOW = [(COBYQA, BUDGET)]  # on the first seed alone
_OURS = [(AUTO, EARLY), (AUTO, BUDGET)]
_RESTATED = [(VALUE_ALONE, EARLY), (AS_FUNCTION, EARLY), (AS_TEXT, EARLY)]


def _trials(runs: Iterable[tuple[str, int]], seeds: Iterable[int]) -> list[Trial]:
    """Seed by seed, so that a study that is cut short has every problem for its first seeds."""
    return [
        Trial(label, solve, name, study.portable(problems.get, "test", name), budget, seed)
        for seed in seeds
        for label, budget in runs
        for name in problems.part("test")
        if (solve := method(label, name))
    ]


def _score(trial: Trial, y: np.ndarray, answer: Any) -> Record:
    """Two runs of today's default have one digest if they evaluate the same points."""
    marks = MARKS if trial.label == AUTO else (EARLY, HALF, BUDGET)
    record = study.best_at(*marks)(trial, y, answer)
    if isinstance(answer, st.Result):
        record["digest"] = hashlib.sha256(answer.history.x.tobytes()).hexdigest()[:8]
    if answer is not None:  # the release thinks in another process, so `cpu_seconds` misses it
        record["optimizer_time"] = round(answer["optimizer_time"], 2)
    return record


def run_rivals(seeds: range = SEEDS) -> None:
    order = _trials(_THEIRS, seeds[:2]) + _trials(_SLOW, seeds[:1]) + _trials(_THEIRS, seeds[2:])
    study.records(order, RIVALS, _score)


def run_ours(seeds: range = SEEDS) -> None:
    study.records(_trials(_OURS + _RESTATED, seeds), RESULTS, _score)


def complete_records() -> list[Record]:
    """Of the seeds on which the default and all rivals but the slow one have run every problem."""
    found: list[Record] = []
    for seed in SEEDS:
        needed = {RIVALS: _trials(_THEIRS, [seed]), RESULTS: _trials(_OURS, [seed])}
        runs = [run for path, trials in needed.items() for run in study.stored(trials, path)]
        if len(runs) == sum(map(len, needed.values())):
            found += runs + study.stored(_trials(_SLOW, [seed]), RIVALS)
            restated = study.stored(wanted := _trials(_RESTATED, [seed]), RESULTS)
            found += restated if len(restated) == len(wanted) else []
    if not found:
        raise SystemExit(
            "No seed is complete for today's code. Run `python -m benchmarks.corpus rivals auto`."
        )
    return found


def ablation_records() -> list[Record]:
    """The default without each of its searches, and as a placebo the default on another seed."""
    searches = st.algorithms.Triad().searches
    runs: dict[str, tuple[Any, int]] = {AUTO: ("auto", 0), PLACEBO: ("auto", 1)}
    for name in dict.fromkeys(search.name for search in searches):
        rest = [search for search in searches if search.name != name]
        runs[f"without {name}"] = st.algorithms.Portfolio(rest), 0
    wanted = [
        Trial(label, solve, name, study.portable(problems.get, "tuning", name), BUDGET, seed)
        for name, problem in problems.part("tuning").items()
        if problem.dim <= ABLATED_UP_TO
        for label, (solve, seed) in runs.items()
    ]
    return study.records(wanted, ABLATION, study.best_at(EARLY))
