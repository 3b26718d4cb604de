"""How runs improved, and how methods compare."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from saea_torch.metrics import reference_point
from saea_torch.plots.canvas import axes, literal
from saea_torch.results import progress
from saea_torch.results.ranks import friedman
from saea_torch.results.result import Result
from saea_torch.results.robust.designs import Designs

_WORST = 1e300  # stands for no value; the quantiles of infinities are NaN


def convergence(
    results: Result | Sequence[Result] | Mapping[str, Any],
    optimum: float | None = None,
    ax: Any = None,
) -> Any:
    """Each method's best value so far: the median of its runs, and their quartiles as a band.

    With several objectives it is the hypervolume, up to a point just behind all the final fronts.
    If no run has a feasible point, it is the least violation of the constraints.

    Args:
        results: One or more, which are grouped by method, or a dict of label to one or more. Or
            the runs of `compare` with `curves=True`, of which those on the first problem are drawn.
        optimum: If given, the distance from it is drawn.
    """
    if hasattr(results, "columns"):
        return _of_a_study(results, optimum, ax)
    groups = _by_method(results)
    everyone = [result for group in groups.values() for result in group]

    def draw(curve_of: Callable[[Result], np.ndarray], ylabel: str) -> Any:
        curves = {label: list(map(curve_of, group)) for label, group in groups.items()}
        return _draw_quartiles(curves, ylabel, axes(ax))

    if all(map(_has_nothing_feasible, everyone)):
        return draw(_least_violation, "least violation (nothing is feasible)")
    if any(result.history.y.ndim > 1 for result in everyone):
        reference = _shared_reference(everyone)
        if optimum is not None:
            raise ValueError("optimum needs runs of one objective.")
        ax = draw(
            lambda r: progress.hypervolume_so_far(r.history, r.history._goal, reference),
            "hypervolume",
        )
        ax.set_yscale("linear")
        return ax

    def best(result: Result) -> np.ndarray:
        sign = result.history._goal.signs[0] if optimum is None else 1
        return np.nan_to_num(_best_so_far(result, optimum), nan=sign * _WORST)

    history = everyone[0].history
    name = literal(next(iter(history._outputs()))) if history.outputs else "value"
    return draw(best, _best_label(optimum, name))


def improvements(result: Result, optimum: float | None = None, ax: Any = None) -> Any:
    """The best value so far, with each improvement marked by the search that found it."""
    if _has_nothing_feasible(result):
        return convergence(result, ax=ax)
    best, source = _best_so_far(result, optimum), result.history.source
    count = np.arange(1, len(best) + 1)
    improved = ~np.isnan(best) & (best != np.append(np.nan, best[:-1]))
    ax = axes(ax)
    ax.step(count, best, where="post", color="0.7", linewidth=1, zorder=1)
    for name in dict.fromkeys(source[improved]):
        found = improved & (source == name)
        ax.scatter(count[found], best[found], s=14, label=f"{name} ({found.sum()})")
    return _label_axes(ax, _best_label(optimum), np.fmin.reduce(best))


def critical_difference(runs: Any, ax: Any = None) -> Any:
    """Each method's mean rank in `compare`'s runs. A bar joins those that Nemenyi's test at 5%
    cannot tell apart."""
    methods = list(dict.fromkeys(runs["method"]))
    test = friedman(runs, methods)
    ax = axes(ax)
    order = test.ranks.argsort(stable=True)
    ranks, places = test.ranks[order], np.arange(len(order))
    ax.hlines(places, 1, ranks, "0.8", linewidth=1)
    ax.plot(ranks, places, "o")
    ends = ranks.searchsorted(ranks + test.critical_difference, "right") - 1
    groups = np.flatnonzero((ends > places) & (np.diff(ends, prepend=-1) > 0))
    heights = len(order) + 0.3 * np.arange(len(groups))
    ax.hlines(heights, ranks[groups], ranks[ends[groups]], "k", lw=3)
    ax.set_yticks(places, [literal(str(methods[k])) for k in order])
    ax.set_xlabel(f"mean rank; the critical difference is {test.critical_difference:.2f}")
    ax.set(xlim=(0.9, len(order) + 0.1), ylim=(len(order) + 0.3 * len(groups), -0.5))
    return ax


def _of_a_study(runs: Any, optimum: float | None, ax: Any) -> Any:
    if "curve" not in runs or len(runs) == 0 or isinstance(runs["curve"].iloc[0], str):
        raise ValueError("This needs one run or more, as compare(..., curves=True) gives them.")
    keys = [key for key in ("problem", "dim", "max_evals", "instance") if key in runs]
    _, first = next(iter(runs.groupby(keys, sort=False, dropna=False)))
    curves = {
        label: [np.where(np.isfinite(c), c, np.nan) - (optimum or 0) for c in own["curve"]]
        for label, own in first.groupby("method", sort=False)
    }
    ax = _draw_quartiles(curves, _best_label(optimum), axes(ax))
    ax.set_title(literal(f"{first['problem'].iloc[0]}, {first['dim'].iloc[0]}-D"))
    return ax


def _draw_quartiles(groups: dict[str, list[np.ndarray]], ylabel: str, ax: Any) -> Any:
    """Of each group's curves. One that has no value yet ranks last."""
    lowest = np.inf
    for label, curves in groups.items():
        length = max(map(len, curves))
        padded = [np.pad(curve, (0, length - len(curve)), "edge") for curve in curves]
        quartiles = np.quantile(np.nan_to_num(padded, nan=_WORST), [0.25, 0.5, 0.75], axis=0)
        low, median, high = np.where(np.abs(quartiles) < _WORST / 10, quartiles, np.nan)
        (line,) = ax.plot(np.arange(1, length + 1), median, label=literal(label))
        ax.fill_between(line.get_xdata(), low, high, color=line.get_color(), alpha=0.2, lw=0)
        lowest = np.fmin.reduce([low, median], None, initial=lowest)
    return _label_axes(ax, ylabel, lowest)


