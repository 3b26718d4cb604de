"""A run as one HTML page that needs no other file and no network."""

import base64
import hashlib
import html
import json
from importlib.resources import files
from typing import Any

import numpy as np

from saea_torch.plots.report import sections
from saea_torch.results.history import History
from saea_torch.results.progress import eligible_values
from saea_torch.results.result import Result

_MOST_ENTRIES = 100  # of an array in the table; a longer one is only drawn


def page(result: Result, title: str) -> str:
    return framed(title, contents(result) | {"analysis": sections.analysis(result)})


def is_a_report(data: bytes) -> bool:
    return b'<div id="standing">' in data and data.endswith(b"</script></body></html>")


def contents(result: Result, seconds_each: float | None = None) -> dict[str, Any]:
    """What changes as a run goes on. Without `seconds_each`, the stored durations give the pace."""
    history = result.history
    durations = history.duration[np.isfinite(history.duration)][-20:]
    pace = seconds_each or (float(durations.mean()) if len(durations) else None)
    values = eligible_values(history, history._goal)[:, 0]
    return {
        "standing": sections.standing(result, result.get("max_evals", result.nfev), pace),
        "columns": _columns(history),
        "ranks": _packed(np.nan_to_num(values, nan=np.inf).argsort(kind="stable").argsort()),
    }


def framed(title: str, parts: dict[str, Any], is_live: bool = False) -> str:
    """The policy lets only this page's own script run, whatever a name holds."""
    script, style = (
        files(__name__).joinpath(f).read_text("utf-8") for f in ("page.js", "page.css")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'; "
    policy += "img-src data:" + "; connect-src 'self'" * is_live
    table = {key: value for key, value in parts.items() if key not in ("standing", "analysis")}
    data = json.dumps(table | {"live": is_live}).replace("<", "\\u003c")
    return f"""<!doctype html><html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}"><link rel="icon" href="data:,">
<meta name="viewport" content="width=device-width"><title>{html.escape(title)}</title>
<style>{style}</style></head><body><h1>{html.escape(title)}</h1><p id="notice" role="status"></p>
<div id="standing">{parts.get("standing", "")}</div>
<h2>Evaluations</h2>
<p><label>Filter <input id="filter" size="40" placeholder="mass &lt; 3, status = ok, or any text">
</label> <span id="count"></span></p>
<div class="wide"><canvas id="axes" aria-label="Parallel coordinates"></canvas></div>
<p class="hint">Darker lines are better, and the best is red. Click a heading to sort.</p>
<div class="wide"><table id="table"><thead></thead><tbody></tbody></table></div>
<p><button id="back">Previous</button> <button id="next">Next</button></p>
<div id="analysis">{parts.get("analysis", "")}</div>
<script type="application/json" id="data">{data}</script><script>{script}</script></body></html>"""


def _columns(history: History) -> list[dict[str, Any]]:
    """The id, the outputs, the variables, and then the notes. Text comes as codes."""
    table = history._columns(with_ids=True, most=_MOST_ENTRIES)
    names, count = list(table), len(history.names)
    axes = names[count : count + len(history._outputs())] + names[:count]
    columns = []
    for name in [names[-1], *axes, *names[len(axes) : -1]]:
        values, column = table[name], {"name": name, "axis": name in axes}
        if values.dtype.kind not in "fiu":
            texts = ["" if value is None else str(value) for value in values]
            codes = {text: code for code, text in enumerate(sorted(set(texts)))}
            values, column["labels"] = np.array([codes[text] for text in texts]), list(codes)
        columns.append(column | {"values": _packed(values)})
    return columns


def _packed(values: np.ndarray) -> str:
    return base64.b64encode(values.astype("<f8").tobytes()).decode()
