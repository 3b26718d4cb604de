"""Ranks, performance profiles and paired tests on the 36 problems of `peer_plan`."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from benchmarks.common.tables import markdown
from benchmarks.synthetic import plan, studies
from saea_torch.problems import Problem

SERIAL = ("auto", *plan.PEERS, *plan.PAPERS)


def at_1000() -> str:
    return _ranking(SERIAL, "1000")


def at_11d() -> str:
    return _ranking(SERIAL, "11d")


def errors() -> str:
    rows = []
    for problem, (ours, *theirs) in zip(plan.problems(), _errors(SERIAL, "1000").T, strict=True):
        rival, ratio = SERIAL[1 + np.argmin(theirs)], ours / min(theirs)
        shown = f"**{ratio:.3g}**" if ratio > 2 else f"{ratio:.3g}"
        rows.append([_short_name(problem), f"{ours:.3g}", f"{min(theirs):.3g}", rival, shown])
    return markdown(["Problem", "auto", "Best rival", "Which", "Ratio"], rows)


def _ranking(methods: Sequence[str], budget: str) -> str:
    table, rows = _errors(methods, budget), []
    for method, own, rank in zip(methods, table, _mean_ranks(table), strict=True):
        within = (np.mean(own <= factor * table.min(0)) for factor in (1, 2, 10, 100))
        rows.append([method, rank, " / ".join(f"{share:.0%}" for share in within), "", ""])
        if (logs := np.log(table[0] / own)).any():
            rows[-1][-2] = f"{(logs < 0).sum()} / {(logs == 0).sum()} / {(logs > 0).sum()}"
            rows[-1][-1] = f"{stats.wilcoxon(logs).pvalue:.1g}"
    profile = "Within 1× / 2× / 10× / 100× of the best"
    header = ["Method", "Mean rank", profile, "auto wins / ties / loses", "p"]
    return markdown(header, sorted(rows, key=lambda row: float(row[1])))


def _errors(methods: Sequence[str], budget: str) -> np.ndarray:
    """(methods, problems). An unknown optimum is taken as the best value found."""
    values = np.array([plan.best_values(method, budget) for method in methods])
    optima = [
        y.min() if problem.optimum is None else problem.optimum
        for problem, y in zip(plan.problems(), values.T, strict=True)
    ]
    return np.maximum(values - optima, plan.TIE)


def _mean_ranks(table: np.ndarray) -> list[str]:
    return [f"{rank:.2f}" for rank in stats.rankdata(table, axis=0).mean(1)]


def _short_name(problem: Problem) -> str:
    return problem.name.removeprefix("bbob-") + f", {problem.dim}-D" * (problem.dim >= 50)


PAGES = ("evidence/test-functions.md",)
PARTS = (at_1000, at_11d, errors, *studies.PARTS)
