"""The result of a run."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from saea_torch import _blank, _checks, _notices
from saea_torch._arrays import printable
from saea_torch.formulation.outputs.output import constraints_of
from saea_torch.formulation.variables.space import Space
from saea_torch.formulation.variation import design_space
from saea_torch.results import printing
from saea_torch.results.limits import Margin, margins_at
from saea_torch.results.outlook import Outlook, outlook
from saea_torch.storage.records import CONFIRMATION

if TYPE_CHECKING:
    from saea_torch.results.importance import Importance
    from saea_torch.results.surrogate.model import RunModel


class Result(OptimizeResult):
    """A SciPy `OptimizeResult`.

    Attributes:
        x: The best point (d,), or the Pareto set (n, d). NaN if no evaluation succeeded.
        fun: Its value, or the Pareto front (n, k).
        params: The best point as a dict by name, with labels; for a front, a list of those.
        outputs: With `outputs`, what was measured there, by name; for a front, a list of those.
        limits: With `outputs`, a record for each limit: `limit`, `value`, `margin`, whether it
            `binds`, and about what relaxing it would `gain` a unit.
        cases: With `cases`, the answer's outputs in each: {case: {output: value}}. `fun` is the
            worst, `outputs` has each limited one in its worst case, and a limit names its `case`.
        yield_: With `scatter`, the share of what is built that meets every limit in every case, by
            Monte Carlo on models. NaN if too few simulations lie near the answer.
        yield_losses: By (limit, case), the share that misses it, the largest first.
        stderr: After a fit, each variable's standard error, by name.
        covariance: The same as a matrix (d, d).
        fun_error: With `noisy`, the standard error of `fun`, which is then an estimate.
        residuals: With `n_residuals`, their vector at x.
        maxcv: With `n_constraints`, the largest violation at x: 0 if it is feasible.
        nfev: The evaluations that counted against the budget, in all calls on this run file.
        max_evals: The budget.
        success: Whether the run has an answer, and ended by its budget, target or time limit.
        message: Why it ended.
        history: Every evaluation.
        outlook: Whether more evaluations are likely to help: `still_gaining`, and a `message`.
        coarse_history: With a coarse model, its evaluations. `history` and `nfev` leave them out.
        cost: With a coarse model, what both have taken from the budget.
        agreement: With a coarse model, its rank correlation with the fine one, by output.
        pending: The points (n, d) that are handed out and have no result yet.
        pending_ids: Their ids, as in `history.id`.
        folder: With a `Program`, the path of the answer's folder; for a front, a list of those.
        command: With a `Program`, its command as text, with the placeholders unfilled.
        method: The name of the method that ran.
        method_settings: The same, with its options if they are not the usual ones.
        seed: The seed, which was drawn at random if none was given.
        device: Where the surrogates ran.
        kernel: The compiled kernels that ran there, "numba" or "triton"; or "torch" if none did, or
            if they were given up.
        optimizer_time: The seconds that this call spent on choosing points.
    """

    @property
    def params(self) -> Any:
        return named_points(self.history._space(), self.x)

    @property
    def outputs(self) -> Any:
        history, columns = self.history, self._output_columns()

        def at(x: np.ndarray) -> dict[str, Any]:
            rows = self._answers_rows(x)
            return {name: _mean(column[rows]) for name, column in columns.items()}

        if rows := history._answer:
            g, constraints = history.g[list(rows)], constraints_of(history._goal.outputs)
            worst = dict.fromkeys(columns, rows[0])
            for k in g.max(0).argsort():  # of two sides, the tighter stays
                worst[constraints[k].name] = rows[g[:, k].argmax()]
            return {name: _mean(column[[worst[name]]]) for name, column in columns.items()}
        return at(self.x) if self.x.ndim == 1 else list(map(at, self.x))

    @property
    def cases(self) -> dict[str, dict[str, Any]]:
        history = self.history
        if not (history._answer and history.variation.cases):
            return {}
        columns = self._output_columns()
        rows = dict(zip(history.case[list(history._answer)], history._answer, strict=True))
        return {
            case: {name: _mean(column[[rows[case]]]) for name, column in columns.items()}
            for case in history.variation.cases
        }

    @property
    def yield_(self) -> float | None:
        return self.get("yield_")

    @property
    def yield_losses(self) -> dict[tuple[str, str], float]:
        return self.get("yield_losses", {})

    @property
    def folder(self) -> Any:
        if (folders := self.history.folder) is None:
            raise AttributeError("Only a run of a Program has folders.")
        if self.history._answer:
            return folders[self.history._answer[0]] or None
        found = [max(folders[self.history._rows_at(x)], default="") for x in np.atleast_2d(self.x)]
        return (found[0] or None) if self.x.ndim == 1 else found

    @property
    def limits(self) -> list[Margin]:
        goal = self.history._goal
        if not (goal.by_name and self.x.ndim == 1):
            return []
        rows = self._answers_rows(self.x)
        return margins_at(self.history, rows) if len(rows) else []

    @property
    def outlook(self) -> Outlook:
        return outlook(self.history, self.history._goal)

    @property
    def stderr(self) -> dict[str, float]:
        errors = np.sqrt(self.covariance.diagonal()).tolist()
        return dict(zip(self.history.names, errors, strict=True))

    @property
    def covariance(self) -> np.ndarray:
        if self.history.residuals is None:
            raise AttributeError("Only a run with a Fit or n_residuals has standard errors.")
        found = self._fit_errors()
        if found.warning:
            _notices.warn(found.warning)
        return found.covariance

    def surrogate(self, outputs: str | list[str] | None = None) -> RunModel:
        """A differentiable model of the run, with intervals, that can be saved.

        Args:
            outputs: "all", or a list of names: each is modelled entry by entry. By default it is
                of the objectives and the constraints, of which an array stands by its worst entry.
        """
        from saea_torch.results.surrogate.model import RunModel  # it loads torch

        return RunModel.of(self.history, self.x, outputs)

    def importance(self, output: int | str = 0, case: str | None = None) -> Importance:
        """Which variables matter, near the best design and over the whole run.

        Args:
            output: Which objective or constraint, by its number or its name. On a front, the
                best design is the one with the best value of it.
            case: Where there are cases, by default the one in which it is worst at the answer.
        """
        from saea_torch.results.importance import importance

        names = list(self.history._outputs())
        if not isinstance(output, str):
            column = _checks.count("output", output, 0, len(names) - 1)
        elif output in names:
            column = names.index(output)
        else:
            column = names.index(_checks.choice("output", output, names))
        best = self.x
        if best.ndim == 2:
            k = min(column, self.fun.shape[1] - 1)
            values = self.history._goal.signs[k] * self.fun[:, k]
            best = best[values.argmin()] if len(best) else np.zeros(best.shape[1])
        return importance(self.history, best, column, case)

    def __reduce__(self) -> tuple[Any, ...]:
        """Its keys are public, and its history is versioned data."""
        return _blank, ("Result",), None, None, iter(self.items())

    def _output_columns(self) -> dict[str, np.ndarray]:
        return self.history._outputs() if self.history.outputs is None else self.history.outputs

    def _fit_errors(self) -> Any:
        from saea_torch.results.standard_errors import fit_errors

        return fit_errors(self.history, self.x)

    def _answers_rows(self, x: np.ndarray) -> np.ndarray:
        """The evaluations that the answer rests on: its cases, its fresh draws, or just one."""
        history, rows = self.history, self.history._rows_at(x)
        if history.variation is not None:
            return np.array(history._answer, int)
        if "fun_error" in self:
            fresh = rows[history.source[rows] == CONFIRMATION]
            return fresh if len(fresh) else rows
        return (rows[history.y[rows] == self.fun] if history.y.ndim == 1 else rows)[:1]

    def __missing__(self, key: str) -> Any:
        is_fit = key in ("stderr", "covariance") and self["history"].residuals is not None
        has_folders = key == "folder" and self["history"].folder is not None
        if is_fit or has_folders or key in ("params", "outputs", "limits", "outlook", "cases"):
            return getattr(self, key)
        raise KeyError(key)

    def __repr__(self) -> str:
        return printing.as_text(self)

    def __str__(self) -> str:
        return printable(repr(self))

    def _repr_html_(self) -> str:
        return printing.as_html(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))


def _mean(values: np.ndarray) -> Any:
    if len(values) == 0:
        values = np.full((1, *values.shape[1:]), np.nan)
    mean = np.asarray(values[0]) if values.dtype == object else values.mean(0)
    return mean if mean.ndim else mean.item()


def named_points(space: Space, x: np.ndarray) -> Any:
    """They are designs or, with cases, they may be simulations."""
    space = space if x.shape[-1] == len(space.names) else design_space(space)
    return space.params(x) if x.ndim == 1 else [space.params(point) for point in x]


class Stop(NamedTuple):
    """Why a run has ended."""

    success: bool
    message: str

    @classmethod
    def by(cls, error: BaseException) -> Stop:
        return cls(False, f"Stopped by {type(error).__name__}.")
