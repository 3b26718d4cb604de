"""The report's plots, as images within the page. Each is drawn when a template asks for it."""

import base64
import io
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from saea_torch import plots
from saea_torch._imports import import_extra
from saea_torch.plots.answer import BARS, array_names
from saea_torch.plots.slicing import Slices
from saea_torch.results.importance import Importance
from saea_torch.results.result import Result

_CURVES = 8  # arrays that are drawn
_WIDTH, _PANEL = 6.0, (3.2, 2.5)  # inches
_DOTS_PER_INCH, _SHARPNESS = 100, 1.5  # on the page; the image has this many dots for each of those


class Picture(NamedTuple):
    description: str
    source: str = ""  # a data URL
    width: int = 0
    reason: str = ""  # why there is no picture


def front(result: Result) -> Picture:
    projection = "3d" if result.fun.shape[1] == 3 else None
    draw = partial(plots.pareto_front, result, None)
    return _picture("the front", draw, (_WIDTH, 4), projection)


def curves(result: Result) -> list[Picture]:
    return [
        _picture(name, partial(plots.curve, result, name), (_WIDTH, 3.2))
        for name in array_names(result)[:_CURVES]
    ]


def importance(found: Importance) -> Picture | None:
    if not (found.reliable or np.isfinite([*found.near_best.values()]).all()):
        return None
    return _picture("importance", partial(plots.importance, found), _for_bars(len(found)))


def slices(result: Result) -> list[Picture]:
    """One for each variable, so that a narrow window can stack them."""
    try:
        import_extra("matplotlib", "plots")
        model = Slices(result)
    except (ImportError, ValueError) as error:
        return [Picture("slices", reason=str(error))]
    return [
        _picture(f"a slice along {name}", partial(model.draw, model.column_of(name)), _PANEL)
        for name in model.most_important()
    ]


def constraints(result: Result) -> Picture:
    size = _for_bars(result.history.g.shape[1])
    return _picture("constraints", partial(plots.active_constraints, result), size)


def _for_bars(count: int) -> tuple[float, float]:
    return _WIDTH, 1.3 + 0.22 * min(count, BARS)


def _picture(
    description: str,
    draw: Callable[[Any], Any],
    size: tuple[float, float],
    projection: str | None = None,
) -> Picture:
    try:
        figure = import_extra("matplotlib.figure", "plots").Figure(size, layout="constrained")
        draw(figure.add_subplot(projection=projection))
    except (ImportError, ValueError) as error:  # no Matplotlib, or too few evaluations so far
        return Picture(description, reason=str(error))
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=_SHARPNESS * _DOTS_PER_INCH)
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return Picture(description, source, round(size[0] * _DOTS_PER_INCH))
