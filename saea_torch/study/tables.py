"""What papers print of a study."""

import math
from typing import Any

import numpy as np
from scipy import stats

from saea_torch import _checks
from saea_torch._imports import import_extra
from saea_torch.results.ranks import SIGNIFICANCE, against, by_problem, friedman, mean_ranks

_MISSING = "not run"
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"±": r"$\pm$", "−": "$-$", "<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "*": "{*}"}
_LATEX |= {sign: "\\" + sign for sign in "&%$#_{}"}


def rank_table(runs: Any, latex: bool = False) -> Any:
    """From `compare`'s runs: each method's mean ± deviation on each problem, and its mean rank.

    A method is marked + or − where a Wilcoxon rank-sum test at 5% finds it better or worse than the
    first method, and = otherwise. Under 4 seeds, it could find nothing, and there is no mark.

    Args:
        latex: Give the text of a `tabular` for booktabs, in place of a DataFrame.
    """
    pandas = import_extra("pandas", "tables")
    methods = list(dict.fromkeys(runs["method"]))
    rows, ranks = {}, mean_ranks(runs, methods)
    for label, samples in by_problem(runs, methods):
        marks = ["", *(_mark(sample, samples[0]) for sample in samples[1:])]
        rows[label] = [text + mark for text, mark in zip(_cells(samples), marks, strict=True)]
    last = [f"{rank:.2f}" for rank in ranks.mean(0)] if len(ranks) else [_MISSING] * len(methods)
    table = pandas.DataFrame.from_dict(rows | {"mean rank": last}, orient="index", columns=methods)
    return _tabular(table) if latex else table


def friedman_test(runs: Any, control: str | None = None) -> Any:
    """Friedman's test of `compare`'s runs, on each method's mean for each problem.

    Gives a DataFrame with each method's `mean rank`, and its `p` against the best with Holm's
    correction. Its `attrs` have the `statistic`, its `pvalue`, and Nemenyi's `critical_difference`.

    Args:
        control: A method that you chose before you saw the results, such as your own. `p` is then
            against that, and corrected for its comparisons alone. Without one it is corrected
            for all pairs of methods, since the data pick the best.
    """
    pandas = import_extra("pandas", "tables")
    methods = list(dict.fromkeys(runs["method"]))
    test = friedman(runs, methods)
    if control is not None and control not in methods:
        raise ValueError(_checks.unknown("control", control, methods))
    p = against(test, None if control is None else methods.index(control))
    table = pandas.DataFrame({"mean rank": test.ranks, "p": p}, methods)
    table = table.sort_values("mean rank", kind="stable")
    names = "statistic", "pvalue", "critical_difference"
    table.attrs = {name: float(getattr(test, name)) for name in names}
    return table


def _tabular(table: Any) -> str:
    rows = [("", *table), *table.itertuples()]
    head, *body, ranks = (" & ".join(map(_escaped, row)) + r" \\" for row in rows)
    begin = rf"\begin{{tabular}}{{l{'r' * table.shape[1]}}}"
    rules = r"\toprule", head, r"\midrule", *body, r"\midrule", ranks, r"\bottomrule"
    return "\n".join([begin, *rules, r"\end{tabular}"])


def _escaped(cell: Any) -> str:
    return str(cell).translate(str.maketrans(_LATEX))


def _cells(samples: list[np.ndarray]) -> list[str]:
    """With enough digits to tell different means apart."""
    means = {sample.mean() for sample in samples if len(sample) and np.isfinite(sample).all()}
    digits = next((k for k in range(3, 10) if len({f"{m:.{k}g}" for m in means}) == len(means)), 10)
    return [_cell(sample, digits) for sample in samples]


def _cell(sample: np.ndarray, digits: int) -> str:
    if len(sample) == 0:
        return _MISSING
    if not np.isfinite(sample).all():
        return "inf"
    return f"{sample.mean():.{digits}g} ± {sample.std():.2g}"


def _mark(sample: np.ndarray, first: np.ndarray) -> str:
    least_p = 2 / math.comb(len(sample) + len(first), len(first))  # if the samples do not overlap
    if least_p >= SIGNIFICANCE:
        return ""
    test = stats.mannwhitneyu(sample, first)
    if not test.pvalue < SIGNIFICANCE:
        return " ="
    return " +" if test.statistic < len(sample) * len(first) / 2 else " −"
