"""Which of a ledger's points is the answer."""

from typing import Any

import numpy as np

from saea_torch.metrics import non_dominated
from saea_torch.results.estimate import estimate, is_exact
from saea_torch.results.ledger import Ledger


def incumbent(ledger: Ledger) -> dict[str, Any]:
    """A result's x, fun and nfev, and where they apply its maxcv, residuals and fun_error."""
    goal, rows = ledger.goal, ledger.candidates()
    y, error = ledger.y[rows], 0.0 if len(rows) else np.nan
    if goal.noisy and len(rows) and not is_exact(ledger):
        row, outputs, error = estimate(ledger)
        rows, y = np.array([row]), outputs[None]
    violations = goal.violations(y[:, goal.objectives :]).max(1, initial=0)
    least = violations.min() if len(rows) else np.nan
    rows, y = rows[violations == least], y[violations == least, : goal.objectives]
    lower_is_better = y * goal.signs[: goal.objectives]

    facts: dict[str, Any] = {"nfev": ledger.spent}
    facts |= {"maxcv": float(least)} if goal.constraints else {}
    facts |= {"fun_error": error} if goal.noisy else {}
    if goal.objectives > 1:
        front = np.flatnonzero(non_dominated(lower_is_better)) if len(rows) else rows
        front = front[y[front, 0].argsort()]
        return {"x": ledger.x(rows[front]), "fun": y[front]} | facts
    if len(rows) == 0:
        facts |= {"residuals": np.full(goal.residuals, np.nan)} if goal.residuals else {}
        return {"x": np.full(len(ledger.space.names), np.nan), "fun": np.nan} | facts
    best = lower_is_better.argmin()
    facts |= {"residuals": _residuals_at(ledger, rows[best])} if goal.residuals else {}
    return {"x": ledger.x([rows[best]])[0], "fun": float(y[best, 0])} | facts


def _residuals_at(ledger: Ledger, row: int) -> np.ndarray:
    """With noise, the mean of all the draws at that point."""
    rows = ledger.candidates() if ledger.goal.noisy else np.array([row])
    outcomes: list[Any] = [
        ledger.entries[same].outcome
        for same in rows[(ledger.unit[rows] == ledger.unit[row]).all(1)]
    ]
    return np.mean([outcome.residuals for outcome in outcomes], 0)
