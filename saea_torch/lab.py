"""Ask and tell through a sheet, for experiments that people run by hand."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from saea_torch.driver.matching import finished_points, finished_rows, matched_rows
from saea_torch.driver.run import Run
from saea_torch.runtime.records import WITHDRAWN, Outcome, Standing, outcomes_of
from saea_torch.sheets.files import Sheet, write_sheet
from saea_torch.sheets.results import MODELS, Layout, Row, require_columns, require_values
from saea_torch.statement.points import read_points, storage_slack, warn_of_strays
from saea_torch.statement.variables import Choice

_ANOTHER = 0.25  # of a range: a row that is further from its design in most variables is not it


class News(NamedTuple):
    """A row of a sheet that the run does not hold yet."""

    row: int | None  # of the ledger, if it has one
    x: np.ndarray
    outcome: Outcome


class Reading(NamedTuple):
    news: list[News]
    waiting: list[Row]  # blank, or filled in part


def ask(run: Run, count: int | None, path: Path) -> str:
    """Write new designs, after those of the sheet that still wait. With 0, all that wait."""
    runs, layout = run.models, _layout(run)
    out = [(owner, row) for owner in runs for row in owner.ledger.out()]
    kept = out if count == 0 else []
    if path.exists() and path.stat().st_size:
        readings = _readings(run, path)
        waiting = [(owner, row) for owner, reading in readings for row in reading.waiting]
        is_begun = any(set(row.values.values()) != {None} for _, row in waiting)
        if is_begun or any(reading.news for _, reading in readings):
            raise ValueError(
                f"{path} has results that are not told yet, or rows that are filled in part. "
                "Tell it first, or choose another file."
            )
        kept = kept or [
            (owner, row.id) for owner, row in waiting if row.id in owner.ledger.unfinished
        ]
    else:
        write_sheet(path, [])  # a bad path must not cost any design
    for owner, row in out:
        owner.pending[row] = None
    if count is None:
        owner, taken = run.take_next()
    new = [(owner, row) for row in taken] if count is None else run.take_exactly(count)
    blanks, keys = [None] * len(layout.outputs), len(layout.keys)
    rows = (
        [*(row, MODELS[owner is not run])[:keys], *_cells(owner, row, path), *blanks]
        for owner, row in (*kept, *new)
    )
    write_sheet(path, [[*layout.keys, *layout.space.names, *layout.outputs], *rows])
    spent = " The budget is handed out: raise max_evals to go on." * (not run.unclaimed)
    return f"{path} has {len(new)} new designs, and {len(kept)} that still wait.{spent}"


def tell(run: Run, path: Path) -> str:
    """All of the sheet's news, or after a fault none of it."""
    readings, space, counts = _readings(run, path), run.ledger.space, np.zeros(3, int)
    points = [news.x for _, reading in readings for news in reading.news]
    warn_of_strays(np.reshape(points, (-1, len(space.names))), space, str(path))
    for owner, (news, waiting) in readings:
        changed = [n for n in news if n.row is not None and n.row not in owner.ledger.unfinished]
        fresh = [n for n in news if n.row is None or n.row in owner.ledger.unfinished]
        if changed:
            owner.amend([owner.row_for(n.x, n.row) for n in changed], [n.outcome for n in changed])
        owner.finish([owner.row_for(n.x, n.row) for n in fresh], [n.outcome for n in fresh])
        counts += len(fresh), len(changed), len(waiting)
    return "Told {} new results and {} corrections; {} rows wait.".format(*counts)


def _layout(run: Run) -> Layout:
    return Layout(*run.statement[:2], bool(run.coarse))


def _cells(run: Run, row: int, path: Path) -> list[object]:
    space = run.ledger.space
    params = space.params(run.ledger.entries[row].x)
    for name, variable in zip(space.names, space.variables, strict=True):
        is_quoted = isinstance(variable, Choice) and name in params and path.suffix != ".xlsx"
        if is_quoted and variable._lookup.needs_quoting(params[name]):  # type: ignore[union-attr]
            params[name] = f"'{params[name]}"
    return [params.get(name) for name in space.names]