def _best_label(optimum: float | None, name: str = "value") -> str:
    return f"best {name}" if optimum is None else "distance of the best value from the optimum"


def _label_axes(ax: Any, ylabel: str, lowest: float) -> Any:
    ax.set(xlabel="evaluations", ylabel=ylabel, yscale="log" if 0 < lowest < np.inf else "linear")
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _by_method(results: Any) -> dict[str, list[Result]]:
    """A label shows only the options in which a method's groups differ."""
    if isinstance(results, Mapping) and not isinstance(results, Result):
        return {label: [r] if isinstance(r, Result) else list(r) for label, r in results.items()}
    groups: dict[str, list[Result]] = {}  # by the method with its options
    for result in [results] if isinstance(results, Result) else results:
        groups.setdefault(result.get("method_settings") or result.method, []).append(result)
    options = {text: re.findall(r"\w+=(?:\([^()]*\)|[^,()]+)", text) for text in groups}
    labelled = {}
    for text, group in groups.items():
        method = group[0].method
        namesakes = [options[other] for other in groups if groups[other][0].method == method]
        own = [option for option in options[text] if not all(option in n for n in namesakes)]
        labelled[f"{method} ({', '.join(own)})" if own else method] = group
    return labelled if len(labelled) == len(groups) else groups


def _best_so_far(result: Result, optimum: float | None) -> np.ndarray:
    history = result.history
    if history.y.ndim > 1 or len(history) == 0:
        raise ValueError("This plot needs a run of one objective, with at least one evaluation.")
    best = progress.best_so_far(history, history._goal)
    return best if optimum is None else np.abs(best - optimum).clip(min=1e-16)


def _has_nothing_feasible(result: Result) -> bool:
    history, goal = result.history, result.history._goal
    return history.g.size > 0 and bool(np.isnan(progress.eligible_values(history, goal)).all())


def _least_violation(result: Result) -> np.ndarray:
    """With cases, a design counts by its worst, once it has been simulated in all of them."""
    history = result.history
    if (variation := history.variation) is None:
        return progress.least_violation(history, history._goal)
    designs = Designs.of(variation, variation.canonical(history._widened().x), history.allowed)
    rows = designs.complete(history.error == "")
    violations = np.full(len(history), np.nan)
    violations[rows.max(1)] = history._goal.violations(history.g[rows].max(1)).sum(1)
    return np.fmin.accumulate(violations)


def _shared_reference(results: list[Result]) -> np.ndarray:
    fronts = [progress.final_front(r.history, r.history._goal) for r in results]
    if len({front.shape[1] for front in fronts}) > 1 or not any(map(len, fronts)):
        raise ValueError("The runs must have the same objectives, and one a feasible point.")
    return reference_point(np.vstack(fronts))
