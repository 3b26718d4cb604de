"""Ranks of methods over problems, and the tests of them (Demšar 2006)."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from saea_torch import _notices

SIGNIFICANCE = 0.05


class Friedman(NamedTuple):
    ranks: np.ndarray  # (methods,): their means
    statistic: float
    pvalue: float
    pairs: np.ndarray  # (methods, methods): the p of each difference, before any correction
    critical_difference: float  # of two mean ranks, by Nemenyi's test


def by_problem(runs: Any, methods: list[str]) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Each problem's label, and each method's values on it. Instances are never pooled."""
    for (name, dim, evals), whole in runs.groupby(["problem", "dim", "max_evals"], sort=False):
        has_several = "instance" in whole and whole["instance"].nunique() > 1
        parts = (
            whole.groupby("instance", sort=False, dropna=False) if has_several else [("", whole)]
        )
        for instance, group in parts:
            label = f"{name}, {dim}-D, {evals}" + f", instance {instance}" * has_several
            yield label, [group["value"][group["method"] == m].to_numpy() for m in methods]


def mean_ranks(runs: Any, methods: list[str]) -> np.ndarray:
    """(problems, methods), of the means. Ranks among fewer methods would flatter those."""
    whole = [samples for _, samples in by_problem(runs, methods) if all(map(len, samples))]
    means = np.reshape([[sample.mean() for sample in row] for row in whole], (-1, len(methods)))
    return stats.rankdata(means, axis=1)


def friedman(runs: Any, methods: list[str]) -> Friedman:
    ranks = mean_ranks(runs, methods)
    problems, k = ranks.shape
    if problems < 2 or k < 2:
        raise ValueError("This needs two methods or more, which all ran on two problems or more.")
    if left_out := len(list(by_problem(runs, methods))) - problems:
        _notices.warn(f"{left_out} problems are left out, since not every method ran on them.")
    means, centred = ranks.mean(0), ranks - (k + 1) / 2
    spread = np.square(centred).sum()  # smaller with ties, which corrects for them
    statistic = (k - 1) * np.square(centred.sum(0)).sum() / spread if spread else 0.0
    error = np.sqrt(k * (k + 1) / (6 * problems))
    pairs = 2 * stats.norm.sf(np.abs(means[:, None] - means) / error)
    critical = stats.studentized_range.isf(SIGNIFICANCE, k, np.inf) / np.sqrt(2) * error
    return Friedman(means, float(statistic), stats.chi2.sf(statistic, k - 1), pairs, critical)


def against(test: Friedman, control: int | None) -> np.ndarray:
    """(methods,): each one's p against the control, with Holm's correction. NaN for the control.

    Without a control it is against the best. Any method could have come out best, so all pairs
    then count as comparisons.
    """
    first, second = np.triu_indices(len(test.ranks), 1)
    if control is None:
        control = int(test.ranks.argmin())
    else:
        has_the_control = (first == control) | (second == control)
        first, second = first[has_the_control], second[has_the_control]
    corrected = np.full_like(test.pairs, np.nan)
    corrected[first, second] = corrected[second, first] = _holm(test.pairs[first, second])
    return corrected[control]


def _holm(p: np.ndarray) -> np.ndarray:
    order, corrected = p.argsort(), np.empty_like(p)
    corrected[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return corrected.clip(max=1)
