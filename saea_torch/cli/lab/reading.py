"""What a sheet has to say to a run. One of another run, or an old copy, is refused."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from saea_torch.cli.lab import percent
from saea_torch.engine.intake.reports import Change, Report, Verdict, describe
from saea_torch.engine.run import Run
from saea_torch.formulation.outputs.outcome import ORIGIN
from saea_torch.formulation.variables.points import read_points, storage_slack
from saea_torch.results.ledger import Ledger
from saea_torch.storage.records import TOLD
from saea_torch.storage.sheets.files import Sheet, folded
from saea_torch.storage.sheets.results import Row, SheetLayout, require_columns, require_values

_ANOTHER = 0.25  # of a range: a row that is further from its design in most variables is not it
_MOVED = 0.03  # of a range: more than rounding to what can be set
_TYPED_DIGITS = 9  # nobody types more
_MOST_COMPARED = 1000  # rows; a longer sheet is not typed by hand
_ANYWAY = "If it is right, add --anyway."


class SheetNews(NamedTuple):
    sheets: list[Sheet]
    changes: list[Change]
    waiting: list[Row]  # blank, or filled in part
    has_own_work: bool  # whether it holds anything that the run does not


def layout_of(run: Run) -> SheetLayout:
    told = (entry.outcome.measured or {} for entry in run.ledger.entries if entry.outcome)
    sizes = {name: v.size for measured in told for name, v in measured.items() if v.ndim}
    return SheetLayout(run.formulation.space, run.formulation.goal, run.coarse is not None, sizes)


def read(run: Run, path: Path, anyway: bool = False) -> SheetNews:
    """With `anyway`, rows count that look like another run's, or like older ones."""
    layout = layout_of(run).as_in(path)
    sheets, rows = layout.read(path)
    for sheet in sheets:
        require_columns(sheet, [layout.id] if layout.id in sheet.columns else layout.space.names)
    for row in rows:
        if row.is_coarse and run.coarse is None:
            raise row.fault(layout.model, "this run has no coarse model.")
    ledgers = [run.ledgers[row.is_coarse] for row in rows]
    designs = [_design(ledger, row, layout) for ledger, row in zip(ledgers, rows, strict=True)]
    if not anyway:
        _refuse_another_run(sheets, rows, ledgers, designs, layout)
        percent.refuse_a_mixture(rows, run.ledger)
    told: dict[object, tuple[Row, Report]] = {}
    waiting, is_edited = [], False
    for k, (row, ledger, x) in enumerate(zip(rows, ledgers, designs, strict=True)):
        before = None if row.id is None else ledger.entries[row.id].outcome
        corrects = row.is_begun and before is not None and before.measured is not None
        if not (corrects or row.is_withdrawn or layout.is_complete(row)):
            require_columns(row.sheet, layout.needed if row.is_begun else [])
            is_edited |= row.id is None or not np.array_equal(x, ledger.entries[row.id].x)
            waiting.append(row)
            continue
        require_values(row, x, layout.space)
        outcome = percent.noted(layout.outcome(row, before), row)
        point = read_points(x, layout.space, "A row")[0]
        report = Report(point, outcome, row.id, is_coarse=row.is_coarse)
        key: object = row.is_coarse, row.id  # rows with one key count once
        if row.id is None:  # with noise, it is a replicate
            key = k if layout.goal.noisy else (row.is_coarse, x.tobytes(), repr(row.values))
        first, same = told.setdefault(key, (row, report))
        if repr(first.values) != repr(row.values) or not np.array_equal(same.x, report.x):
            raise row.fault(layout.id, f"{first.place} is of the same design, and differs.")
    if not rows or not any(sheet.columns.keys() & layout.outputs.keys() for sheet in sheets):
        require_columns(sheets[0], layout.needed)
    reserved = [(row.is_coarse, row.id) for row in waiting if row.id is not None]
    changes = _classify(run, list(told.values()), reserved, anyway)
    done = {(row.is_coarse, row.id) for row, _ in told.values() if row.id is not None}
    waiting = [row for row in waiting if row.is_begun or (row.is_coarse, row.id) not in done]
    has_notes = any(
        sheet.has_notes or (layout.model in sheet.columns) == (run.coarse is None)
        for sheet in sheets
    )
    return SheetNews(sheets, changes, waiting, has_notes or is_edited)