def _readings(run: Run, path: Path) -> list[tuple[Run, Reading]]:
    """For each model."""
    sheet, rows = (layout := _layout(run)).read(path)
    require_columns(sheet, [name for name, is_needed in layout.outputs.items() if is_needed])
    require_columns(sheet, [layout.id] if layout.id in sheet.columns else layout.space.names)
    return [
        (owner, _read(owner, layout, sheet, [r for r in rows if r.is_coarse == (owner is not run)]))
        for owner in run.models
    ]


def _read(run: Run, layout: Layout, sheet: Sheet, rows: list[Row]) -> Reading:
    ledger = run.ledger
    finished, reading, seen = finished_points(ledger), Reading([], []), dict[object, Row]()
    for row in rows:
        if not (layout.is_complete(row) or row.is_withdrawn):
            reading.waiting.append(row)
            continue
        if row.is_withdrawn:
            outcome = Outcome.failure(ledger.goal.outputs, WITHDRAWN)._replace(
                standing=Standing.WITHDRAWN
            )
        else:
            (outcome,) = outcomes_of(layout.result(row), 1, layout.goal, "A row")
        x, own = _design(run, sheet, row, layout), row.id
        if own is None:  # it is known by its design
            same = [r for r in finished_rows(x, ledger, finished) if _holds(run, r, outcome)]
            own = same[0] if same else matched_rows(x[None], ledger, ledger.out(), False)[0]
            if own is None and finished_rows(x, ledger, finished) and not ledger.goal.noisy:
                raise sheet.fault(
                    row.number,
                    layout.id,
                    "this design has another result. To correct that, give its id.",
                )
        if (first := seen.setdefault(x.tobytes() if own is None else own, row)) is not row:
            if repr(first.values) == repr(row.values) and np.array_equal(first.x, row.x, True):
                continue
            if own is not None:
                raise sheet.fault(
                    row.number, layout.id, f"row {first.number} is of the same design."
                )
        if own is None or not (_holds(run, own, outcome) and (x == ledger.entries[own].x).all()):
            reading.news.append(News(own, x, outcome))
    return reading


def _design(run: Run, sheet: Sheet, row: Row, layout: Layout) -> np.ndarray:
    """What was used: as the sheet has it, and as it was asked for where that is the same."""
    ledger, space = run.ledger, layout.space
    if row.id is None:
        require_values(sheet, row, space)
        return read_points(row.x, space, "A row")[0]
    if row.id >= len(ledger) or not (
        ledger.entries[row.id].handed_out or ledger.entries[row.id].outcome
    ):
        raise sheet.fault(row.number, layout.id, f"this run has not handed out a design {row.id}.")
    own = ledger.entries[row.id].x
    is_same = np.isnan(row.x) | (np.abs(row.x - own) <= storage_slack(own) * ~space.discrete)
    if is_same.all():
        return own
    x = read_points(np.where(is_same, own, row.x), space, "A row")[0]
    is_far = np.where(
        space.categorical, x != own, np.abs(x - own) > _ANOTHER * (space.high - space.low)
    )
    other = ledger.find(x)
    if is_far.sum() > max(1, space.dim / 2) or (other in ledger.out() and other != row.id):
        raise sheet.fault(
            row.number,
            layout.id,
            f"this is not design {row.id} of this run. If it is your own, clear the id.",
        )
    return x


def _holds(run: Run, row: int, outcome: Outcome) -> bool:
    if (old := run.ledger.entries[row].outcome) is None:
        return False
    ours, theirs = old.measured or {}, outcome.measured or {}
    return (old.standing == Standing.WITHDRAWN) == (outcome.standing == Standing.WITHDRAWN) and all(
        np.allclose(ours.get(name, np.nan), values, 1e-12, 0, equal_nan=True)
        for name, values in theirs.items()
    )
