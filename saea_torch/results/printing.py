"""A result as a terminal and a notebook show it."""

from __future__ import annotations

import html
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from saea_torch._arrays import brief
from saea_torch.formulation.outputs.outcome import Standing
from saea_torch.formulation.outputs.output import LIMIT
from saea_torch.formulation.variables.bounds import numbered
from saea_torch.metrics import reference_point
from saea_torch.results import progress
from saea_torch.results.robust.answer import describe_losses, largest_of_each_limit

if TYPE_CHECKING:
    from saea_torch.results.result import Result

_SHOWN = 12  # variables
_LOSSES = 4  # limits that cost the yield most
_WIDTH, _HEIGHT, _LEFT, _BOTTOM = 420, 170, 70, 34  # pixels, of the plot and its margins


def as_text(result: Result) -> str:
    lines = (f"{name:>9}: {text}" for name, text in summary(result).items())
    return "\n".join(line.replace("\n", "\n" + " " * 11) for line in lines)


def as_html(result: Result) -> str:
    rows = ""
    for name, text in summary(result).items():
        cell = html.escape(text).replace("\n", "<br>")
        rows += f"<tr><th>{name}</th><td style='text-align: left'>{cell}</td></tr>"
    return f"<table>{rows}</table>{progress_plot(result)}"


def summary(result: Result) -> dict[str, str]:
    """The lines by their labels."""
    history = result.history
    lines = {"message": result.message, "success": str(result.success)}
    if result.x.ndim == 2:
        lines |= {"fun": f"a front of {len(result.fun)} points", "x": f"shape {result.x.shape}"}
    else:
        lines |= {name: text for name, text in _design(result).items() if text}
    if "maxcv" in result and not history.outputs:
        lines["maxcv"] = f"{result.maxcv:.6g}"
    lines["nfev"] = _evaluations(result)
    unread = [history.error[row] for row in history.misfits if history.error[row]]
    if unread and not history._unsettled and unread[-1] not in result.message:
        lines["unread"] = f"{len(unread)} of them. {unread[-1]}"
    if "coarse_history" in result:
        lines["coarse"] = _coarse(result)
    if (outlook := result.outlook).still_gaining is not None:
        lines["outlook"] = outlook.message
    if ids := result.get("pending_ids"):
        lines["pending"] = f"{len(ids)}, with ids {brief(ids)}"
    lines["method"] = f"{result.method}, seed {result.seed}"
    lines["device"] = f"{result.device}, {result.kernel} kernel"
    if result.optimizer_time:
        lines["device"] += f", {result.optimizer_time:.1f} s of optimiser time"
    return lines


def _design(result: Result) -> dict[str, str]:
    history = result.history
    variables, warning = _variables(result)
    lines = {"fun": f"{result.fun:.10g}", "x": variables}
    if "fun_error" in result:
        lines["fun"] = f"{result.fun:.6g} ± {result.fun_error:.2g}"
        if history.outputs is not None:
            lines["fun"] += " (estimated; the outputs are as measured)"
    if history.outputs is not None:
        lines["outputs"] = _outputs(result)
        tight = (limit for limit in result.limits if limit.binds or limit.margin < 0)
        lines["limits"] = "\n".join(map(str, tight))
    if result.yield_ is not None and np.isfinite(result.fun):
        lines["yield"] = _yield(result.yield_, result.yield_losses)
    if history.folder is not None and result.folder:
        lines["folder"] = result.folder.removeprefix(os.getcwd() + os.sep)
    return lines | {"warning": warning}


def _variables(result: Result) -> tuple[str, str]:
    """After a fit they have standard errors, which may come with a warning."""
    history, warning = result.history, ""
    values = history._space().entries(result.x)
    texts = {name: f"{v:.6g}" if isinstance(v, float) else str(v) for name, v in values.items()}
    if history.residuals is not None and np.isfinite(result.fun) and len(texts) <= _SHOWN:
        covariance, warning = result._fit_errors()
        for name, variance in zip(history.names, covariance.diagonal(), strict=True):
            if variance > 0:
                texts[name] += f" ± {variance**0.5:.2g}"
    has_names = history.names != numbered(len(result.x))
    shown = [f"{name}={text}" if has_names else text for name, text in texts.items()]
    if len(shown) > _SHOWN:
        shown[_SHOWN:] = [f"... ({len(shown)} variables)"]
    return ", ".join(shown), warning


