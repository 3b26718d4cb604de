"""The result of a run, from its ledger or its file."""

import html
import os
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from saea_torch import _checks
from saea_torch._arrays import brief, printable
from saea_torch.metrics import reference_point
from saea_torch.results import progress
from saea_torch.results.answer import incumbent
from saea_torch.results.history import History
from saea_torch.results.importance import Importance, importance
from saea_torch.results.ledger import Ledger
from saea_torch.results.model import RunModel
from saea_torch.runtime import run_file
from saea_torch.runtime.records import Settings, Standing
from saea_torch.statement.space import Space, numbered

_SHOWN = 12  # variables in a summary
_NOISE_HINT = " One point gave different values: if the function is noisy, pass noisy=True."


class Result(OptimizeResult):
    """A SciPy `OptimizeResult`.

    Attributes:
        x: The best point (d,), or the Pareto set (n, d). NaN if no evaluation succeeded.
        fun: Its value, or the Pareto front (n, k).
        params: The best point as a dict by name, with labels; for a front, a list of those.
        fun_error: With `noisy`, the standard error of `fun`, which is then an estimate.
        residuals: With `n_residuals`, their vector at x.
        maxcv: With `n_constraints`, the largest violation at x: 0 if it is feasible.
        nfev: The evaluations that counted against the budget, in all calls on this run file.
        success: Whether the run has an answer, and ended by its budget, target or time limit.
        message: Why it ended.
        history: Every evaluation.
        pending: The points (n, d) that are handed out and have no result yet.
        pending_ids: Their ids, as in `history.id`.
        method: The name of the method that ran.
        seed: The seed, which was drawn at random if none was given.
        device: Where the surrogates ran.
        kernel: Which kernel searched them: "numba", "triton" or "torch".
        optimizer_time: The seconds that this call spent on choosing points.
    """

    @property
    def params(self) -> Any:
        return named_points(self.history._space(), self.x)

    def surrogate(self) -> RunModel:
        """A differentiable model of the objectives and the constraints, with its doubt."""
        return RunModel.of(self.history, self.x)

    def importance(self, output: int | str = 0) -> Importance:
        """Which variables matter, near the best design and over the whole run.

        Args:
            output: Which objective or constraint, by its number or as "y1" or "g0". On a front, the
                best design is the one with the best value of it.
        """
        names = list(self.history._outputs())
        name = (
            names[_checks.count("output", output, 0, len(names) - 1)]
            if not isinstance(output, str)
            else _checks.choice("output", output, names)
        )
        column, best = names.index(name), self.x
        if best.ndim == 2:
            signs, k = (
                progress.goal_of(self.history, self.fun).signs,
                min(column, self.fun.shape[1] - 1),
            )
            best = (
                best[(signs[k] * self.fun[:, k]).argmin()] if len(best) else np.zeros(best.shape[1])
            )
        return importance(self.history, best, column)

    def __missing__(self, key: str) -> Any:
        if key == "params":
            return self.params
        raise KeyError(key)

    def __repr__(self) -> str:
        return "\n".join(f"{name:>9}: {text}" for name, text in self._summary().items())

    def __str__(self) -> str:
        return printable(repr(self))

    def _repr_html_(self) -> str:
        rows = (
            f"<tr><th>{name}</th><td style='text-align: left'>{html.escape(text)}</td></tr>"
            for name, text in self._summary().items()
        )
        return f"<table>{''.join(rows)}</table>{self._progress_picture()}"

    def _progress_picture(self) -> str:
        goal = progress.goal_of(self.history, self.fun)
        if goal.objectives == 1:
            label = "lowest draw" if goal.noisy and not goal.maximised else "best value"
            return progress.as_svg(progress.best_so_far(self.history, goal), label)
        if len(front := progress.final_front(self.history, goal)) < 2:
            return ""
        curve = progress.hypervolume_so_far(self.history, goal, reference_point(front))
        return progress.as_svg(curve, "hypervolume")

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _summary(self) -> dict[str, str]:
        history, failed = self.history, (self.history.error != "").sum()
        out = self.get("pending_ids")
        if self.x.ndim == 2:
            answer = {"fun": f"a front of {len(self.fun)} points", "x": f"shape {self.x.shape}"}
        else:
            named = history.names != numbered(len(self.x))
            texts = [
                f"{name}=" * named + (f"{value:.6g}" if isinstance(value, float) else str(value))
                for name, value in self.params.items()
            ]
            more = f", ... ({len(texts)} variables)" if len(texts) > _SHOWN else ""
            value = f"{self.fun:.10g}"
            value = f"{self.fun:.6g} ± {self.fun_error:.2g}" if "fun_error" in self else value
            answer = {"fun": value, "x": ", ".join(texts[:_SHOWN]) + more}
        return {
            "message": self.message,
            "success": str(self.success),
            **answer,
            **({"maxcv": f"{self.maxcv:.6g}"} if "maxcv" in self else {}),
            "nfev": f"{self.nfev}" + (f" ({failed} failed)" if failed else ""),
            **({"pending": f"{len(out)}, with ids {brief(out)}"} if out else {}),
            "method": f"{self.method}, seed {self.seed}",
            "device": f"{self.device}, {self.kernel} kernel"
            + (f", {self.optimizer_time:.1f} s of optimiser time" if self.optimizer_time else ""),
        }


