"""Making a result from a ledger."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from saea_torch.formulation.formulas.formulas import Formula
from saea_torch.formulation.outputs.by_name import with_formulas
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.output import TRACK, Output
from saea_torch.formulation.variation import Variation
from saea_torch.results.agreement import agreement
from saea_torch.results.answer import incumbent, of_a_design
from saea_torch.results.history import History
from saea_torch.results.ledger import Ledger
from saea_torch.results.result import Result, Stop
from saea_torch.results.robust.answer import answer_of
from saea_torch.results.units import mixed_units
from saea_torch.storage.records import (
    FOLDER,
    RECHECK,
    TEXTS,
    UNITS,
    UNKNOWN,
    UNSETTLED,
    Entry,
    Outcome,
    Settings,
    Standing,
)

_EDITED = (
    "The function was edited after it gave these values. Going on takes one evaluation, which "
    "shows whether they still hold."
)
_NOISE_HINT = " One point gave different values: if the function is noisy, pass noisy=True."


def outage_message(count: int, cause: str) -> str:
    return (
        f"The run stopped after {count} failures in a row: {cause.rstrip('.')}. Mend the cause, "
        "and make the same call again with the same checkpoint, or with x0=result. Those points "
        "are then tried again, and their failures do not count."
    )


def unsettled_message(doubt: str) -> str:
    return f"{doubt} Then go on with the same checkpoint."


def result_of(
    settings: Settings, entries: list[list[Entry]], stop: Stop | None = None, seconds: float = 0.0
) -> Result:
    """From the stored entries of the fine model, and then of any coarse one."""
    fine, *coarse = (Ledger(settings.space, settings.goal, own) for own in entries)
    return summarise(fine, settings, stop, seconds, *coarse)


def summarise(
    ledger: Ledger,
    settings: Settings,
    stop: Stop | None,
    seconds: float,
    coarse: Ledger | None = None,
) -> Result:
    history = replace(_history(ledger), _searched_from=settings.searched_from, _ties=settings.ties)
    fault = ""
    if isinstance(variation := ledger.space, Variation):
        rows, yield_, losses, fault = answer_of(ledger, variation, settings.device)
        best, history = of_a_design(ledger, variation, rows), history._narrowed(variation, rows)
        best |= {"yield_": yield_, "yield_losses": losses} if variation.has_scatter else {}
    else:
        best = incumbent(ledger)
    outage = history.error[history._standing == Standing.OUTAGE]
    if len(outage):
        stop = Stop(False, outage_message(len(outage), outage[-1]))
    elif stop is None and ledger.spent >= settings.fine_budget(coarse.spent if coarse else 0):
        stop = Stop(True, f"The budget of {settings.budget} evaluations is spent.")
    elif stop is None:
        stop = Stop(False, f"Unfinished, after {ledger.spent} of {settings.budget} evaluations.")
    if len(history) and (history.error != "").all():
        failed = f"All {len(history)} evaluations failed."
        stop = Stop(
            False, f"{failed} {stop.message if len(outage) else 'The last: ' + history.error[-1]}"
        )
    elif len(history) and len(ledger.candidates()) == 0:
        is_aside = Standing.STALE in history._standing
        cause = (
            "All values are set aside"
            if is_aside
            else "No point with a value lies where the problem allows"
        )
        stop = Stop(False, f"{cause}. {stop.message}" + " Raise max_evals to go on." * is_aside)
    if best.get("maxcv", 0) > 0:
        stop = Stop(
            False, f"No point is feasible; x violates the constraints least. {stop.message}"
        )
    elif fault and len(ledger.candidates()):
        stop = Stop(False, f"{fault} {stop.message}")
    if any(ledger.entries[row].source == RECHECK for row in ledger.unfinished):
        stop = Stop(False, f"{_EDITED} {stop.message}")
    sound = [e.outcome for e in ledger.entries if e.outcome and not e.outcome.standing]
    if doubt := next(filter(None, (outcome.notes.get(UNSETTLED) for outcome in sound)), ""):
        history, stop = replace(history, _unsettled=doubt), Stop(False, unsettled_message(doubt))
    elif doubt := mixed_units(sound):
        stop = Stop(False, f"{doubt} {stop.message}")
    varies = (np.ptp(ledger.y[rows].clip(-1e300, 1e300), axis=0).any() for rows in ledger.repeats())
    hint = history.variation is None and (
        not ledger.goal.noisy
        and ledger.goal.n_objectives == 1
        and (ledger.overruled or any(varies))
    )
    result = Result(
        **best,
        success=stop.success and len(history) > 0 and not fault,
        message=stop.message + _NOISE_HINT * bool(hint),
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
    if coarse is not None:
        result.coarse_history = _history(coarse)
        result.cost = round(ledger.spent + settings.coarse_cost * coarse.spent, 9)
        result.agreement = agreement(history, result.coarse_history)
    if best.get("maxcv", 0) > 0 and (missed := [str(m) for m in result.limits if m.margin < 0]):
        nearest = f". At the nearest, {'; '.join(missed)}"
        result.message = result.message.replace("; x violates the constraints least", nearest)
    return result


def _history(ledger: Ledger) -> History:
    finished = sorted(
        (entry.position, row, entry.source, entry.outcome)
        for row, entry in enumerate(ledger.entries)
        if entry.outcome is not None
    )
    rows, outcomes = [row for _, row, _, _ in finished], [outcome for *_, outcome in finished]
    goal, residuals = ledger.goal, None
    y, g = np.hsplit(ledger.y[rows], [goal.n_objectives])
    if goal.n_residuals:
        missing = np.full(goal.n_residuals, np.nan)
        vectors = [missing if o.residuals is None else o.residuals for o in outcomes]
        residuals = np.reshape(vectors, (-1, goal.n_residuals))
    x, folders = (
        ledger.space.mask_absent(ledger.x(rows)),
        [o.notes.get(FOLDER, "") for o in outcomes],
    )
    for k, outcome in enumerate(outcomes):
        x[k, list(map(ledger.space.names.index, outcome.notes.get(UNKNOWN, ())))] = np.nan
    return History(
        x,
        y[:, 0] if goal.n_objectives == 1 else y,
        g,
        np.array([outcome.error for outcome in outcomes], dtype=object),
        np.array([outcome.duration for outcome in outcomes], dtype=float),
        np.array([source for _, _, source, _ in finished], dtype=object),
        list(ledger.space.names),
        residuals,
        ledger.allowed[rows],
        {
            k: np.zeros(0) if o.unread is None else o.unread
            for k, o in enumerate(outcomes)
            if o.has_wrong_shape
        },
        list(ledger.space.variables),
        goal,
        np.array(rows, dtype=int),
        {
            k: [o.y for o in before]
            for k, r in enumerate(rows)
            if (before := ledger.entries[r].earlier)
        },
        np.array([str(ledger.standing(row)) for row in rows], dtype=object),
        _by_name(outcomes, x, goal) if goal.by_name else None,
        np.array([f * os.path.isdir(f) for f in folders], dtype=object) if any(folders) else None,
        _measured=[outcome.measured for outcome in outcomes] if goal.by_name else None,
        _units=[outcome.notes.get(UNITS, {}) for outcome in outcomes] if goal.by_name else None,
    )


def _by_name(outcomes: list[Outcome], x: np.ndarray, goal: Goal) -> dict[str, np.ndarray]:
    """The stated outputs, and then any other numbers that came with them."""
    stored = goal.formulas._replace(each=tuple(Formula(*f) for f in goal.formulas.as_data()))
    rows = []
    for outcome, design in zip(outcomes, x, strict=True):
        values, _, inputs = stored.evaluate(outcome.measured or {}, design)
        rows.append(with_formulas(outcome.measured or {}, values, inputs))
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
        k: output.arranged(v)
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
