"""Which of a ledger's points is the answer."""

from typing import Any

import numpy as np

from saea_torch.formulation.variation import Variation
from saea_torch.metrics import non_dominated
from saea_torch.results.ledger import Ledger
from saea_torch.results.robust.designs import contenders


def best_rows(ledger: Ledger, y: np.ndarray | None = None) -> np.ndarray:
    """The best row or the front, by y or what was measured, among those that violate least.

    With cases, they are the rows of one design.
    """
    if isinstance(ledger.space, Variation):
        return contenders(ledger, ledger.space)[:1].ravel()
    goal, rows, y = ledger.goal, ledger.candidates(), ledger.y if y is None else y
    if len(rows) == 0:
        return rows
    g = y[rows, goal.n_objectives :]
    sizes = np.median(np.abs(g.clip(-1e300, 1e300)), 0) if goal.by_name else 1  # in own units
    violations = (goal.violations(g) / np.where(sizes > 0, sizes, 1)).max(1, initial=0)
    rows = rows[violations == violations.min()]
    lower_is_better = (y[rows] * goal.signs)[:, : goal.n_objectives]
    if goal.n_objectives == 1:
        return rows[[lower_is_better.argmin()]]
    front = rows[non_dominated(lower_is_better)]
    return front[y[front, 0].argsort()]


def incumbent(ledger: Ledger) -> dict[str, Any]:
    """A result's x, fun and nfev, and where they apply its maxcv, residuals and fun_error."""
    goal, rows = ledger.goal, best_rows(ledger)
    if isinstance(ledger.space, Variation):
        return of_a_design(ledger, ledger.space, rows)
    y = ledger.y[rows]
    error: Any = 0.0 if len(rows) else np.nan
    if goal.noisy and goal.n_objectives > 1:
        from saea_torch.results.noise import smoothed_outputs  # only noise needs these models

        estimates, errors = smoothed_outputs(ledger)
        rows = best_rows(ledger, estimates)
        y, error = estimates[rows], errors[rows, : goal.n_objectives]
    elif goal.noisy and len(rows):
        from saea_torch.results.noise import estimate, is_exact

        if not is_exact(ledger):
            row, outputs, error = estimate(ledger)
            rows, y = np.array([row]), outputs[None]
    violation = goal.violations(y[:, goal.n_objectives :]).max(initial=0) if len(rows) else np.nan

    answer: dict[str, Any] = {"x": ledger.space.mask_absent(ledger.x(rows))}
    if goal.n_objectives > 1:
        answer["fun"] = y[:, : goal.n_objectives]
    elif len(rows):
        answer = {"x": answer["x"][0], "fun": float(y[0, 0])}
    else:
        answer = {"x": np.full(len(ledger.space.names), np.nan), "fun": np.nan}
    answer["nfev"] = ledger.spent
    if goal.n_constraints:
        answer["maxcv"] = float(violation)
    if goal.noisy:
        answer["fun_error"] = error
    if goal.n_residuals and goal.n_objectives == 1:
        unknown = np.full(goal.n_residuals, np.nan)
        answer["residuals"] = _residuals_at(ledger, rows[0]) if len(rows) else unknown
    return answer


def of_a_design(ledger: Ledger, variation: Variation, rows: np.ndarray) -> dict[str, Any]:
    """As `incumbent`, for the design that these rows hold in all its cases, if there are any."""
    goal = ledger.goal
    x, worst = np.full(len(variation.names), np.nan), np.full(goal.n_columns, np.nan)
    if len(rows):
        x, worst = (
            variation.mask_absent(ledger.entries[rows[0]].x),
            (ledger.y[rows] * goal.signs).max(0),
        )
    facts = {"x": variation.design_of(x).copy(), "fun": float(goal.signs[0] * worst[0])}
    facts |= {"maxcv": float(worst[1:].max(initial=0))} if goal.n_constraints else {}
    return facts | {"nfev": ledger.spent}


def _residuals_at(ledger: Ledger, row: int) -> np.ndarray:
    """With noise, the mean of all the draws at that point."""
    rows = ledger.candidates() if ledger.goal.noisy else np.array([row])
    return ledger.residuals(rows[(ledger.unit[rows] == ledger.unit[row]).all(1)]).mean(0)
