"""The tables of mixed variables and equalities in docs/evidence/constraints.md."""

import numpy as np

from benchmarks.common import study
from benchmarks.common.tables import markdown
from benchmarks.mixed import plan


def choices() -> str:
    table = study.grouped(
        study.records(plan.trials(*plan.METHODS), plan.RESULTS), lambda run: max(run["value"], 1e-8)
    )
    medians = np.array([[study.median(row[m]) for m in plan.METHODS] for row in table.values()])
    rows = [
        [name, *(f"{value:.3g}" for value in row)] for name, row in zip(table, medians, strict=True)
    ]
    wins = [f"{(medians[:, 0] < rival).sum()} of {len(table)}" for rival in medians.T[1:]]
    rows += [["Mean rank", *study.mean_ranks(table).values()], ["auto wins", "", *wins]]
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


PAGES = ("evidence/constraints.md",)
PARTS = (choices, equalities)
