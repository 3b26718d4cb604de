"""The one score, which makes problems of any units comparable.

    error = min((value - best) / unit, 10) + 0.02

`best` is the known minimum, or else the best value of any run. The unit is how far release 0.4's
median run is from that, at the problem's smallest budget. A front's value is the share that it
lacks of the hypervolume of all the runs' fronts together.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.quality import ours, store
from benchmarks.quality.store import Record
from benchmarks.quality.suites import Case
from saea_torch import metrics

YARDSTICK = store.at_revision(ours.DEFAULT, "4f2ab25")
TIE, WORST = 0.02, 10.0  # in units; an infeasible run has the worst error
_SIGNIFICANCE = 0.05


class Comparison(NamedTuple):
    """Of two methods on one case."""

    case: Case
    errors: np.ndarray  # (seeds,)
    other_errors: np.ndarray
    infeasible: tuple[int, int]  # runs of each
    same_runs: int  # seeds on which both evaluated the same points

    @property
    def ratio(self) -> float:
        return float(stats.gmean(self.errors + TIE) / stats.gmean(self.other_errors + TIE))

    @property
    def is_behind(self) -> bool:
        return bool(np.median(self.errors) > np.median(self.other_errors) + TIE)

    @property
    def is_clearly_behind(self) -> bool:
        """By a rank-sum test too or, with under four seeds, in every run."""
        if min(len(self.errors), len(self.other_errors)) < 4:
            return bool(self.errors.min() > np.median(self.other_errors) + TIE)
        test = stats.mannwhitneyu(self.errors, self.other_errors, alternative="greater")
        return self.is_behind and bool(test.pvalue < _SIGNIFICANCE)


class Scores:
    """Of one suite's records."""

    def __init__(self, suite: str, cases: Iterable[Case], records: Iterable[Record]) -> None:
        self.cases = list(cases)
        self._runs: dict[str, list[Record]] = defaultdict(list)
        for record in records:
            if record["suite"] == suite:
                self._runs[record["problem"]].append(record)
        self._runs.update({name: _fronts_as_values(runs) for name, runs in self._runs.items()})
        self._is_frozen = suite == "frozen"

    def runs(self, method: str, budget: int) -> list[Record]:
        names = [case.name for case in self.cases if case.budget == budget]
        return [run for name in names for run in self._own_runs(name, method, budget)]

    def methods(self) -> list[str]:
        return sorted({run["method"] for runs in self._runs.values() for run in runs})

    def compare(self, method: str, other: str, budget: int) -> list[Comparison]:
        """On each case of that budget which both have run."""
        found = []
        for case in (case for case in self.cases if case.budget == budget):
            own = self._own_runs(case.name, method, budget)
            others = self._runs_read_at(case.name, other, budget)
            if not (own and others):
                continue
            values = [_values(runs, budget) for runs in (own, others)]
            points = {run["seed"]: run["points"] for run in own if "points" in run}
            same = sum(points.get(run["seed"], "") == run.get("points") for run in others)
            infeasible = tuple(int(np.isinf(side).sum()) for side in values)
            found.append(
                Comparison(case, *(self._errors(case, v) for v in values), infeasible, same)
            )
        return found

    def _own_runs(self, name: str, method: str, budget: int) -> list[Record]:
        return [r for r in self._runs[name] if (r["method"], r["budget"]) == (method, budget)]

    def _runs_read_at(self, name: str, method: str, budget: int) -> list[Record]:
        """A rival that does not plan by its budget is read early from its longer runs."""
        return self._own_runs(name, method, budget) or [
            run
            for run in self._runs[name]
            if run["method"] == method and str(budget) in run["best"]
        ]

    def _errors(self, case: Case, values: np.ndarray) -> np.ndarray:
        finals = np.array([run["best"][str(run["budget"])] for run in self._runs[case.name]])
        finals = finals[np.isfinite(finals)]
        if len(finals) == 0:
            return np.full(len(values), WORST)
        best = min(finals.min(), 0) if case.knows_minimum else finals.min()
        typical = self._typical_value(case.name)
        unit = (typical if typical < np.inf else finals.max()) - best
        # Where the yardstick is at the best value, trifles must not fill the scale. The frozen
        # suite keeps the floor that it was frozen with.
        floor = 1e-6 * abs(best) + 1e-300 if self._is_frozen else 1e-3 * abs(best) + 1e-6
        return ((values - best) / max(unit, floor)).clip(max=WORST)

    def _typical_value(self, name: str) -> float:
        """The upper median, so that infinite values do no harm. Infinite if there is no run."""
        for method in (YARDSTICK, ours.DEFAULT):
            for budget in sorted(case.budget for case in self.cases if case.name == name):
                if runs := self._runs_read_at(name, method, budget):
                    return np.sort(_values(runs, budget))[len(runs) // 2]
        return np.inf


def _values(runs: list[Record], mark: int) -> np.ndarray:
    return np.array([run["best"][str(mark)] for run in runs])


def _fronts_as_values(runs: list[Record]) -> list[Record]:
    finals = [run["best"][str(run["budget"])] for run in runs]
    if not isinstance(finals[0], list):
        return runs
    pooled = np.array([point for front in finals for point in front])
    pooled = pooled[metrics.non_dominated(pooled)] if len(pooled) else pooled

    def value(front: list[list[float]]) -> float:
        return 1 - metrics.hypervolume_ratio(front, pooled) if front else 1.0

    return [run | {"best": {mark: value(f) for mark, f in run["best"].items()}} for run in runs]