def _outputs(result: Result) -> str:
    """The objectives and the limited outputs."""
    listed = result.history._goal.listed
    units = {output.name: output.unit for output in listed}
    wanted = {*result.history._outputs(), *(o.name for o in listed if o.role == LIMIT)}
    return ", ".join(
        f"{name}={_number_or_range(value)} {units[name]}".rstrip()
        for name, value in result.outputs.items()
        if name in wanted
    )


def _number_or_range(value: Any) -> str:
    if np.size(value) == 1:
        return f"{np.ravel(value)[0]:.6g}"
    return f"{np.min(value):.6g} to {np.max(value):.6g}" if np.size(value) else "[]"


def _yield(value: float, losses: dict[tuple[str, str], float]) -> str:
    lines = describe_losses(largest_of_each_limit(losses), "{:.2%}")
    if len(lines) > _LOSSES:
        lines[_LOSSES:] = [f"and {len(lines) - _LOSSES} more limits in yield_losses"]
    return "\n".join(["unknown" if np.isnan(value) else f"{value:.2%}, on the models", *lines])


def _evaluations(result: Result) -> str:
    withdrawn = np.sum(result.history._standing == Standing.WITHDRAWN)
    counts = {"failed": (result.history.error != "").sum() - withdrawn, "withdrawn": withdrawn}
    faults = ", ".join(f"{count} {what}" for what, count in counts.items() if count)
    return f"{result.nfev} ({faults})" if faults else str(result.nfev)


def _coarse(result: Result) -> str:
    text = f"{len(result.coarse_history)} evaluations"
    if failed := (result.coarse_history.error != "").sum():
        text += f" ({failed} failed)"
    text += f", which cost {result.cost - result.nfev:.4g}"
    if known := [f"{name} {r:.2f}" for name, r in result.agreement.items() if np.isfinite(r)]:
        text += f"\nrank correlation with the fine model: {', '.join(known[:_SHOWN])}"
    return text


def progress_plot(result: Result) -> str:
    history, goal = result.history, result.history._goal
    if goal.n_objectives == 1:
        label = "lowest draw" if goal.noisy and not goal.maximised else "best value"
        return _step_plot(progress.best_so_far(history, goal), label)
    if len(front := progress.final_front(history, goal)) < 2:
        return ""
    volumes = progress.hypervolume_so_far(history, goal, reference_point(front))
    return _step_plot(volumes, "hypervolume")


def _step_plot(curve: np.ndarray, label: str) -> str:
    """As SVG, which needs no plotting library. Values that span a decade get a log scale."""
    known = np.flatnonzero(np.isfinite(curve))
    if len(known) < 2:
        return ""
    low, high = curve[known].min(), curve[known].max()
    logarithmic = bool(low > 0 and high > 10 * low)
    heights = np.log(curve[known]) if logarithmic else curve[known]
    right, floor = _WIDTH - 10, _HEIGHT - _BOTTOM
    x = _LEFT + (right - _LEFT) * (known + 1) / len(curve)
    y = floor - 4 - (floor - 14) * (heights - heights.min()) / (np.ptp(heights) or 1)
    steps = np.flatnonzero(np.diff(y.round(), prepend=np.inf))
    path = (
        f"M{x[0]:.0f} {y[0]:.0f}" + "".join(f"H{x[k]:.0f}V{y[k]:.0f}" for k in steps) + f"H{right}"
    )
    if logarithmic:
        label += " (log scale)"
    texts = [
        (_LEFT - 5, 14, "end", f"{high:.4g}"),
        (_LEFT - 5, floor, "end", f"{low:.4g}"),
        (right, floor + 14, "end", len(curve)),
        (_LEFT, floor + 14, "start", 0),
        ((_LEFT + right) // 2, floor + 28, "middle", f"{label} by evaluations"),
    ]
    return (
        f'<svg width="{_WIDTH}" height="{_HEIGHT}" font-family="sans-serif" font-size="11">'
        f'<path d="M{_LEFT} 5V{floor}H{right}" fill="none" stroke="gray"/>'
        f'<path d="{path}" fill="none" stroke="#1f77b4" stroke-width="2"/>'
        + "".join(
            f'<text x="{a}" y="{b}" text-anchor="{end}" fill="gray">{text}</text>'
            for a, b, end, text in texts
        )
        + "</svg>"
    )
