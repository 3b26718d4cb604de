"""The parts of a report that are plain HTML. All text in them is escaped."""

import base64
import html
import io
import re
from collections.abc import Callable, Iterable, Iterator
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np

from saea_torch import plots
from saea_torch._imports import import_extra
from saea_torch.plots.arrays import curves_of
from saea_torch.results.result import Result

_CURVES = 8  # arrays that are drawn
_ROWS = 200  # of a table


def standing(result: Result, budget: int, seconds_each: float | None) -> str:
    """Where the run is. These parts are quick to make."""
    spent = result.get("cost", result.nfev)
    text = f"{spent:g} of {budget} evaluations."
    if budget - spent >= 1 and seconds_each:
        text += f" About {timedelta(seconds=round((budget - spent) * seconds_each))} left."
    bar = f'<p id="progress"><progress value="{spent}" max="{budget}"></progress> {text}</p>'
    return bar + result._repr_html_() + _joined(_margins_and_failures(result))


def analysis(result: Result) -> str:
    """The parts that need models or plots."""
    return _joined(_sections(result))


def _joined(sections: Iterable[tuple[str, str]]) -> str:
    return "".join(f"<h2>{name}</h2>{body}" for name, body in sections)


def _margins_and_failures(result: Result) -> Iterator[tuple[str, str]]:
    if limits := result.limits:
        states = ("missed" if m.margin < 0 else "binds" if m.binds else "met" for m in limits)
        rows = ([m.limit, m.value, m.margin, s] for m, s in zip(limits, states, strict=True))
        yield "Limits", _table([["Limit", "Value", "Margin", "State"], *rows])
    causes: dict[str, list[str]] = {}
    for text in result.history.error[result.history.error != ""]:
        causes.setdefault(re.sub(r"\d+", "", text), []).append(text)  # numbers vary within a cause
    if causes:
        groups = sorted(causes.values(), key=len, reverse=True)
        yield "Failures", _table([len(texts), texts[-1]] for texts in groups)


def _sections(result: Result) -> Iterator[tuple[str, str]]:
    history, front = result.history, result.x.ndim == 2
    if front and len(result.x):
        rows = (
            [*fun, *(design.get(name, "") for name in history.names)]
            for fun, design in zip(result.fun, map(history._space().entries, result.x), strict=True)
        )
        header = [*list(history._outputs())[: result.fun.shape[1]], *history.names]
        yield (
            "The front",
            _picture(
                lambda ax: plots.pareto_front(result, ax=ax),
                "3d" if result.fun.shape[1] == 3 else None,
            )
            + _table([header, *rows]),
        )
    elif not front and np.isfinite(result.fun):
        importance = result.importance()
        space = history._space()
        units = {name: v.unit for name, v in zip(space.names, space.variables, strict=True)}
        design = (
            [name, value, *filter(None, [units[name]])]
            for name, value in space.entries(result.x).items()
        )
        yield "The best design", _table(design)
        for name in curves_of(result)[:_CURVES]:
            yield html.escape(name), _picture(partial(plots.curve, result, name))
        is_known = importance.reliable or np.isfinite([*importance.near_best.values()]).all()
        picture = _picture(lambda ax: plots.importance(importance, ax)) if is_known else ""
        yield "What matters", f"<p>{html.escape(importance.message)}</p>{picture}"
        names = importance._ranking[:6]
        yield (
            "Slices through the best design",
            _picture(lambda ax: plots.slices(result, names, ax.figure), size=(9, 5)),
        )
    if history.g.shape[1] and np.isfinite(result.x).all() and len(result.x):
        yield "Constraints", _picture(lambda ax: plots.active_constraints(result, ax))


def _table(rows: Iterable[Iterable[Any]]) -> str:
    def cell(value: Any) -> str:
        return f"<td>{html.escape(f'{value:.6g}' if isinstance(value, float) else str(value))}</td>"

    lines = [f"<tr>{''.join(map(cell, row))}</tr>" for row in rows]
    more = f"<p>{len(lines) - _ROWS} more rows are left out.</p>" * (len(lines) > _ROWS)
    return f"<table>{''.join(lines[:_ROWS])}</table>{more}"


def _picture(
    draw: Callable[[Any], Any], projection: str | None = None, size: tuple[float, float] = (7, 4)
) -> str:
    try:
        figure = import_extra("matplotlib.figure", "plots").Figure(size, layout="constrained")
        draw(figure.add_subplot(projection=projection))
    except (ImportError, ValueError) as error:  # no Matplotlib, or too few evaluations so far
        return f"<p>There is no plot here. {html.escape(str(error))}</p>"
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="plot" src="data:image/png;base64,{data}">'
