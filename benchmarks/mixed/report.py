"""The tables of mixed variables and equalities in docs/variables.md and docs/constraints.md."""

import numpy as np
from scipy import stats

from benchmarks.common import study
from benchmarks.common.tables import markdown
from benchmarks.mixed import plan

RANKED = ("auto", "as integers", "tpe", "catcma")


def choices() -> str:
    table = study.grouped(
        study.records(plan.trials(*plan.METHODS), plan.RESULTS), lambda run: max(run["value"], 1e-8)
    )
    medians = np.array([[study.median(row[m]) for m in plan.METHODS] for row in table.values()])
    rows = [
        [name, *(f"{value:.3g}" for value in row)] for name, row in zip(table, medians, strict=True)
    ]
    ranks = study.mean_ranks({name: {m: row[m] for m in RANKED} for name, row in table.items()})
    wins = [f"{(medians[:, 0] < rival).sum()} of {len(table)}" for rival in medians.T[1:-1]]
    ours, shuffled = (
        np.concatenate([row[m] for row in table.values()]) for m in ("auto", "shuffled")
    )
    p = stats.wilcoxon(np.log(ours / shuffled)).pvalue
    rows += [["Mean rank", *ranks.values(), ""], ["auto wins", "", *wins, f"p = {p:.2f}"]]
    return markdown(["Problem", *plan.METHODS], rows)


def equalities() -> str:
    runs = study.records(plan.equality_trials("auto", "cobyqa"), plan.RESULTS)
    table, rows = study.grouped(runs, lambda run: run["value"]), []
    for number, (name, row) in zip(plan.WITH_EQUALITIES, table.items(), strict=True):
        cells = [f"{study.median(v):.6g} ({np.isfinite(v).sum()})" for v in row.values()]
        rows.append([name, f"{plan.cec_2006(number).optimum:.6g}", *cells])
    shares = [np.mean([np.isfinite(row[m]) for row in table.values()]) for m in ("auto", "cobyqa")]
    rows.append(["Feasible runs", "", *(f"{share:.0%}" for share in shares)])
    return markdown(["Problem", "Best known", "auto", "COBYQA"], rows)


PAGES = ("variables.md", "constraints.md")
PARTS = (choices, equalities)
