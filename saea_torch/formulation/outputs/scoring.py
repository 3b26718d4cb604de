"""From what a function returned, or a user told, to each point's `Outcome`."""

import copy
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from saea_torch._arrays import brief
from saea_torch.formulation.outputs.by_name import (
    MAX_NUMBERS,
    NOTHING,
    misspellings,
    read_measured,
    returned_numbers,
    size_fault,
    split_by_point,
    with_formula_values,
)
from saea_torch.formulation.outputs.by_position import OutputShapeError, read_values
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.outcome import (
    FOLDER,
    SUSPECTS,
    TEXTS,
    UNITS,
    WARNINGS,
    Outcome,
    Status,
)
from saea_torch.formulation.outputs.output import Measured

_NAMED = 8  # missing numbers in an error


class Returned(dict[str, Any]):
    """Outputs by name, with what a program or a host knows besides."""

    def __init__(self, error: str = "") -> None:
        super().__init__()
        self.error = error  # if the simulation broke down
        self.folder: str | None = None
        self.faults: dict[str, str] = {}  # by output, why it is missing
        self.unreadable: list[str] = []
        self.misspelt: dict[str, str] = {}
        self.units: dict[str, str] = {}
        self.warnings: list[str] = []
        self.origins: dict[str, Any] = {}  # by output, the lines that stated it

    def __or__(self, other: Any) -> Any:  # a subclass of `Program` may add outputs
        joined = copy.copy(self)
        joined.update(other)
        return joined

    def notes(self, needed: Iterable[str]) -> dict[str, Any]:
        hints = {name: f"Did you mean {other!r}?" for name, other in self.misspelt.items()}
        hints |= {name: self.faults[name] for name in self.unreadable}
        suspects = {n: hints.get(n, "") for n in needed if n in hints or n not in self}
        tracked = [f"{name}: {hints[name]}" for name in self.unreadable if name not in suspects]
        found = {FOLDER: self.folder, UNITS: self.units, SUSPECTS: suspects}
        return {key: v for key, v in (found | {WARNINGS: self.warnings + tracked}).items() if v}


def outcomes_of(
    value: Any,
    count: int,
    goal: Goal,
    what: str,
    duration: float = float("nan"),
    x: np.ndarray | None = None,
    is_a_batch: bool = False,
) -> list[Outcome]:
    """From what a function returned, or a user told, for `count` points x (count, D).

    The outputs of a batch have a row for each point, even if there is only one.
    """
    if not goal.by_name:
        return [score_numbers(row, goal, duration) for row in read_values(value, count, goal, what)]
    results = split_by_point(value, count, goal, what, is_a_batch)
    rows = zip(results, [None] * count if x is None else x, strict=True)
    outcomes = [_read_by_name(row, goal, what, duration, design) for row, design in rows]
    if faults := [outcome.error for outcome in outcomes if outcome.has_wrong_shape]:
        wrong = OutputShapeError(faults[0])
        wrong.outcomes = outcomes
        raise wrong
    return outcomes


def score_numbers(numbers: np.ndarray, goal: Goal, duration: float = float("nan")) -> Outcome:
    """Each output stands alone. An infinite constraint plainly holds or is violated."""
    if not goal.n_residuals and np.isfinite(numbers).all():
        return Outcome(numbers.copy(), "", duration)
    values, g = np.split(numbers, [goal.n_returned - goal.n_constraints])
    residuals = None
    if goal.n_residuals:
        residuals = values
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.square(residuals).sum(keepdims=True)
    y = np.append(np.where(np.isfinite(values), values, np.nan), g)
    if np.isnan(y).any():
        error = _describe_missing_numbers(numbers, goal)
        return Outcome(y, error, duration, residuals, status=Status.INCOMPLETE)
    return Outcome(y, "", duration, residuals)


def score_measured(measured: Measured, goal: Goal, duration: float, x: np.ndarray) -> Outcome:
    """Formulas need the design x (D,). The values of those that are functions are kept."""
    return _score(measured, goal, duration, x).outcome


def rescore_outcome(outcome: Outcome, goal: Goal, x: np.ndarray) -> Outcome:
    """By another goal, or at another design."""
    if outcome.measured is None:  # the call broke down
        return outcome._replace(y=np.full(goal.n_columns, np.nan), residuals=None)
    scored = score_measured(outcome.measured, goal, outcome.duration, x)
    return scored._replace(standing=outcome.standing, notes=outcome.notes)


class _Score(NamedTuple):
    outcome: Outcome
    faults: dict[str, str]  # by output, what is wrong with its form
    absent: list[str]  # the names that formulas read, and that have no value