def named_points(space: Space, x: np.ndarray) -> Any:
    return space.params(x) if x.ndim == 1 else [space.params(point) for point in x]


class Stop(NamedTuple):
    success: bool
    message: str


def outage_message(count: int, cause: str) -> str:
    return (
        f"The run stopped after {count} failures in a row: {cause.rstrip('.')}. Mend the cause, "
        "and make the same call again with the same checkpoint, or with x0=result. Those points "
        "are then tried again, and their failures do not count."
    )


def load(path: str | os.PathLike[str]) -> Result:
    """The result so far in a run file, even while its run goes on."""
    _, settings, entries, _ = run_file.read(path)
    return summarise(Ledger(settings.space, settings.goal, entries), settings)


def summarise(
    ledger: Ledger, settings: Settings, stop: Stop | None = None, seconds: float = 0.0
) -> Result:
    history, best = _history(ledger), incumbent(ledger)
    outage = history.error[history._standing == Standing.OUTAGE]
    if len(outage):
        stop = Stop(False, outage_message(len(outage), outage[-1]))
    elif stop is None and ledger.spent >= settings.budget:
        stop = Stop(True, f"The budget of {settings.budget} evaluations is spent.")
    elif stop is None:
        stop = Stop(False, f"Unfinished, after {ledger.spent} of {settings.budget} evaluations.")
    if len(history) and (history.error != "").all():
        failed = f"All {len(history)} evaluations failed."
        stop = Stop(
            False, f"{failed} {stop.message if len(outage) else 'The last: ' + history.error[-1]}"
        )
    elif len(history) and len(ledger.candidates()) == 0:
        stop = Stop(False, f"No point with a value lies where the problem allows. {stop.message}")
    if best.get("maxcv", 0) > 0:
        stop = Stop(
            False, f"No point is feasible; x violates the constraints least. {stop.message}"
        )
    varies = (np.ptp(ledger.y[rows].clip(-1e300, 1e300), axis=0).any() for rows in ledger.repeats())
    hint = not ledger.goal.noisy and ledger.goal.objectives == 1 and any(varies)
    return Result(
        **best,
        success=stop.success and len(history) > 0,
        message=stop.message + _NOISE_HINT * hint,
        history=history,
        pending=ledger.x(ledger.out()),
        pending_ids=ledger.out(),
        method=settings.method,
        seed=settings.seed,
        device=settings.device,
        kernel=settings.kernel,
        optimizer_time=seconds,
    )


def _history(ledger: Ledger) -> History:
    finished = sorted(
        (entry.position, row, entry.source, entry.outcome)
        for row, entry in enumerate(ledger.entries)
        if entry.outcome is not None
    )
    rows, outcomes = [row for _, row, _, _ in finished], [outcome for *_, outcome in finished]
    goal, residuals = ledger.goal, None
    y, g = np.hsplit(ledger.y[rows], [goal.objectives])
    if goal.residuals:
        missing = np.full(goal.residuals, np.nan)
        vectors = [missing if o.residuals is None else o.residuals for o in outcomes]
        residuals = np.reshape(vectors, (-1, goal.residuals))
    return History(
        ledger.x(rows),
        y[:, 0] if goal.objectives == 1 else y,
        g,
        np.array([outcome.error for outcome in outcomes], dtype=object),
        np.array([outcome.duration for outcome in outcomes], dtype=float),
        np.array([source for _, _, source, _ in finished], dtype=object),
        list(ledger.space.names),
        residuals,
        ledger.allowed[rows],
        {k: outcome.misfit for k, outcome in enumerate(outcomes) if outcome.misfit is not None},
        list(ledger.space.variables),
        goal,
        np.array(rows, dtype=int),
        {
            k: [o.y for o in before]
            for k, r in enumerate(rows)
            if (before := ledger.entries[r].earlier)
        },
        np.array([str(outcome.standing) for outcome in outcomes], dtype=object),
    )
