"""The tables of docs/evidence/default.md."""

from functools import cache

import numpy as np
from scipy import stats

from benchmarks.common import study
from benchmarks.common.tables import DOCS, markdown
from benchmarks.corpus import plan, problems
from benchmarks.corpus.plan import BUDGET, EARLY, HALF, MARKS, PREVIOUS
from benchmarks.corpus.scores import TIE, Scores
from saea_torch.results import outlook

RIVALS = {
    PREVIOUS: "release 0.2",
    "process, then previous": "a plain process, then 0.2",
    "gsga": "GSGA",
    "cobyqa": "COBYQA",
    "cma-es": "CMA-ES",
}


@cache
def _test() -> Scores:
    return Scores([*plan.own_records(), *plan.rival_records("test")])


def _needed(name: str) -> float:
    """The fewest evaluations at which a median run has what the previous default has at 1000."""
    goal = study.median(_test().values(name, PREVIOUS, BUDGET))
    marks = (
        mark
        for budget in (EARLY, HALF, BUDGET)
        for mark in MARKS
        if mark <= budget
        and goal >= study.median(_test().values(name, "auto", budget, mark)) < np.inf
    )
    return min(marks, default=np.inf)


def _ahead(name: str, budget: int) -> list[str]:
    ours = _test().values(name, "auto", budget)
    return [m for m in RIVALS if _test().is_behind(name, ours, _test().values(name, m, budget))]


def summary() -> str:
    scores, names = _test(), _test().names
    needed, count = np.array(list(map(_needed, names))), len(names)
    saved = 1 - study.median(needed) / BUDGET
    rows = [
        ["Reaches by 500 what release 0.2 reaches by 1000", f"{(needed <= HALF).sum()} of {count}"],
        ["Median share of simulations saved", f"{saved:.0%}" if saved >= 0 else "none"],
    ]
    for budget in (EARLY, BUDGET):
        ahead = [_ahead(name, budget) for name in names]
        rows.append([f"Best or tied at {budget}", f"{ahead.count([])} of {count}"])
        behind = sum(PREVIOUS in rivals for rivals in ahead)
        rows.append([f"Clearly behind release 0.2 at {budget}", f"{behind} of {count}"])
    limited = [name for name in names if problems.get("test", name).n_constraints]
    possible = [
        n
        for n in limited
        if any(scores.values(n, m, BUDGET).min() < np.inf for m in ("auto", *RIVALS))
    ]
    for budget in (EARLY, BUDGET):
        values = np.concatenate([scores.values(name, "auto", budget) for name in possible])
        rows.append([f"Feasible runs at {budget}", f"{np.isfinite(values).sum()} of {len(values)}"])
    batches = Scores(plan.own_records([HALF], 8))
    ratios = [
        scores.ratio(n, batches.values(n, "batches of 8", HALF), scores.values(n, "auto", HALF))
        for n in names
    ]
    rows.append(
        ["Error in batches of 8 over the serial one, at 500", f"{study.geometric_mean(ratios):.2f}"]
    )
    return markdown(["The default", "Result"], rows)


def rivals() -> str:
    from matplotlib.figure import Figure

    scores, rows, figure = _test(), [], Figure((6.5, 3.4), layout="constrained")
    ax, budgets = figure.add_subplot(), (EARLY, HALF, BUDGET)
    for method, label in ({"auto": "the default"} | RIVALS).items():
        errors = [
            study.geometric_mean(
                [
                    study.geometric_mean(scores.errors(n, scores.values(n, method, b)) + TIE)
                    for n in scores.names
                ]
            )
            for b in budgets
        ]
        ax.plot(budgets, errors, "o-", label=label, linewidth=1 + 2 * (method == "auto"))
        rows.append([label, *(f"{error:.2f}" for error in errors)])
    ax.set(
        xlabel="evaluations", ylabel="error, in units of the scale", yscale="log", xticks=budgets
    )
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(DOCS / "evidence" / "corpus.png", dpi=100)
    return markdown(["Error at", *map(str, budgets)], rows)


def each_problem() -> str:
    rows = []
    for name in _test().names:
        needed = f"{n:.0f}" if (n := _needed(name)) < np.inf else "never"
        ahead = (", ".join(RIVALS[m] for m in _ahead(name, b)) for b in (EARLY, BUDGET))
        rows.append([name, problems.get("test", name).n_constraints or "", needed, *ahead])
    header = ["Problem", "Constraints", "Needs, for 0.2's 1000", "Behind at 200", "Behind at 1000"]
    return markdown(header, rows)


def ablation() -> str:
    runs = plan.ablation_records()
    scores, rows = Scores([*runs, *plan.rival_records("validation")]), []
    for label in list(dict.fromkeys(run["method"] for run in runs))[1:]:
        pairs = (
            (n, scores.values(n, label, HALF), scores.values(n, "auto", HALF)) for n in scores.names
        )
        logs = np.log([scores.ratio(*pair) for pair in pairs if len(pair[1])])
        p = stats.wilcoxon(logs).pvalue
        rows.append(
            [label, f"{np.exp(logs.mean()):.2f}", f"{(logs > 0).sum()} of {len(logs)}", f"{p:.2f}"]
        )
    return markdown(["Triad", "Error over the whole's", "Worse on", "p"], rows)


def still_gaining() -> str:
    """The verdict halfway through each run of 1000, against what the second half then brought."""
    counts = np.zeros((2, 2), int)
    for run in plan.own_records([BUDGET]):
        marks = (outlook.SETTLED * HALF, outlook.LATELY * HALF, HALF, BUDGET)
        settled, lately, now, end = (run["best_at"][f"{mark:.0f}"] for mark in marks)
        known = [value for value in run["best_at"].values() if value < np.inf]
        if now < np.inf:
            settled = min(settled, known[0])
            says = lately == np.inf or outlook.late_share(settled, lately, now) > outlook.NOTICEABLE
            counts[int(says), int(now - end > 2 * outlook.NOTICEABLE * (settled - now))] += 1
    rows = [
        [verdict, row.sum(), f"{row[k] / row.sum():.0%}"]
        for k, (verdict, row) in enumerate(
            zip(("Levelled off", "Still gaining"), counts, strict=True)
        )
    ]
    return markdown(["It said", "Runs", "Right"], rows)


PAGES = ("evidence/default.md", "evidence/understanding.md")
PARTS = (summary, rivals, each_problem, ablation, still_gaining)
