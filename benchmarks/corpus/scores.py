"""Comparing runs on problems whose minima are not known."""

from collections.abc import Iterable

import numpy as np
from scipy import stats

from benchmarks.common import study
from benchmarks.corpus.methods import RELEASE
from benchmarks.corpus.plan import EARLY
from saea_torch.study.trials import Record

TIE = 0.02  # of a problem's scale
_SIGNIFICANCE = 0.05


class Scores:
    """A problem's scale is from the best value of any run to one method's at 200."""

    def __init__(self, records: Iterable[Record], yardstick: str = RELEASE) -> None:
        self._records, self._yardstick = list(records), yardstick
        self.names = list(dict.fromkeys(run["problem"] for run in self._records))

    def runs(self, method: str, budget: int) -> list[Record]:
        return [r for r in self._records if (r["method"], r["max_evals"]) == (method, budget)]

    def values(self, name: str, method: str, budget: int, mark: int | None = None) -> np.ndarray:
        """Over the seeds: of runs with that budget, or else of longer ones after that many."""
        runs = [r for r in self._records if (r["problem"], r["method"]) == (name, method)]
        runs = [r for r in runs if r["max_evals"] == budget] or runs
        return np.array([r["best_at"].get(str(mark or budget), r["value"]) for r in runs])

    def errors(self, name: str, values: np.ndarray) -> np.ndarray:
        """In units of the scale. An infeasible run has 10."""
        finite = [r["value"] for r in self._records if r["problem"] == name and r["value"] < np.inf]
        if not finite:
            return np.full(len(values), 10.0)
        early = study.median(self.values(name, self._yardstick, EARLY))
        scale = (early if early < np.inf else max(finite)) - min(finite)
        return ((values - min(finite)) / max(scale, 1e-6 * abs(min(finite)), 1e-300)).clip(max=10)

    def ratio(self, name: str, ours: np.ndarray, theirs: np.ndarray) -> float:
        """Of the errors' geometric means. A tie is added to each, so that trifles do not count."""
        a, b = (study.geometric_mean(self.errors(name, v) + TIE) for v in (ours, theirs))
        return a / b

    def is_behind(self, name: str, ours: np.ndarray, theirs: np.ndarray) -> bool:
        """By more than a tie, and by a rank-sum test, or against a few seeds in every run."""
        a, b = self.errors(name, ours), self.errors(name, theirs)
        if min(len(a), len(b)) < 4:
            return bool(a.min() > np.median(b) + TIE)
        test = stats.mannwhitneyu(a, b, alternative="greater")
        return bool(np.median(a) > np.median(b) + TIE and test.pvalue < _SIGNIFICANCE)