def _classify(
    run: Run, told: list[tuple[Row, Report]], reserved: list[tuple[bool, int]], anyway: bool
) -> list[Change]:
    reports, layout = [report for _, report in told], layout_of(run)
    if anyway and layout.goal.noisy and not _has_news(run, reports):
        # Without their origin, no row passes for one that this sheet told before.
        reports = [r._replace(outcome=r.outcome._replace(notes={})) for r in reports]
    changes = run.classify(reports, reserved)
    if not anyway:
        _refuse_edits_without_an_id(run, [row for row, _ in told], changes, layout)
    for (row, _), change in zip(told, changes, strict=True):
        if change.verdict is Verdict.REPEAT and not layout.goal.noisy:
            raise row.fault(
                layout.id,
                f"this design has another result. To correct that, give its id, {change.twin}.",
            )
        if change.verdict is Verdict.UNDOING and not anyway:
            undone = describe(run.ledgers[row.is_coarse], change)
            raise row.fault(
                layout.id,
                f"this would undo a correction ({undone}), as an old copy does. {_ANYWAY}",
            )
    if layout.goal.noisy and not anyway:
        changes = _without_copies(run.ledger, changes)
    return [
        _with_origin(change, row.sheet.path.name)
        for change, (row, _) in zip(changes, told, strict=True)
    ]


def _with_origin(change: Change, name: str) -> Change:
    report = change.report
    return change._replace(report=report._replace(outcome=report.outcome.noting(ORIGIN, name)))


def _has_news(run: Run, reports: list[Report]) -> bool:
    return any(change.verdict is not Verdict.ECHO for change in run.classify(reports))


def _refuse_edits_without_an_id(
    run: Run, rows: list[Row], changes: list[Change], layout: SheetLayout
) -> None:
    """A row that this sheet told is gone, and a new one differs from it in just one cell."""
    if len(rows) >= _MOST_COMPARED:
        return
    still_there = {(c.report.is_coarse, c.twin) for c in changes if c.verdict is Verdict.ECHO}
    with_ids = {change.report.row for change in changes}
    told = [list(_told_rows(ledger)) for ledger in run.ledgers]
    for row, (verdict, report, _) in zip(rows, changes, strict=True):
        if report.row is not None or verdict is Verdict.ECHO:
            continue
        cells = np.append(report.x, report.outcome.y)
        for own, origin, old_cells in told[row.is_coarse]:
            is_gone = (row.is_coarse, own) not in still_there and own not in with_ids
            if is_gone and origin == row.sheet.path.name and (old_cells != cells).sum() == 1:
                raise row.fault(
                    layout.id,
                    f"this looks like a correction of a row that was told before. If it is, "
                    f"give it the id {own}. If it is a new result, add --anyway.",
                )


def _told_rows(ledger: Ledger) -> Iterator[tuple[int, str, np.ndarray]]:
    """Of each sound result that was never asked for: its id, its sheet's name, and its numbers."""
    for row, entry in enumerate(ledger.entries):
        if entry.source == TOLD and (outcome := entry.outcome) and not outcome.standing:
            yield row, outcome.notes.get(ORIGIN, ""), np.append(entry.x, outcome.y)


