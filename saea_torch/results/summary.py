"""Making a result from a ledger."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from saea_torch.formulation.formulas.formulas import Formula
from saea_torch.formulation.outputs.by_name import with_formula_values
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.outcome import (
    FOLDER,
    TEXTS,
    UNITS,
    UNKNOWN,
    UNSETTLED,
    Outcome,
    Standing,
)
from saea_torch.formulation.outputs.output import TRACK, Output
from saea_torch.formulation.variation import Variation
from saea_torch.results.agreement import agreement
from saea_torch.results.answer import incumbent, of_a_design
from saea_torch.results.history import History
from saea_torch.results.ledger import Ledger
from saea_torch.results.result import Result, Stop
from saea_torch.results.robust.answer import answer_of
from saea_torch.results.units import mixed_units
from saea_torch.storage.records import RECHECK, Settings


def outage_message(count: int, cause: str) -> str:
    return (
        f"The run stopped after {count} failures in a row: {cause.rstrip('.')}. Mend the cause, "
        "and make the same call again with the same checkpoint, or with x0=result. Those points "
        "are then tried again, and their failures do not count."
    )


def unsettled_message(doubt: str) -> str:
    return f"{doubt} Then go on with the same checkpoint."


def summarise(
    ledgers: Sequence[Ledger], settings: Settings, stop: Stop | None = None, seconds: float = 0.0
) -> Result:
    """From the fine model's ledger, and then any coarse one's. `seconds` is optimiser time."""
    ledger, *coarse = ledgers
    sound = [e.outcome for e in ledger.entries if e.outcome and not e.outcome.standing]
    unsettled = next(filter(None, (outcome.notes.get(UNSETTLED) for outcome in sound)), "")
    history = replace(
        _history(ledger),
        _searched_from=settings.searched_from,
        _ties=settings.ties,
        _unsettled=unsettled,
    )
    shortfall = ""  # of a design with cases or scatter
    if isinstance(variation := ledger.space, Variation):
        rows, yield_, losses, shortfall = answer_of(ledger, variation, settings.device)
        answer = of_a_design(ledger, variation, rows)
        if variation.has_scatter:
            answer |= {"yield_": yield_, "yield_losses": losses}
        history = history._narrowed(variation, rows)
    else:
        answer = incumbent(ledger)
    result = Result(
        **answer,
        history=history,
        max_evals=settings.budget,
        pending=ledger.space.mask_absent(ledger.x(ledger.out())),
        pending_ids=ledger.out(),
        method=settings.method,
        method_settings=settings.identity.rpartition(" ")[0],
        seed=settings.seed,
        device=settings.device,
        kernel=settings.kernel,
        optimizer_time=seconds,
    )
    if settings.command:
        result.command = settings.command
    if coarse:
        result.coarse_history = _history(coarse[0])
        result.cost = round(ledger.spent + settings.coarse_cost * coarse[0].spent, 9)
        result.agreement = agreement(history, result.coarse_history)

    ending = _ending(ledgers, history, settings, stop)
    doubts = [mixed_units(sound), _pending_recheck(ledger), _infeasibility(result)]
    if not doubts[-1] and len(ledger.candidates()):
        doubts.append(shortfall)
    if unsettled:
        ending, doubts = Stop(False, unsettled_message(unsettled)), []
    result.success = ending.success and len(history) > 0 and not (shortfall or any(doubts))
    result.message = " ".join(filter(None, [*doubts, ending.message, _noise_hint(ledger)]))
    return result


def _ending(
    ledgers: Sequence[Ledger], history: History, settings: Settings, stop: Stop | None
) -> Stop:
    """Why the run has ended, and why it has no answer if it has none."""
    ledger, *coarse = ledgers
    outage = history.error[history._standing == Standing.OUTAGE]
    if len(outage):
        stop = Stop(False, outage_message(len(outage), outage[-1]))
    elif stop is None and ledger.spent >= settings.fine_budget(sum(c.spent for c in coarse)):
        excess = f", and the run has {ledger.spent}" if ledger.spent > settings.budget else ""
        stop = Stop(True, f"The budget of {settings.budget} evaluations is spent{excess}.")
    elif stop is None:
        stop = Stop(False, f"Unfinished, after {ledger.spent} of {settings.budget} evaluations.")
    if len(history) and (history.error != "").all():
        cause = stop.message if len(outage) else f"The last: {history.error[-1]}"
        return Stop(False, f"All {len(history)} evaluations failed. {cause}")
    if len(history) == 0 or len(ledger.candidates()):
        return stop
    if Standing.STALE in history._standing:
        return Stop(False, f"All values are set aside. {stop.message} Raise max_evals to go on.")
    return Stop(False, f"No point with a value lies where the problem allows. {stop.message}")


def _infeasibility(result: Result) -> str:
    if not result.get("maxcv", 0) > 0:
        return ""
    if missed := [str(limit) for limit in result.limits if limit.margin < 0]:
        return f"No point is feasible. At the nearest, {'; '.join(missed)}."
    return "No point is feasible; x violates the constraints least."


def _pending_recheck(ledger: Ledger) -> str:
    if not any(ledger.entries[row].source == RECHECK for row in ledger.unfinished):
        return ""
    return (
        "The function was edited after it gave these values. Going on takes one evaluation, which "
        "shows whether they still hold."
    )


def _noise_hint(ledger: Ledger) -> str:
    if ledger.goal.noisy or ledger.goal.n_objectives > 1 or isinstance(ledger.space, Variation):
        return ""
    spreads = (np.ptp(ledger.y[rows].clip(-1e300, 1e300), axis=0) for rows in ledger.repeats())
    if ledger.overruled or any(spread.any() for spread in spreads):
        return "One point gave different values: if the function is noisy, pass noisy=True."
    return ""


def _history(ledger: Ledger) -> History:
    goal, space, entries = ledger.goal, ledger.space, ledger.entries
    finished = sorted((e.position, row, e.outcome) for row, e in enumerate(entries) if e.outcome)
    rows = [row for _, row, _ in finished]
    outcomes = [outcome for _, _, outcome in finished]
    x = space.mask_absent(ledger.x(rows))
    for k, outcome in enumerate(outcomes):
        for name in outcome.notes.get(UNKNOWN, ()):
            x[k, space.names.index(name)] = np.nan
    y, g = np.hsplit(ledger.y[rows], [goal.n_objectives])
    history = History(
        x=x,
        y=y[:, 0] if goal.n_objectives == 1 else y,
        g=g,
        error=np.array([outcome.error for outcome in outcomes], dtype=object),
        duration=np.array([outcome.duration for outcome in outcomes], dtype=float),
        source=np.array([entries[row].source for row in rows], dtype=object),
        names=list(space.names),
        residuals=_residuals(outcomes, goal),
        allowed=ledger.allowed[rows],
        misfits={
            k: np.zeros(0) if outcome.unread is None else outcome.unread
            for k, outcome in enumerate(outcomes)
            if outcome.has_wrong_shape
        },
        id=np.array(rows, dtype=int),
        earlier={
            k: [outcome.y for outcome in entries[row].earlier]
            for k, row in enumerate(rows)
            if entries[row].earlier
        },
        folder=_folders(outcomes),
        _variables=list(space.variables),
        _goal=goal,
        _standing=np.array([str(ledger.standing(row)) for row in rows], dtype=object),
    )
    if not goal.by_name:
        return history
    return replace(
        history,
        outputs=_by_name(outcomes, x, goal),
        _measured=[outcome.measured for outcome in outcomes],
        _units=[outcome.notes.get(UNITS, {}) for outcome in outcomes],
    )


def _residuals(outcomes: list[Outcome], goal: Goal) -> np.ndarray | None:
    if not goal.n_residuals:
        return None
    missing = np.full(goal.n_residuals, np.nan)
    vectors = [missing if outcome.residuals is None else outcome.residuals for outcome in outcomes]
    return np.reshape(vectors, (-1, goal.n_residuals))


def _folders(outcomes: list[Outcome]) -> np.ndarray | None:
    """With "" for one that has been deleted."""
    folders = [outcome.notes.get(FOLDER, "") for outcome in outcomes]
    if not any(folders):
        return None
    return np.array([folder if os.path.isdir(folder) else "" for folder in folders], dtype=object)


def _by_name(outcomes: list[Outcome], x: np.ndarray, goal: Goal) -> dict[str, np.ndarray]:
    """The stated outputs, and then any other numbers that came with them."""
    stored = goal.formulas._replace(each=tuple(Formula(*f) for f in goal.formulas.as_data()))
    rows = []
    for outcome, design in zip(outcomes, x, strict=True):
        values, _, inputs = stored.evaluate(outcome.measured or {}, design)
        rows.append(with_formula_values(outcome.measured or {}, values, inputs))
    outputs = {output.name: output for output in goal.listed}
    unlisted = (name for row in rows for name in row if name not in outputs and name[:1] != "#")
    outputs |= {name: Output(name, TRACK) for name in unlisted}
    columns = {name: _column([row.get(name) for row in rows], f) for name, f in outputs.items()}
    texts = [outcome.notes.get(TEXTS, {}) for outcome in outcomes]
    for name in (name for name, output in outputs.items() if not output.is_needed):
        if any(name in own for own in texts):
            cells = (own.get(name, v) for own, v in zip(texts, columns[name], strict=True))
            columns[name] = np.fromiter(cells, object)
    return columns


def _column(values: list[Any], output: Output) -> np.ndarray:
    """(n, ...), with NaN where one is missing. Arrays whose shapes differ are n objects."""
    known = {
        k: output.arrange(v)
        for k, v in enumerate(values)
        if v is not None and (v.ndim or not np.isnan(v))
    }
    if len(shapes := {value.shape for value in known.values()}) > 1:
        return np.fromiter((known.get(k, np.array(np.nan)) for k in range(len(values))), object)
    kind = complex if output.imaginary or any(map(np.iscomplexobj, known.values())) else float
    column = np.full((len(values), *next(iter(shapes), output.shape or ())), np.nan, kind)
    for k, value in known.items():
        column[k] = value
    return column
