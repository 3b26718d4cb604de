"""How runs improved, and the fronts that they found."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from saea_torch._arrays import real_array
from saea_torch.metrics import reference_point
from saea_torch.plots.canvas import axes, literal
from saea_torch.results import progress
from saea_torch.results.designs import Designs
from saea_torch.results.history import History
from saea_torch.results.result import Result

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
        return _of_a_study(results, optimum, axes(ax))
    groups = _grouped(results)
    everyone = [result for group in groups.values() for result in group]
    if all(map(_has_nothing_feasible, everyone)):
        return _of_violations(groups, axes(ax))
    reference = _shared_reference(everyone)
    if reference is not None and optimum is not None:
        raise ValueError("optimum needs runs of one objective.")
    ax, lowest = axes(ax), np.inf
    for label, group in groups.items():
        curves = [
            _best_so_far(r, optimum) if reference is None else _volume_so_far(r, reference)
            for r in group
        ]
        is_rising = optimum is None and group[0].history._goal.maximised
        lowest = min(lowest, _band(ax, label, curves, -_WORST if is_rising else _WORST))
    _finish_progress(ax, optimum, lowest)
    if reference is not None:
        ax.set(ylabel="hypervolume", yscale="linear")
    elif optimum is None and (history := next(iter(groups.values()))[0].history).outputs:
        ax.set(ylabel=f"best {literal(next(iter(history._outputs())))}")
    return ax


def _band(ax: Any, label: str, curves: list[np.ndarray], worst: float = _WORST) -> float:
    """Gives its lowest value. A run that has no value yet ranks last."""
    length = max(map(len, curves))
    padded = [np.pad(curve, (0, length - len(curve)), "edge") for curve in curves]
    quartiles = np.quantile(np.nan_to_num(padded, nan=worst), [0.25, 0.5, 0.75], axis=0)
    low, median, high = np.where(np.abs(quartiles) < _WORST / 10, quartiles, np.nan)
    (line,) = ax.plot(np.arange(1, length + 1), median, label=literal(label))
    ax.fill_between(line.get_xdata(), low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    return np.fmin.reduce([low, median], None, initial=np.inf)


def _has_nothing_feasible(result: Result) -> bool:
    history, goal = result.history, result.history._goal
    return history.g.size > 0 and bool(np.isnan(progress.eligible_values(history, goal)).all())


def _of_violations(groups: dict[str, list[Result]], ax: Any) -> Any:
    lowest = np.inf
    for label, group in groups.items():
        curves = [_least_violation(result.history) for result in group]
        lowest = min(lowest, _band(ax, label, curves))
    _finish_progress(ax, None, lowest).set(ylabel="least violation (nothing is feasible)")
    return ax


def _least_violation(history: History) -> np.ndarray:
    """With cases, a design counts by its worst, once it has been simulated in all of them."""
    if (variation := history.variation) is None:
        return progress.least_violation(history, history._goal)
    designs = Designs.of(variation, variation.canonical(history._widened().x), history.allowed)
    rows, violations = designs.complete(history.error == ""), np.full(len(history), np.nan)
    violations[rows.max(1)] = history._goal.violations(history.g[rows].max(1)).sum(1)
    return np.fmin.accumulate(violations)


def _of_a_study(runs: Any, optimum: float | None, ax: Any) -> Any:
    if "curve" not in runs or len(runs) == 0 or isinstance(runs["curve"].iloc[0], str):
        raise ValueError("This needs one run or more, as compare(..., curves=True) gives them.")
    keys, lowest = (
        [key for key in ("problem", "dim", "max_evals", "instance") if key in runs],
        np.inf,
    )
    first = next(iter(runs.groupby(keys, sort=False, dropna=False)))[1]
    for label, own in first.groupby("method", sort=False):
        curves = [np.where(np.isfinite(c), c, np.nan) - (optimum or 0) for c in own["curve"]]
        lowest = min(lowest, _band(ax, label, curves))
    ax.set_title(literal(f"{first['problem'].iloc[0]}, {first['dim'].iloc[0]}-D"))
    return _finish_progress(ax, optimum, lowest)


def improvements(result: Result, optimum: float | None = None, ax: Any = None) -> Any:
    """The best value so far, with each improvement marked by the search that found it."""
    if _has_nothing_feasible(result):
        return convergence(result, ax=ax)
    ax, best, source = axes(ax), _best_so_far(result, optimum), result.history.source
    count = np.arange(1, len(best) + 1)
    improved = ~np.isnan(best) & (best != np.append(np.nan, best[:-1]))
    ax.step(count, best, where="post", color="0.7", linewidth=1, zorder=1)
    for name in dict.fromkeys(source[improved]):
        found = improved & (source == name)
        ax.scatter(count[found], best[found], s=14, label=f"{name} ({found.sum()})")
    return _finish_progress(ax, optimum, np.fmin.reduce(best))


def pareto_front(result: Result, true_front: Any = None, ax: Any = None) -> Any:
    """A run's front, and the true one if known. Beyond three objectives, a design is a line."""
    objectives = np.shape(result.fun)[1:]
    if not objectives:
        raise ValueError("pareto_front needs a run of several objectives.")
    names = [f"objective {k + 1}" for k in range(objectives[0])]
    if result.history.outputs:
        names = list(map(literal, result.history._outputs()))[: objectives[0]]
    if objectives[0] > 3:
        return _parallel_coordinates(result.fun, names, true_front, axes(ax))
    ax = axes(ax, projection="3d" if objectives == (3,) else None)
    if true_front is not None:
        ax.scatter(*real_array(true_front, "true_front").T, s=1, color="0.7", label="true front")
    ax.scatter(*result.fun.T, s=12, label=result.method)
    ax.set(**{f"{axis}label": name for axis, name in zip("xyz", names, strict=False)})
    ax.legend()
    return ax


