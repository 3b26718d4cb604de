"""A run as one HTML page for a design review, which needs no other file and no network.

The templates escape all text. `tables` and `pictures` make what they show.
"""

import base64
import hashlib
from datetime import date, timedelta
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from saea_torch._version import __version__
from saea_torch.plots.report import evaluations, pictures, tables
from saea_torch.results.printing import progress_plot
from saea_torch.results.result import Result

_PACE = 20  # of the latest evaluations, whose durations give the time that is left
_HTML_PARTS = "standing", "analysis", "record"
_TEMPLATES = Environment(
    loader=PackageLoader(__name__, "templates"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def page(result: Result, title: str) -> str:
    return whole_page(title, contents(result) | {"analysis": analysis(result)})


def is_a_report(data: bytes) -> bool:
    return b'<div id="standing">' in data and data.endswith(b"</script></body></html>")


def contents(result: Result, seconds_each: float | None = None) -> dict[str, Any]:
    """The parts that are quick to make. Without `seconds_each`, the durations give the pace."""
    review = tables.Review(result)
    spent = result.get("cost", result.nfev)
    standing = _render(
        "standing",
        result=result,
        review=review,
        today=date.today().isoformat(),
        spent=spent,
        time_left=_time_left(result, result.max_evals - spent, seconds_each),
        progress=Markup(progress_plot(result)),  # it holds none of the user's text
    )
    record = _render("record", review=review, version=__version__)
    return {"standing": standing, "record": record} | evaluations.as_data(result.history)


def analysis(result: Result) -> Markup:
    """The parts that need models or plots."""
    return _render("analysis", result=result, review=tables.Review(result), pictures=pictures)


def whole_page(title: str, parts: dict[str, Any], is_live: bool = False) -> str:
    """The policy lets only this page's own script run, whatever a name holds."""
    script = files(__name__).joinpath("page.js").read_text("utf-8")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'; "
    policy += "img-src data:; connect-src 'self'" if is_live else "img-src data:"
    data = {key: value for key, value in parts.items() if key not in _HTML_PARTS}
    text = _render(
        "page",
        title=title,
        policy=policy,
        parts=parts,
        data=data | {"live": is_live},
        script=Markup(script),
        style=Markup(files(__name__).joinpath("page.css").read_text("utf-8")),
    )
    return str(text)


def _render(name: str, **values: Any) -> Markup:
    return Markup(_TEMPLATES.get_template(f"{name}.html").render(values))


def _time_left(result: Result, count: float, seconds_each: float | None) -> timedelta | None:
    durations = result.history.duration[np.isfinite(result.history.duration)][-_PACE:]
    if seconds_each is None and len(durations):
        seconds_each = float(durations.mean())
    return timedelta(seconds=round(count * seconds_each)) if count >= 1 and seconds_each else None