def _score(measured: Measured, goal: Goal, duration: float, x: np.ndarray | None) -> _Score:
    formulas = goal.formulas
    values, faults, inputs = formulas.evaluate(measured, x)
    values = with_formula_values(measured, values, inputs)
    if x is not None:
        measured = measured | {name: values[name] for name in formulas.functions}
    faults = faults.copy()
    for output in goal.listed:
        if fault := output.fault(np.asanyarray(values.get(output.name, np.nan))):
            faults[output.name] = fault
    read = itertools.chain.from_iterable(inputs.values())
    absent = [name for name in read if name not in values and name not in formulas.columns]
    numbers = returned_numbers(values, goal.listed)
    if has_failed := NOTHING in measured:  # though a formula of the variables has a value
        numbers = numbers * np.nan
    outcome = score_numbers(numbers, goal, duration)._replace(measured=measured)
    if not outcome.error:
        return _Score(outcome, faults, absent)

    lacking = [o.name for o in goal.listed if o.is_needed and o.is_lacking_in(values)]
    cause = next(iter(faults.values()), "") or _describe_missing_residuals(outcome.residuals)
    only_formulas_lack = lacking and set(lacking) <= set(formulas.names)
    if only_formulas_lack and not (cause or absent or has_failed):
        cause = f"The formula {lacking[0]} is not a number there."
    names = ", ".join(dict.fromkeys(lacking + absent))
    names = names or ("its outputs" if has_failed else "its misfit")
    error = f"The objective returned no value for {names}. {cause}".strip()
    return _Score(outcome._replace(error=error), faults, absent)


def _read_by_name(
    value: Any, goal: Goal, what: str, duration: float, x: np.ndarray | None
) -> Outcome:
    """What looks like a mistake, and not like a failure, has the status WRONG_SHAPE."""
    measured, texts, left_out = read_measured(value, goal, what)
    outcome, faults, absent = _score(measured, goal, duration, x)
    mistake = next(iter(faults.values()), "") or size_fault(measured, goal)
    needed = [output.name for output in goal.simulated if output.is_needed]
    if goal.formulas.functions and outcome.error:
        needed += absent
    returned = value
    if not isinstance(value, Returned):
        returned = Returned() | measured
        returned.warnings = _warnings(value, left_out, goal)
        stated = [output.name for output in goal.simulated if output.name not in texts]
        returned.misspelt = misspellings(measured, [*stated, *absent])
        if returned.misspelt:
            name = max(returned.misspelt)
            mistake = f"it has no {name!r}, only {brief([*measured])}. A missing one is None."
    if returned.error:
        return Outcome.failure(goal.n_columns, returned.error, duration)

    unreadable = [f"{n}: {returned.faults[n]}" for n in needed if n in returned.unreadable]
    mistake = mistake or " ".join(unreadable)
    if name := next((name for name in needed if name in texts), ""):
        mistake = f"{name} must be numbers in a regular shape, got {brief(texts[name])}."
    outcome = outcome._replace(notes=returned.notes(needed)).noting(TEXTS, texts)
    if mistake:
        suspects = dict.fromkeys(faults, "") | outcome.notes.get(SUSPECTS, {})
        error = f"{what} does not fit the outputs: {mistake}"
        return outcome.noting(SUSPECTS, suspects)._replace(status=Status.WRONG_SHAPE, error=error)
    if outcome.error:
        causes = [returned.faults[name] for name in needed if name in returned.faults]
        return outcome._replace(error=" ".join([outcome.error, *causes]))
    return outcome


def _warnings(value: Any, left_out: list[str], goal: Goal) -> list[str]:
    unused = [name for name in goal.formulas.names if hasattr(value, "keys") and name in value]
    return [f"{name} is a formula, so the value given for it is unused." for name in unused] + [
        f"{name} is not kept: outputs that are not listed may hold {MAX_NUMBERS:,} numbers."
        for name in left_out
    ]


def _describe_missing_residuals(residuals: np.ndarray | None) -> str:
    missing = [] if residuals is None else np.flatnonzero(np.isnan(residuals)).tolist()
    return f"Missing: residuals {brief(missing)}." if missing else ""


def _describe_missing_numbers(numbers: np.ndarray, goal: Goal) -> str:
    text = f"The objective returned {brief(numbers.squeeze().tolist())}."
    values, g = np.split(numbers, [len(numbers) - goal.n_constraints])
    missing = np.flatnonzero(np.append(~np.isfinite(values), np.isnan(g))).tolist()
    if len(missing) in (0, len(numbers)):
        return text
    names = [goal.name_of_returned(k) for k in missing[:_NAMED]]
    if len(missing) > _NAMED:
        names.append("...")
    return f"{text} Missing: {', '.join(names)}."