def _without_copies(ledger: Ledger, changes: list[Change]) -> list[Change]:
    """Replicates all count, unless they are the whole of a sheet that was told by another name."""
    sheets: dict[str, Counter[bytes]] = defaultdict(Counter)
    for _, origin, cells in _told_rows(ledger):
        sheets[origin][cells.tobytes()] += 1
    keys = [np.append(change.report.x, change.report.outcome.y).tobytes() for change in changes]
    repeats = Counter(
        key for key, c in zip(keys, changes, strict=True) if c.verdict is Verdict.REPEAT
    )
    name = changes[0].report.outcome.notes.get(ORIGIN) if changes else None
    copied = Counter[bytes]()
    for origin, rows in sheets.items():
        if origin != name and rows.total() > 1 and rows <= repeats - copied:
            copied += rows
    kept = []
    for key, change in zip(keys, changes, strict=True):
        if change.verdict is Verdict.REPEAT and copied[key] > 0:
            copied[key] -= 1
            change = change._replace(verdict=Verdict.ECHO)
        kept.append(change)
    return kept


def _design(ledger: Ledger, row: Row, layout: SheetLayout) -> np.ndarray:
    """As the sheet has it, and as it was asked for where that is the same or the cell is blank."""
    if row.id is None:
        return row.x
    entry = ledger.entries[row.id] if row.id < len(ledger) else None
    if entry is None or not (entry.handed_out or entry.outcome):
        raise row.fault(layout.id, f"this run has not handed out a design {row.id}.")
    space, asked = layout.space, entry.x
    is_same = np.isnan(row.x) | (np.abs(row.x - asked) <= storage_slack(asked) * ~space.discrete)
    if is_same.all():
        return asked
    return space.canonical(np.where(is_same & ~space.absent(asked), asked, row.x))


def _refuse_another_run(
    sheets: list[Sheet],
    rows: list[Row],
    ledgers: list[Ledger],
    designs: list[np.ndarray],
    layout: SheetLayout,
) -> None:
    """People change a few settings, and to round values."""
    space, moved, cells = layout.space, [], 0
    for sheet in sheets:
        _refuse_other_variables(sheet, layout)
    for row, ledger, x in zip(rows, ledgers, designs, strict=True):
        if row.id is None:
            continue
        own, widths = ledger.entries[row.id].x, np.where(space.free, space.high - space.low, 1)
        cells += (space.free & ~np.isnan(row.x)).sum()
        if np.array_equal(x, own):
            continue
        gaps = np.where(space.categorical, x != own, np.abs(x - own) / widths) * ~space.absent(own)
        is_long = [value != float(f"{value:.{_TYPED_DIGITS}g}") for value in x]
        other = None if np.isnan(x).any() else ledger.find(x)
        is_far = (gaps > _ANOTHER).sum() > max(1, space.dim / 2)
        is_not_typed = ((gaps > _MOVED) & is_long).sum() > space.dim / 2
        if is_far or is_not_typed or (other in ledger.out() and other != row.id):
            raise row.fault(
                layout.id,
                f"this is not design {row.id} of this run. If it is your own, clear the id. "
                + _ANYWAY,
            )
        moved += [row] * (gaps > _MOVED).sum()
    if len({row.number for row in moved}) > 1 and len(moved) > cells / 2:
        raise moved[0].fault(
            layout.id, f"most settings of this sheet differ from this run's designs. {_ANYWAY}"
        )


def _refuse_other_variables(sheet: Sheet, layout: SheetLayout) -> None:
    """`ask` writes the variables between the id and the outputs."""
    outputs = [sheet.columns[name] for name in layout.outputs if name in sheet.columns]
    if layout.id not in sheet.columns or sheet.columns.keys() >= set(layout.space.names):
        return
    for k in range(sheet.columns[layout.id], min(outputs, default=0)):
        cells = [folded(row[k]) if k < len(row) else "" for _, row in sheet.rows]
        is_numeric = all(cell.lstrip("-")[:1].isdigit() for cell in cells)
        if k not in sheet.columns.values() and is_numeric and cells:
            raise ValueError(
                f"{sheet.path} has a column {sheet.header[k]} in place of our variables, "
                f"as a sheet of another problem does. {_ANYWAY}"
            )
