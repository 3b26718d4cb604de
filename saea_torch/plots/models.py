"""How well a surrogate fits."""

from typing import Any

import numpy as np
import torch

from saea_torch._arrays import real_array
from saea_torch.plots.canvas import axes
from saea_torch.results.surrogate.model import RunModel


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
    ax, along = axes(ax), np.linspace(*span, 200)
    x = np.tile(real_array(point, "point"), (len(along), 1))
    x[:, variable] = along
    mean, deviation = _predict(model, x)
    (line,) = ax.plot(along, mean, label=type(model).__name__)
    low, high = mean - 2 * deviation, mean + 2 * deviation
    ax.fill_between(along, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    if fun is not None:
        ax.plot(along, [fun(row) for row in x], "--", color="0.3", label="true")
    ax.set(xlabel=f"variable {variable}", ylabel="value")
    ax.legend()
    return ax


def predicted_against_true(model: Any, x: Any, y: Any, ax: Any = None) -> Any:
    """One model's predictions at x (n, d) against y (n,). Use points that it was not fitted to."""
    ax, y = axes(ax), real_array(y, "y")
    predicted = _predict(model, real_array(x, "x"))[0]
    explained = 1 - np.nanmean((predicted - y) ** 2) / np.nanvar(y)
    ax.axline((np.nanmean(y),) * 2, slope=1, color="0.7", zorder=0)
    ax.scatter(y, predicted, s=12, label=f"{type(model).__name__}, R² = {explained:.2f}")
    ax.set(xlabel="true", ylabel="predicted")
    ax.legend()
    return ax


@torch.no_grad()
def _predict(model: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(model, "predictive"):  # `predict` gives a variance or a deviation, by the model
        mean, variance = (normal := model.predictive(x)).mean, normal.variance
    elif hasattr(model, "predict") and not isinstance(model, RunModel):  # which answers by name
        mean, variance = model.predict(x)
    else:
        mean, variance = model(x), 0.0
    return real_array(mean, "The prediction"), np.sqrt(real_array(variance, "The variance"))
