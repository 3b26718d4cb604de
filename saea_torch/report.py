"""A run as one HTML page that needs no other file."""

import base64
import html
import io
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from saea_torch import plots
from saea_torch._imports import import_extra
from saea_torch.results.result import Result

_STYLE = (
    "body{font:15px sans-serif;max-width:62em;margin:2em auto;padding:0 1em}img{max-width:100%}"
    "td,th{padding:.15em .8em;text-align:left;overflow-wrap:anywhere}th{white-space:nowrap}"
)
_ROWS = 200  # of a table


def page(result: Result, title: str) -> str:
    heading = html.escape(title)
    sections = "".join(f"<h2>{name}</h2>{body}" for name, body in _sections(result))
    return (
        f'<!doctype html><html lang="en"><head><meta charset="utf-8"><title>{heading}</title>'
        f"<style>{_STYLE}</style></head><body><h1>{heading}</h1>{result._repr_html_()}{sections}"
        "</body></html>"
    )


def _sections(result: Result) -> Iterator[tuple[str, str]]:
    history, front = result.history, result.x.ndim == 2
    if front and len(result.x):
        rows = (
            [*fun, *(design.get(name, "") for name in history.names)]
            for fun, design in zip(result.fun, result.params, strict=True)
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
        yield "The best design", _table(result.params.items())
        picture = (
            _picture(lambda ax: plots.importance(importance, ax)) if importance.reliable else ""
        )
        yield "What matters", f"<p>{html.escape(importance.message)}</p>{picture}"
        if importance.reliable:
            yield (
                "Slices through the best design",
                _picture(
                    lambda ax: plots.slices(result, list(importance)[:6], ax.figure), size=(9, 5)
                ),
            )
    if history.g.shape[1] and np.isfinite(result.x).all() and len(result.x):
        yield "Constraints", _picture(lambda ax: plots.active_constraints(result, ax))
    if errors := Counter(text for text in history.error if text):
        yield "Failures", _table([count, text] for text, count in errors.most_common())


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
