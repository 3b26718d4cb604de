"""The tables of applications in docs/evidence/applications.md."""

from collections.abc import Iterable

import numpy as np
from scipy import stats

from benchmarks.applications import plan, problems
from benchmarks.common import study
from benchmarks.common.tables import markdown
from saea_torch.study.trials import Record, Trial

COLUMNS = ("auto", "gsga", "deso", "cobyqa", "cobyla", "cma-es", "dycors", "turbo")
_SIGNIFICANCE = 0.05
_SAME = 1e-3  # values within this share of each other are tied


def _records(trials: Iterable[Trial]) -> list[Record]:
    return study.records(trials, plan.RESULTS, study.best_at(plan.EARLY))


def _text(values: np.ndarray) -> str:
    interval = f" ({values.min():.3g} to {values.max():.3g})" if len(values) > 1 else ""
    return f"{study.median(values):.4g}{interval}"


def _is_ahead(theirs: np.ndarray, ours: np.ndarray) -> bool:
    return study.median(theirs) + _SAME * abs(study.median(theirs)) < study.median(ours)


def _is_surely_ahead(theirs: np.ndarray, ours: np.ndarray) -> bool:
    """By a one-sided rank-sum test, or for a single run by beating all of ours."""
    if len(theirs) == 1:
        return _is_ahead(theirs, ours.min(keepdims=True))
    test = stats.mannwhitneyu(theirs, ours, alternative="less")
    return _is_ahead(theirs, ours) and test.pvalue < _SIGNIFICANCE


def _table(names: Iterable[str]) -> str:
    rows = []
    for name in names:
        (runs,) = study.grouped(_records(plan.trials(name)), lambda run: run["value"]).values()
        ahead = [m for m in runs if _is_ahead(runs[m], runs["auto"])]
        surely = [m for m in ahead if _is_surely_ahead(runs[m], runs["auto"])]
        verdict = f"**behind {', '.join(surely)}**" if surely else "tied" if ahead else "best"
        cells = [_text(runs[m]) if m in runs else "" for m in COLUMNS]
        rows.append([f"{name}, {problems.get(name).dim}-D", f"{1 + len(ahead)}, {verdict}", *cells])
    return markdown(["Problem", "Place", *COLUMNS], rows)


def tuned_on() -> str:
    return _table(problems.TUNED)


def set_aside() -> str:
    return _table(problems.SET_ASIDE)


PAGES = ("evidence/applications.md",)
PARTS = (tuned_on, set_aside)
