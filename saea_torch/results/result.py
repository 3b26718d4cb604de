"""The result of a run, from its ledger or its file."""

import html
import os
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from saea_torch.metrics import non_dominated
from saea_torch.results.history import History
from saea_torch.results.ledger import Ledger
from saea_torch.runtime import run_file
from saea_torch.runtime.records import Settings
from saea_torch.statement.space import Space, numbered

_SHOWN = 12  # variables in a summary


class Result(OptimizeResult):
    """A SciPy `OptimizeResult`.

    Attributes:
        x: The best point (d,), or the Pareto set (n, d). NaN if no evaluation succeeded.
        fun: Its value, or the Pareto front (n, k).
        maxcv: With `n_constraints`, the largest violation at x: 0 if it is feasible.
        nfev: The evaluations that counted against the budget, in all calls on this run file.
        success: Whether the run has an answer, and ended by its budget, target or time limit.
        message: Why it ended.
        history: Every evaluation.
        method: The name of the method that ran.
        seed: The seed, which was drawn at random if none was given.
        device: Where the surrogates ran.
        kernel: Which kernel searched them: "numba", "triton" or "torch".
        optimizer_time: The seconds that this call spent on choosing points.
    """

    def __repr__(self) -> str:
        return "\n".join(f"{name:>9}: {text}" for name, text in self._summary().items())

    def _repr_html_(self) -> str:
        rows = (
            f"<tr><th>{name}</th><td style='text-align: left'>{html.escape(text)}</td></tr>"
            for name, text in self._summary().items()
        )
        return f"<table>{''.join(rows)}</table>"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _summary(self) -> dict[str, str]:
        history, failed = self.history, (self.history.error != "").sum()
        if self.x.ndim == 2:
            answer = {"fun": f"a front of {len(self.fun)} points", "x": f"shape {self.x.shape}"}
        else:
            named = history.names != numbered(len(self.x))
            texts = [
                f"{n}={v:.6g}" if named else f"{v:.6g}"
                for n, v in zip(history.names, self.x, strict=True)
            ]
            more = f", ... ({len(texts)} variables)" if len(texts) > _SHOWN else ""
            answer = {"fun": f"{self.fun:.10g}", "x": ", ".join(texts[:_SHOWN]) + more}
        return {
            "message": self.message,
            "success": str(self.success),
            **answer,
            **({"maxcv": f"{self.maxcv:.6g}"} if "maxcv" in self else {}),
            "nfev": f"{self.nfev}" + (f" ({failed} failed)" if failed else ""),
            "method": f"{self.method}, seed {self.seed}",
            "device": f"{self.device}, {self.kernel} kernel"
            + (f", {self.optimizer_time:.1f} s of optimiser time" if self.optimizer_time else ""),
        }


class Stop(NamedTuple):
    success: bool
    message: str


def load(path: str | os.PathLike[str]) -> Result:
    """The result so far in a run file, even while its run goes on."""
    settings, entries, _ = run_file.read(path)
    return summarise(Ledger(Space(**settings.space), settings.goal, entries), settings)


def summarise(
    ledger: Ledger, settings: Settings, stop: Stop | None = None, seconds: float = 0.0
) -> Result:
    history = _history(ledger)
    if stop is None and ledger.spent >= settings.budget:
        stop = Stop(True, f"The budget of {settings.budget} evaluations is spent.")
    elif stop is None:
        stop = Stop(False, f"Unfinished, after {ledger.spent} of {settings.budget} evaluations.")
    if len(history) and (history.error != "").all():
        stop = Stop(False, f"All {len(history)} evaluations failed. The last: {history.error[-1]}")
    best = incumbent(ledger)
    if best.get("maxcv", 0) > 0:
        stop = Stop(
            False, f"No point is feasible; x violates the constraints least. {stop.message}"
        )
    return Result(
        **best,
        success=stop.success and len(history) > 0,
        message=stop.message,
        history=history,
        method=settings.method,
        seed=settings.seed,
        device=settings.device,
        kernel=settings.kernel,
        optimizer_time=seconds,
    )


def incumbent(ledger: Ledger) -> dict[str, Any]:
    """The x, fun and nfev of a result, and with constraints its maxcv."""
    goal, rows = ledger.goal, np.flatnonzero(~np.isnan(ledger.y[:, 0]))
    values, g = np.hsplit(ledger.y[rows] * goal.signs, [goal.objectives])
    violations = g.max(1, initial=0)
    least = violations.min() if len(rows) else np.nan
    rows, values = rows[violations == least], values[violations == least]
    facts = {"nfev": ledger.spent} | ({"maxcv": float(least)} if goal.constraints else {})
    if goal.objectives > 1:
        rows = rows[non_dominated(values)] if len(rows) else rows
        rows = rows[ledger.y[rows, 0].argsort()]
        return {"x": ledger.x(rows), "fun": ledger.y[rows, : goal.objectives]} | facts
    if len(rows) == 0:
        return {"x": np.full(len(ledger.space.names), np.nan), "fun": np.nan} | facts
    row = rows[values.argmin()]
    return {"x": ledger.x([row])[0], "fun": float(ledger.y[row, 0])} | facts


def _history(ledger: Ledger) -> History:
    finished = sorted(
        (entry.position, row, entry.source, entry.outcome)
        for row, entry in enumerate(ledger.entries)
        if entry.outcome is not None
    )
    rows = [row for _, row, _, _ in finished]
    y, g = np.hsplit(ledger.y[rows], [ledger.goal.objectives])
    return History(
        ledger.x(rows),
        y[:, 0] if ledger.goal.objectives == 1 else y,
        g,
        np.array([outcome.error for *_, outcome in finished], dtype=object),
        np.array([outcome.duration for *_, outcome in finished], dtype=float),
        np.array([source for _, _, source, _ in finished], dtype=object),
        list(ledger.space.names),
    )
