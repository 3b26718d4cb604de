"""Plots. Each draws on `ax`, or on a new figure, and returns the Matplotlib axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from saea_torch._arrays import real_array
from saea_torch._imports import import_extra
from saea_torch.results.result import Result

__all__ = [
    "convergence",
    "improvements",
    "pareto_front",
    "predicted_against_true",
    "surrogate_slice",
]


def convergence(
    results: Result | Sequence[Result] | Mapping[str, Any],
    optimum: float | None = None,
    ax: Any = None,
) -> Any:
    """Each method's best value so far: the median of its runs, and their quartiles as a band.

    Args:
        results: One or more, which are grouped by method, or a dict of label to one or more.
        optimum: If given, the distance from it is drawn.
    """
    ax, lowest = _axes(ax), np.inf
    for label, group in _grouped(results).items():
        curves = [_best_so_far(result, optimum) for result in group]
        length = max(map(len, curves))
        padded = [np.pad(curve, (0, length - len(curve)), "edge") for curve in curves]
        low, median, high = np.quantile(padded, [0.25, 0.5, 0.75], axis=0)
        (line,) = ax.plot(np.arange(1, length + 1), median, label=label)
        ax.fill_between(line.get_xdata(), low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        lowest = np.fmin.reduce(low, initial=lowest)
    return _finish_progress(ax, optimum, lowest)


def improvements(result: Result, optimum: float | None = None, ax: Any = None) -> Any:
    """The best value so far, with each improvement marked by the search that found it."""
    ax, best, source = _axes(ax), _best_so_far(result, optimum), result.history.source
    count = np.arange(1, len(best) + 1)
    improved = ~np.isnan(best) & (best != np.append(np.nan, best[:-1]))
    ax.step(count, best, where="post", color="0.7", linewidth=1, zorder=1)
    for name in dict.fromkeys(source[improved]):
        found = improved & (source == name)
        ax.scatter(count[found], best[found], s=14, label=f"{name} ({found.sum()})")
    return _finish_progress(ax, optimum, np.fmin.reduce(best))


def pareto_front(result: Result, true_front: Any = None, ax: Any = None) -> Any:
    """The front of a run of two or three objectives, and the true front if it is known."""
    objectives = np.shape(result.fun)[1:]
    if objectives not in ((2,), (3,)):
        raise ValueError("pareto_front needs a run of two or three objectives.")
    ax = _axes(ax, projection="3d" if objectives == (3,) else None)
    if true_front is not None:
        ax.scatter(*real_array(true_front, "true_front").T, s=1, color="0.7", label="true front")
    ax.scatter(*result.fun.T, s=12, label=result.method)
    ax.set(
        **{f"{axis}label": f"objective {k + 1}" for k, axis in enumerate("xyz"[: objectives[0]])}
    )
    ax.legend()
    return ax


def surrogate_slice(
    model: Any,
    point: Any,
    variable: int,
    span: tuple[float, float],
    fun: Any = None,
    ax: Any = None,
) -> Any:
    """One model along one variable through `point` (d,), and the true function `fun` if given.

    A model with variances gets a band of two standard deviations.
    """
    ax, along = _axes(ax), np.linspace(*span, 200)
    x = np.tile(real_array(point, "point"), (len(along), 1))
    x[:, variable] = along
    mean, deviation = _predict(model, x)
    (line,) = ax.plot(along, mean, label=type(model).__name__)
    ax.fill_between(
        along,
        mean - 2 * deviation,
        mean + 2 * deviation,
        color=line.get_color(),
        alpha=0.2,
        linewidth=0,
    )
    if fun is not None:
        ax.plot(along, [fun(row) for row in x], "--", color="0.3", label="true")
    ax.set(xlabel=f"variable {variable}", ylabel="value")
    ax.legend()
    return ax


def predicted_against_true(model: Any, x: Any, y: Any, ax: Any = None) -> Any:
    """One model's predictions at x (n, d) against y (n,). Use points that it was not fitted to."""
    ax, y = _axes(ax), real_array(y, "y")
    predicted = _predict(model, real_array(x, "x"))[0]
    explained = 1 - np.nanmean((predicted - y) ** 2) / np.nanvar(y)
    ax.axline((np.nanmean(y),) * 2, slope=1, color="0.7", zorder=0)
    ax.scatter(y, predicted, s=12, label=f"{type(model).__name__}, R² = {explained:.2f}")
    ax.set(xlabel="true", ylabel="predicted")
    ax.legend()
    return ax


def _axes(ax: Any, projection: str | None = None) -> Any:
    if ax is not None:
        return ax
    import_extra("matplotlib", "plots")
    figure = import_extra("matplotlib.pyplot", "plots").figure(figsize=(6, 4), layout="constrained")
    return figure.add_subplot(projection=projection)


def _grouped(results: Any) -> dict[str, list[Result]]:
    if isinstance(results, Result):
        results = [results]
    if isinstance(results, Mapping):
        return {label: [r] if isinstance(r, Result) else list(r) for label, r in results.items()}
    return {r.method: [other for other in results if other.method == r.method] for r in results}


def _best_so_far(result: Result, optimum: float | None) -> np.ndarray:
    history = result.history
    if history.y.ndim > 1 or len(history) == 0:
        raise ValueError("This plot needs a run of one objective, with at least one evaluation.")
    y = np.where((history.g <= 0).all(1), history.y, np.nan)
    maximised = result.fun > np.fmin.reduce(y)
    best = (np.fmax if maximised else np.fmin).accumulate(y)
    return best if optimum is None else np.abs(best - optimum).clip(min=1e-16)


def _finish_progress(ax: Any, optimum: float | None, lowest: float) -> Any:
    label = "best value" if optimum is None else "distance of the best value from the optimum"
    ax.set(xlabel="evaluations", ylabel=label, yscale="log" if lowest > 0 else "linear")
    ax.legend()
    return ax


@torch.no_grad()
def _predict(model: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, variance = model.predict(x) if hasattr(model, "predict") else (model(x), 0.0)
    return real_array(mean, "The prediction"), np.sqrt(real_array(variance, "The variance"))
