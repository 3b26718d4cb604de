"""The tables of docs/evidence/fronts.md."""

import numpy as np
from scipy import stats

import saea_torch as st
from benchmarks.common import study
from benchmarks.common.tables import markdown
from benchmarks.fronts import plan, problems
from benchmarks.speed.report import peak_gb
from saea_torch.study.trials import Trial


def _shares(budget: int) -> dict[str, dict[str, np.ndarray]]:
    trials = [*plan.trials(*plan.METHODS), *plan.short_trials(), *plan.botorch_trials()]
    return plan.shares(study.records(trials, plan.RESULTS, plan.fronts), budget)


def _table(budget: int) -> str:
    shares = _shares(budget)
    medians = np.array([[np.median(row[m]) for m in plan.METHODS] for row in shares.values()])
    rows = []
    for name, row in zip(shares, medians, strict=True):
        cells = [f"**{value:.2f}**" if value == row.max() else f"{value:.2f}" for value in row]
        rows.append(
            [f"{name}, {problems.get(name).dim}-D" + " †" * (name in problems.SET_ASIDE), *cells]
        )
    wins = [f"{(medians[:, 0] > rival).sum()} of {len(shares)}" for rival in medians.T[1:]]
    ranks = stats.rankdata(-medians, axis=1).mean(0).round(2).tolist()
    return markdown(
        ["Problem", *plan.METHODS], [*rows, ["Mean rank", *ranks], ["auto wins", "", *wins]]
    )


def at_200() -> str:
    return _table(200)


def at_500() -> str:
    return _table(500)


def botorch() -> str:
    shares = _shares(200)
    rows = [
        [name, *(f"{np.median(shares[name][m]):.2f}" for m in ("auto", "qlognehvi"))]
        for name in plan.SMALL_CASES
    ]
    return markdown(["Problem", "auto", "qLogNEHVI"], rows)


def cost() -> str:
    """Not resumable, so that all the times come from one machine in one run."""
    problem, rows = problems.get("bbob f1, f8"), []
    for label in ("auto", "gs-moma", "mcea/d", "adsapso", "tpe"):
        method = plan.METHODS[label][0](problem)
        trials = (Trial(label, method, "", problem, n, plan.SEEDS[0]) for n in (120, 500))
        _warm_up, run = study.records(trials, None, plan.fronts)
        rows.append([label, f"{run['cpu_seconds']:.1f}"])
    long_run = st.problems.get("mf5", 30)
    peak = peak_gb(lambda: st.minimize(long_run, max_evals=5000, seed=0, progress=False))
    table = markdown(["Method", "Seconds"], rows)
    return f"{table}\n\nWith 5000 evaluations, Mosaic's process peaks at {peak:.2f} GB."


PAGES = ("evidence/fronts.md",)
PARTS = (at_200, at_500, botorch, cost)
