"""The tables of docs/evidence/quality.md, and the fuller ones for contributors."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

import saea_torch as st
from benchmarks.common import study
from benchmarks.common.tables import NOT_RUN, markdown
from benchmarks.quality import store
from benchmarks.quality.ours import DEFAULT, PLACEBO
from benchmarks.quality.score import Comparison, Scores
from benchmarks.quality.store import Record
from benchmarks.quality.suites import SUITES, cases
from saea_torch.results import outlook

_FITS = 40  # of each model, for the standard errors


def _scores(suite: str) -> Scores:
    return Scores(suite, cases(suite).values(), store.read().values())


def _comparisons(scores: Scores, method: str, budget: int) -> dict[str, list[Comparison]]:
    others = (other for other in scores.methods() if other != method)
    return {other: found for other in others if (found := scores.compare(method, other, budget))}


def _budgets_run(scores: Scores, method: str) -> list[int]:
    return sorted({case.budget for case in scores.cases if scores.runs(method, case.budget)})


def _ratio(found: list[Comparison]) -> float:
    return float(stats.gmean([one.ratio for one in found])) if found else np.nan


def _is_for_users(method: str) -> bool:
    return not (store.method_and_revision(method)[1] or method.startswith(("without ", PLACEBO)))


def suites() -> str:
    rows, has_run = [], {key.suite for key in store.read() if key.method == DEFAULT}
    for name, suite in SUITES.items():
        if name not in has_run:
            rows.append([suite.title, "", "", NOT_RUN, ""])
            continue
        scores = _scores(name)
        for budget in _budgets_run(scores, DEFAULT):
            runs, cells = scores.runs(DEFAULT, budget), []
            shown = runs.copy()
            for other, found in _comparisons(scores, DEFAULT, budget).items():
                if _is_for_users(other):
                    wins = sum(one.is_behind for one in found)
                    cells.append(f"{other} **{1 / _ratio(found):.3g}** ({wins}/{len(found)})")
                    shown += [run for run in scores.runs(other, budget) if "commit" in run]
            count = str(len(runs))
            if infeasible := sum(run["best"][str(budget)] == np.inf for run in runs):
                count += f" ({infeasible} infeasible)"
            rows.append([suite.title, budget, count, ", ".join(cells), study.commits(shown)])
    header = ["Suite", "Budget", "Runs", "Its error over the default's (wins/problems)", "Commit"]
    return markdown(header, rows)


def details(suite: str, method: str, each_problem: bool) -> Iterator[str]:
    """One method beside all others, our own revisions too. Below 1, that method is better."""
    scores = _scores(suite)
    for budget in _budgets_run(scores, method):
        runs, table = scores.runs(method, budget), _comparisons(scores, method, budget)
        seconds = sum(run["seconds"] for run in runs)
        yield (
            f"{suite}, {budget} evaluations: {len(runs)} runs of {method} "
            f"(commit {study.commits(runs)}) took {seconds:.0f} CPU seconds."
        )
        header = ["Against", "Problems", "Error over its", "If both are always feasible"]
        header += ["It is ahead on", "Clearly", "Infeasible runs of each", "Same runs"]
        rows = [
            [
                other,
                len(found),
                _ratio(found),
                _ratio([one for one in found if not any(one.infeasible)]),
                sum(one.is_behind for one in found),
                sum(one.is_clearly_behind for one in found),
                " and ".join(map(str, np.sum([one.infeasible for one in found], 0))),
                sum(one.same_runs for one in found),
            ]
            for other, found in table.items()
        ]
        yield markdown(header, rows)
        if each_problem:
            ratios = [{one.case.name: one.ratio for one in found} for found in table.values()]
            names = dict.fromkeys(run["problem"] for run in runs)
            rows = [[name, *(own.get(name, "") for own in ratios)] for name in names]
            yield markdown(["Error over that of", *table], rows)


def error_estimates() -> str:
    """From the stored runs of the default."""
    runs = [run for key, run in store.read().items() if key.method == DEFAULT]
    noisy = [run for run in runs if "fun_error" in run]
    long = [run for run in runs if run["budget"] == 1000 and run["best"]["500"] < np.inf]
    gaining = [run for run in long if _says_still_gaining(run)]
    level = [run for run in long if not _says_still_gaining(run)]

    def holds_the_truth(run: Record) -> bool:
        return abs(run["fun"] - run["best"][str(run["budget"])]) <= 2 * run["fun_error"]

    claims = {
        "The truth is within two `fun_error`": (noisy, list(map(holds_the_truth, noisy))),
        "Still gaining": (gaining, [_gained(run) for run in gaining]),
        "Levelled off": (level, [not _gained(run) for run in level]),
    }
    rows = [
        [claim, len(own), f"{np.mean(right):.0%}" if own else NOT_RUN, study.commits(own)]
        for claim, (own, right) in claims.items()
    ]
    return markdown(["Claim", "Runs", "Right", "Commit"], rows)


def _settled_value(run: Record) -> float:
    """After a tenth of 500 evaluations, or as soon after as a point was feasible."""
    return next(value for value in run["best"].values() if value < np.inf)


def _says_still_gaining(run: Record) -> bool:
    """The outlook's test of the late gain, halfway through a run of 1000."""
    lately, now = run["best"]["375"], run["best"]["500"]
    if lately == np.inf:
        return True
    return outlook.late_share(_settled_value(run), lately, now) > outlook.NOTICEABLE


def _gained(run: Record) -> bool:
    now, end = run["best"]["500"], run["best"]["1000"]
    return now - end > 2 * outlook.NOTICEABLE * (_settled_value(run) - now)


def standard_errors() -> str:
    """Fits to noisy data whose true parameters are known."""
    times, noise = np.linspace(0, 4, 30), 0.05

    def decay(x: np.ndarray) -> np.ndarray:
        return x[0] * np.exp(-x[1] * times) + x[2]

    def peak(x: np.ndarray) -> np.ndarray:
        return x[0] * np.exp(-(((times - x[1]) / x[2]) ** 2)) + x[3] * times + x[4]

    rows = []
    for model, truth, sigma in (
        (decay, [2, 0.7, 0.3], noise),
        (peak, [2.2, 1.9, 0.8, 0.4, 1.1], None),
    ):
        within = []
        for seed in range(_FITS):
            data = model(truth) + np.random.default_rng(seed).normal(0, noise, len(times))
            result = st.minimize(
                lambda x, model=model: {"curve": model(x)},
                [(0.1, 3)] * len(truth),
                outputs={"curve": st.Fit(data, sigma)},
                max_evals=15 * len(truth),
                seed=seed,
                progress=False,
            )
            within.append(np.abs(result.x - truth) <= 2 * np.array([*result.stderr.values()]))
        rows.append([model.__name__, "given" if sigma else "estimated", f"{np.mean(within):.0%}"])
    return markdown(["Model", "Noise level", "Truth within two `stderr`"], rows)


PAGES = ("evidence/quality.md",)
PARTS = (standard_errors,)
FROM_THE_STORE = (suites, error_estimates)
