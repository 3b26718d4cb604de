"""The one way in which results enter a run from outside: `tell`, `amend`, sheets, x0 and hosts.

Each way in makes `Report`s. `classify` says what each is, and changes nothing, so a caller can
refuse them all. `commit` then writes each `Change` into the ledger.
"""

from collections.abc import Collection, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from saea_torch.engine.intake.matching import finished_rows, matched_rows
from saea_torch.formulation.outputs.by_name import NOTHING
from saea_torch.formulation.outputs.outcome import ORIGIN, TEXTS, Outcome, Standing
from saea_torch.formulation.outputs.scoring import rescore_outcome, score_measured
from saea_torch.formulation.problem import Formulation
from saea_torch.formulation.variables.points import storage_slack
from saea_torch.results.ledger import Ledger
from saea_torch.storage.records import TOLD, Entry


class Report(NamedTuple):
    """What somebody says that one evaluation gave."""

    x: np.ndarray  # (D,): what was used
    outcome: Outcome  # by name, it has only the outputs that were mentioned
    row: int | None = None  # the point's id, if that is known
    asked: np.ndarray | None = None  # the point that x stands for, if that is known
    is_coarse: bool | None = None  # None if it is not said


class Verdict(Enum):
    NEW = auto()
    ECHO = auto()  # the run has it already
    REPEAT = auto()  # another value at a point that has one
    CORRECTION = auto()
    UNDOING = auto()  # a correction back to what the point had before


class Change(NamedTuple):
    verdict: Verdict
    report: Report  # with its row and its model, and with the outcome as it will be kept
    twin: int | None = None  # the row that an echo or a repeat is of

    @property
    def is_a_correction(self) -> bool:
        return self.verdict in (Verdict.CORRECTION, Verdict.UNDOING)


def classify(
    ledgers: Sequence[Ledger],
    reports: Sequence[Report],
    reserved: Collection[tuple[bool, int]] = (),
) -> list[Change]:
    """In the order of the reports. The ledgers are the fine model's and the coarse one's.

    `reserved` has pending points, by model and id, that no report without an id stands for.
    """
    models = [_model_of(report, ledgers) for report in reports]
    changes: dict[int, Change] = {}
    for model, ledger in enumerate(ledgers):
        own = [k for k, (is_coarse, _) in enumerate(models) if is_coarse == model]
        placed = [reports[k]._replace(is_coarse=bool(model)) for k in own]
        kept_free = [row for is_coarse, row in reserved if is_coarse == model]
        changes |= zip(own, _classify_for(ledger, placed, kept_free), strict=True)
    return [
        Change(Verdict.ECHO, changes[k].report) if is_echo else changes[k]
        for k, (_, is_echo) in enumerate(models)
    ]


def commit(
    ledger: Ledger, formulation: Formulation, change: Change, source: str = TOLD
) -> int | None:
    """Write it into the ledger. Gives its row, unless it is an echo."""
    if change.verdict is Verdict.ECHO:
        return None
    x, outcome = change.report.x, change.report.outcome
    row = row_for(ledger, formulation, x, change.report.row, source)
    if ledger.goal.formulas.each:  # only now is its design certain
        outcome = rescore_outcome(outcome, ledger.goal, x)
    if change.is_a_correction:
        ledger.replace(row, outcome, keep=True)
    else:
        ledger.finish(row, outcome)
    return row


def row_for(
    ledger: Ledger,
    formulation: Formulation,
    used: np.ndarray,
    asked: int | None,
    source: str = TOLD,
) -> int:
    """The row of a told point, given the row that was asked for in its place, if any."""
    if asked is not None and (used == ledger.entries[asked].x).all():
        return asked
    allowed = formulation.allows(used)
    if asked is None:
        return ledger.add(Entry(used, source, allowed=allowed))
    # Storage alone must not push a point over a cheap constraint.
    if allowed or (np.abs(used - ledger.entries[asked].x) > storage_slack(used)).any():
        ledger.move(asked, used, allowed)
    return asked