def _parallel_coordinates(front: np.ndarray, names: list[str], true_front: Any, ax: Any) -> Any:
    true = front[:0] if true_front is None else real_array(true_front, "true_front")
    if len(both := np.vstack([front, true])) == 0:
        raise ValueError("The front is empty.")
    low, high = both.min(0), both.max(0)
    for points, colour in ((true, "0.8"), (front, "C0")):
        ax.plot(
            ((points - low) / np.where(high > low, high - low, 1)).T,
            color=colour,
            alpha=0.4,
            linewidth=0.8,
        )
    labels = [f"{name}\n{a:.3g} to\n{b:.3g}" for name, a, b in zip(names, low, high, strict=True)]
    ax.set_xticks(range(len(low)), labels, fontsize="small")
    ax.set_yticks([0, 1], ["lowest", "highest"])
    ax.grid(axis="x")
    return ax


def _shared_reference(results: list[Result]) -> np.ndarray | None:
    if all(result.history.y.ndim == 1 for result in results):
        return None
    fronts = [progress.final_front(r.history, r.history._goal) for r in results]
    if len({front.shape[1] for front in fronts}) > 1 or not any(map(len, fronts)):
        raise ValueError("The runs must have the same objectives, and one a feasible point.")
    return reference_point(np.vstack(fronts))


def _volume_so_far(result: Result, reference: np.ndarray) -> np.ndarray:
    goal = result.history._goal
    return progress.hypervolume_so_far(result.history, goal, reference)


def _grouped(results: Any) -> dict[str, list[Result]]:
    if isinstance(results, Result):
        results = [results]
    if isinstance(results, Mapping):
        return {label: [r] if isinstance(r, Result) else list(r) for label, r in results.items()}
    groups: dict[str, list[Result]] = {}
    for result in results:
        groups.setdefault(result.get("method_settings") or result.method, []).append(result)
    # A label shows only the options in which namesakes differ.
    options = {text: re.findall(r"\w+=(?:\([^()]*\)|[^,()]+)", text) for text in groups}
    labels = []
    for text, (first, *_) in groups.items():
        rivals = [
            options[t] for t, (r, *_) in groups.items() if r.method == first.method and t != text
        ]
        own = [option for option in options[text] if any(option not in other for other in rivals)]
        labels.append(first.method + f" ({', '.join(own)})" * bool(own))
    return dict(
        zip(labels if len(set(labels)) == len(groups) else groups, groups.values(), strict=True)
    )


def _best_so_far(result: Result, optimum: float | None) -> np.ndarray:
    history = result.history
    if history.y.ndim > 1 or len(history) == 0:
        raise ValueError("This plot needs a run of one objective, with at least one evaluation.")
    best = progress.best_so_far(history, history._goal)
    return best if optimum is None else np.abs(best - optimum).clip(min=1e-16)


def _finish_progress(ax: Any, optimum: float | None, lowest: float) -> Any:
    label = "best value" if optimum is None else "distance of the best value from the optimum"
    ax.set(xlabel="evaluations", ylabel=label, yscale="log" if 0 < lowest < np.inf else "linear")
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax
