"""The tables of docs/evidence/releases.md."""

import numpy as np

from benchmarks.common import study
from benchmarks.common.tables import markdown
from benchmarks.releases import plan
from benchmarks.releases.cases import Case, cases
from saea_torch import metrics

_TIE, _EXACT, _MOST = 0.02, 1e-8, 100.0


def _values(*labels: str) -> dict[str, dict[str, list]]:
    table: dict[str, dict[str, list]] = {}
    for run in plan.records(*labels):
        table.setdefault(run["problem"], {}).setdefault(run["method"], []).append(run["value"])
    return table


def _errors(case: Case, runs: dict[str, list]) -> dict[str, float]:
    """Each method's median, with a tie added."""
    if case.study == "fronts":
        pooled = np.vstack([front for own in runs.values() for front in own if front] or [[0, 0]])
        best = pooled[metrics.non_dominated(pooled)]
        shares = {
            method: [metrics.hypervolume_ratio(np.array(f), best) if f else 0 for f in own]
            for method, own in runs.items()
        }
        return {method: 1 - study.median(np.array(own)) + _TIE for method, own in shares.items()}
    medians = {method: study.median(np.array(own)) for method, own in runs.items()}
    if case.has_optimum:
        return {method: min(max(value, 0), 1e300) + _EXACT for method, value in medians.items()}
    best = min(*medians.values(), 1e300)
    return {m: (min(v, 1e300) - best) / max(abs(best), _EXACT) + _TIE for m, v in medians.items()}


def against_releases() -> str:
    ratios: dict[str, dict[str, list[float]]] = {}
    for name, runs in _values("auto", *plan.RELEASES).items():
        errors = _errors(cases()[name], runs)
        for release in plan.RELEASES.keys() & runs.keys():
            ratio = np.clip(errors["auto"] / errors[release], 1 / _MOST, _MOST)
            ratios.setdefault(cases()[name].study, {}).setdefault(release, []).append(ratio)
    rows = [
        [name, len(own["0.3"])]
        + [f"{study.geometric_mean(own[r]):.2f}" if r in own else "" for r in plan.RELEASES]
        for name, own in ratios.items()
    ]
    return markdown(["Study", "Problems", *(f"Error over {r}'s" for r in plan.RELEASES)], rows)


def against_the_papers() -> str:
    rows = []
    for name, runs in _values("auto", *plan.PAPERS).items():
        if cases()[name].study == "ripples":
            errors = {method: study.median(np.array(own)) for method, own in runs.items()}
            best = min(plan.PAPERS, key=errors.__getitem__)
            ratio = (errors["auto"] + _TIE) / (errors[best] + _TIE)
            cells = f"{errors['auto']:.3g}", f"{errors[best]:.3g}, {best}", f"{ratio:.2f}"
            rows.append([cases()[name].name, *cells])
    return markdown(["Problem", "The default", "The best paper's method", "Ratio"], rows)


PAGES = ("evidence/releases.md",)
PARTS = (against_releases, against_the_papers)
