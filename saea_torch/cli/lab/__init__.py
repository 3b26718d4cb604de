"""Ask and tell through a sheet, for experiments that people run by hand."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from saea_torch.cli.lab.reading import SheetNews, layout_of, read
from saea_torch.engine.intake.reports import Verdict, describe
from saea_torch.engine.run import Place, Run
from saea_torch.formulation.variables.kinds import Choice
from saea_torch.formulation.variables.points import warn_if_out_of_range
from saea_torch.storage.sheets import workbooks
from saea_torch.storage.sheets.results import MODELS
from saea_torch.storage.sheets.writing import label_cell, new_sheet, with_more_rows
from saea_torch.storage.text import saving


def ask(run: Run, count: int | None, path: Path) -> str:
    """Write new designs, after those of the sheet that still wait. With 0, all that wait.

    A sheet that holds only what the run has too is written afresh. Any other is added to.
    """
    old = saving.read_existing(path)
    layout = layout_of(run).as_in(path) if old else layout_of(run)
    reading = read(run, path) if old else SheetNews([], [], [], False)
    if any(change.verdict is not Verdict.ECHO for change in reading.changes):
        raise ValueError(
            f"{path} has results that are not told yet. Tell it first, or choose another file."
        )
    out = run.out()
    listed = {(run.ledgers[row.is_coarse], row.id) for row in reading.waiting}
    kept = [place for place in out if count == 0 or place in listed]
    is_theirs = reading.has_own_work or any(row.is_begun for row in reading.waiting)
    is_theirs = is_theirs or (workbooks.is_one(old) and not _is_a_plain_book(old, path))
    columns = [*layout.keys, *layout.space.names, *layout.outputs]
    if is_theirs:
        needed = [*layout.keys, *layout.space.names, *layout.needed]
        if missing := [name for name in needed if name not in reading.sheets[0].columns]:
            raise ValueError(
                f"{path} has notes of yours, but no column {missing[0]} to add designs in. Choose "
                "another file with --sheet."
            )

    def with_designs(places: list[Place]) -> bytes:
        rows = [_cells(run, place, path) for place in places if not (is_theirs and place in listed)]
        if not is_theirs:
            return new_sheet(path, [columns, *([row.get(c) for c in columns] for row in rows)])
        sheet = reading.sheets[0]
        return with_more_rows(old, sheet, rows, layout.cells(sheet).decimal) if rows else old

    for ledger, row in out:
        if row in ledger.unfinished:
            ledger.pending[row] = None
    new = run.take_places(count)
    try:
        saving.save(path, with_designs([*kept, *new]), old)
    except BaseException:  # nobody has seen them
        for ledger, row in new:
            ledger.take_back([row])
        run.save()
        raise
    text = f"{path} has {len(new)} new designs, and {len(kept)} that still wait."
    if elsewhere := len(out) - len(kept):
        text += f" Another {elsewhere} are out; -n 0 lists them."
    if not run.unclaimed:
        text += " The budget is handed out: raise max_evals to go on."
    return text


def tell(run: Run, path: Path, anyway: bool = False) -> str:
    """All of the sheet's news, or after a fault none of it."""
    reading, space = read(run, path, anyway), run.ledger.space
    news = [change for change in reading.changes if change.verdict is not Verdict.ECHO]
    points = np.reshape([change.report.x for change in news], (-1, len(space.names)))
    warn_if_out_of_range(points, space, str(path))
    corrections = [
        describe(run.ledgers[bool(change.report.is_coarse)], change)
        for change in news
        if change.is_a_correction
    ]
    run.record(news)
    echoes = Counter(c.report.row is None for c in reading.changes if c.verdict is Verdict.ECHO)
    summary = (
        f"Told {len(news) - len(corrections)} new results and {len(corrections)} corrections; "
        f"{len(reading.waiting)} rows wait."
    )
    if begun := [row.place for row in reading.waiting if row.is_begun]:
        summary += f" Filled in part, and so kept only in the sheet: {'; '.join(begun)}."
    if run.ledger.goal.noisy and echoes[True]:
        summary += (
            f" {echoes[True]} rows were told before; if they are new replicates, add --anyway."
        )
    return "\n  ".join([summary, *corrections])


def _is_a_plain_book(data: bytes, path: Path) -> bool:
    return path.suffix.lower() == ".xlsx" and workbooks.is_plain(data)


def _cells(run: Run, place: Place, path: Path) -> dict[str, Any]:
    (ledger, row), layout = place, layout_of(run)
    params = layout.space.entries(ledger.entries[row].x)
    is_text = path.suffix.lower() not in (".xlsx", ".xlsm")
    for name, variable in zip(layout.space.names, layout.space.variables, strict=True):
        if is_text and name in params and isinstance(variable, Choice):
            params[name] = label_cell(variable, params[name])
    return dict(zip(layout.keys, (row, MODELS[ledger.is_coarse]), strict=False)) | params