def distances_to_pending(x: np.ndarray, ledger: Ledger) -> np.ndarray:
    """(n,): how far each point is from the pending one that it may stand for, if there is one."""
    out = ledger.out()
    rows = [matched_rows(point[None], ledger, out, warn=False)[0] for point in x]
    gaps = (
        np.abs(ledger.entries[row].x - point).sum() if row is not None and row in out else np.inf
        for row, point in zip(rows, x, strict=True)
    )
    return np.fromiter(gaps, float, len(x))


def describe(ledger: Ledger, change: Change) -> str:
    """A correction that is not yet entered, as in "id 3: yield 750 -> 75"."""
    x, new, row, *_ = change.report
    assert row is not None
    old = ledger.entries[row].outcome or new
    before, after = (
        dict(zip(ledger.space.names, point, strict=True))
        | (outcome.measured or dict(zip(ledger.goal.names, outcome.y, strict=True)))
        for point, outcome in ((ledger.entries[row].x, old), (x, new))
    )
    parts = [
        f"{name} {_shown(before.get(name, np.nan))} -> {_shown(value)}"
        for name, value in after.items()
        if not _are_close(before.get(name, np.nan), value)
    ]
    text = "withdrawn" if new.standing == Standing.WITHDRAWN else ", ".join(parts) or "restored"
    return f"coarse id {row}: {text}" if change.report.is_coarse else f"id {row}: {text}"


def _classify_for(ledger: Ledger, reports: list[Report], reserved: Collection[int]) -> list[Change]:
    """By its id, else as a row that its sheet told before, and else by its point."""
    changes: dict[int, Change] = {}
    echoed: set[int] = set()
    for k, report in enumerate(reports):
        if report.row is not None:
            changes[k] = _by_id(ledger, report)
        elif (row := _told_before(ledger, report, echoed)) is not None:
            changes[k] = Change(Verdict.ECHO, report, row)
            echoed.add(row)
    rest = {k: report for k, report in enumerate(reports) if k not in changes}
    asked = [report.x if report.asked is None else report.asked for report in rest.values()]
    points = np.reshape(asked, (len(rest), len(ledger.space.names)))
    is_guessing = all(r.asked is None and ORIGIN not in r.outcome.notes for r in rest.values())
    matches = matched_rows(points, ledger, ledger.out(), warn=is_guessing)
    taken = {report.row for report in reports} | set(reserved)
    for (k, report), match in zip(rest.items(), matches, strict=True):
        if match is None or match in taken:
            changes[k] = _unasked(ledger, report)
        else:
            changes[k] = Change(Verdict.NEW, report._replace(row=match))
    return [changes[k] for k in range(len(reports))]


def _told_before(ledger: Ledger, report: Report, echoed: set[int]) -> int | None:
    if not (origin := report.outcome.notes.get(ORIGIN)):
        return None
    for row in finished_rows(report.x, ledger):
        entry = ledger.entries[row]
        if row not in echoed and origin_of(entry) == origin and was_told_by(entry, report.outcome):
            return row
    return None


def _unasked(ledger: Ledger, report: Report) -> Change:
    if not (twins := finished_rows(report.x, ledger)):
        return Change(Verdict.NEW, report)
    same = [row for row in twins if _agree(ledger.entries[row].outcome, report.outcome)]
    if same and not ledger.goal.noisy:
        return Change(Verdict.ECHO, report, same[0])
    return Change(Verdict.REPEAT, report, (same or twins)[0])


