"""The tables of docs/evidence/default.md."""

from functools import cache

import numpy as np
from scipy import stats

from benchmarks.common import study
from benchmarks.common.tables import markdown
from benchmarks.corpus import plan, problems
from benchmarks.corpus.plan import BUDGET, EARLY, HALF
from benchmarks.corpus.scores import Scores
from saea_torch.results import outlook

RIVALS = {"0.2": "release 0.2", "0.3": "release 0.3"}
RIVALS |= {name: name for name in ("DESO", "SLSQP", "CMA-ES", "TuRBO", "COBYQA")}


@cache
def _test() -> Scores:
    return Scores([*plan.own_records(), *plan.rival_records("test")])


def _ahead(name: str, budget: int) -> list[str]:
    ours = _test().values(name, "auto", budget)
    return [m for m in RIVALS if _test().is_behind(name, ours, _test().values(name, m, budget))]


def summary() -> str:
    scores, names, rows = _test(), _test().names, []
    limited = [name for name in names if problems.get("test", name).n_constraints]
    for budget in (EARLY, BUDGET):
        best = sum(not _ahead(name, budget) for name in names)
        values = np.concatenate([scores.values(name, "auto", budget) for name in limited])
        rows.append(
            [budget, f"{best} of {len(names)}", f"{np.isfinite(values).sum()} of {len(values)}"]
        )
    return markdown(["Evaluations", "Best or tied against all", "Feasible runs under limits"], rows)


def rivals() -> str:
    scores, rows = _test(), []
    for method, label in RIVALS.items():
        rows.append([label])
        for budget in (EARLY, BUDGET):
            pairs = [
                (n, *(scores.values(n, m, budget) for m in (method, "auto"))) for n in scores.names
            ]
            ratio = study.geometric_mean([scores.ratio(*pair) for pair in pairs])
            rows[-1] += [f"{ratio:.2f}", sum(method in _ahead(n, budget) for n in scores.names)]
    columns = [
        f"{text} at {b}" for b in (EARLY, BUDGET) for text in ("Its error over ours", "It wins")
    ]
    return markdown(["Rival", *columns], rows)


def each_problem() -> str:
    rows = []
    for name in _test().names:
        ahead = (", ".join(RIVALS[m] for m in _ahead(name, b)) for b in (EARLY, BUDGET))
        problem = problems.get("test", name)
        rows.append([name, problem.dim, problem.n_constraints or "", *ahead])
    return markdown(["Problem", "Variables", "Limits", "Behind at 200", "Behind at 1000"], rows)


def ablation() -> str:
    runs = plan.ablation_records()
    scores, rows = Scores(runs, "auto"), []
    for label in list(dict.fromkeys(run["method"] for run in runs))[1:]:
        pairs = (
            (n, scores.values(n, label, BUDGET), scores.values(n, "auto", BUDGET))
            for n in scores.names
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
PARTS = (summary, rivals, each_problem, still_gaining, ablation)