def _by_id(ledger: Ledger, report: Report) -> Change:
    assert report.row is not None
    entry, new = ledger.entries[report.row], report.outcome
    if (old := entry.outcome) is None:
        return Change(Verdict.NEW, report)
    if _agree(old, new) and (report.x == entry.x).all():
        return Change(Verdict.ECHO, report, report.row)
    if old.measured and new.measured is not None:  # an output that is left out stays as it was
        kept = {name: value for name, value in old.measured.items() if name != NOTHING}
        whole = score_measured(kept | new.measured, ledger.goal, old.duration, report.x)
        texts = {n: t for n, t in old.notes.get(TEXTS, {}).items() if n not in new.measured}
        notes = {**old.notes, ORIGIN: None, **new.notes, TEXTS: texts | new.notes.get(TEXTS, {})}
        new = whole._replace(notes=notes)
    restores_values = not _agree(old, new) and any(_agree(was, new) for was in entry.earlier)
    restores_point = (report.x != entry.x).any() and np.array_equal(report.x, entry.asked)  # type: ignore[arg-type]
    verdict = Verdict.UNDOING if restores_values or restores_point else Verdict.CORRECTION
    return Change(verdict, report._replace(outcome=new))


def _model_of(report: Report, ledgers: Sequence[Ledger]) -> tuple[bool, bool]:
    """Whether it is the coarse model's, and whether it only echoes a result of that."""
    if report.is_coarse and len(ledgers) == 1:
        raise ValueError("A result is of a coarse model, but this run has no coarse_cost.")
    if report.is_coarse is not None or report.row is not None or len(ledgers) == 1:
        return bool(report.is_coarse), False
    (fine, coarse), x = ledgers, report.x if report.asked is None else report.asked
    to_fine, to_coarse = (distances_to_pending(x[None], ledger)[0] for ledger in ledgers)
    if to_coarse < to_fine:
        return True, False
    twins = finished_rows(report.x, coarse)
    is_same = any(_agree(coarse.entries[row].outcome, report.outcome) for row in twins)
    if twins and to_fine == np.inf and not is_same:
        raise ValueError(
            "A point that is not pending has a result of the coarse model, so it is not clear "
            "which model this one is from. Nothing was recorded: tell it with coarse=True or False."
        )
    is_echo = is_same and (to_fine == np.inf or not _may_agree(fine, coarse, report.outcome))
    return False, is_echo


def _may_agree(fine: Ledger, coarse: Ledger, outcome: Outcome) -> bool:
    """Whether both models could give just this: a failure, or as they did once before."""
    pairs = ((row, coarse.find(fine.entries[row].x)) for row in fine.candidates())
    return bool(outcome.error) or any(
        b is not None and (fine.y[a] == coarse.y[b]).all() for a, b in pairs
    )


def _agree(old: Outcome | None, new: Outcome) -> bool:
    """Whether the new one says nothing that the old one does not."""
    if old is None or (old.standing == Standing.WITHDRAWN) != (new.standing == Standing.WITHDRAWN):
        return False
    if new.measured is None:
        has_residuals = old.residuals is not None and new.residuals is not None
        return _are_close(old.y, new.y) and (
            not has_residuals or _are_close(old.residuals, new.residuals)
        )
    if not new.notes.get(TEXTS, {}).items() <= old.notes.get(TEXTS, {}).items():
        return False
    return all(_are_close((old.measured or {}).get(n, np.nan), v) for n, v in new.measured.items())


def _are_close(a: Any, b: Any) -> bool:
    first, second = np.ravel(a), np.ravel(b)
    if len(first) != len(second):
        return bool(np.isnan(first).all() and np.isnan(second).all())
    return bool(np.allclose(first, second, 1e-12, 0, equal_nan=True))


def was_told_by(entry: Entry, outcome: Outcome) -> bool:
    """Whether this is the last that its sheet said. It may have been amended otherwise since."""
    origin = outcome.notes.get(ORIGIN)
    versions = [*entry.earlier, *filter(None, [entry.outcome])]
    own = [version for version in versions if origin and version.notes.get(ORIGIN) == origin]
    return any(_agree(version, outcome) for version in own[-1:] or versions)


def origin_of(entry: Entry) -> str | None:
    """The name of the sheet that first told it, if one did."""
    first = entry.earlier[0] if entry.earlier else entry.outcome
    return first.notes.get(ORIGIN) if first else None


def _shown(value: Any) -> str:
    return " ".join(f"{v:.10g}" for v in np.ravel(value)[:6].tolist()).replace("nan", "none")
