"""42% is read as 42. So it must never be compared with a share such as 0.91."""

import numpy as np

from saea_torch.formulation.outputs.outcome import UNITS, Outcome
from saea_torch.formulation.outputs.output import Output
from saea_torch.results.ledger import Ledger
from saea_torch.storage.sheets.cells import is_in_percent
from saea_torch.storage.sheets.results import Row


def noted(outcome: Outcome, row: Row) -> Outcome:
    """With the outputs that the row gives in percent."""
    return outcome.noting(UNITS, {name: "%" for name in row.values if _is_in_percent(row, name)})


def refuse_a_mixture(rows: list[Row], ledger: Ledger) -> None:
    """Among this sheet's results, those that it does not correct, and the limits."""
    corrected = {row.id for row in rows if row.is_begun}
    outcomes = (entry.outcome for k, entry in enumerate(ledger.entries) if k not in corrected)
    told = [
        outcome for outcome in outcomes if outcome and outcome.measured and not outcome.standing
    ]
    for output in (output for output in ledger.goal.simulated if output.unit != "%"):
        name, own = output.name, [row for row in rows if row.values.get(output.name) is not None]
        sizes: dict[bool, list[float]] = {True: [], False: _ends(output)}  # by whether in percent
        for row in own:
            sizes[_is_in_percent(row, name)].append(_size(row.values[name]))
        for outcome in told:
            is_percent = outcome.notes.get(UNITS, {}).get(name) == "%"
            sizes[is_percent].append(_size((outcome.measured or {}).get(name, 0)))
        shares = [size for size in sizes[False] if size > 0]
        if own and shares and max(sizes[True], default=0) > 1 >= np.median(shares):
            raise own[0].fault(
                name,
                f"it has percentages such as {max(sizes[True]):g}%, but the results or the limits "
                f"also have shares such as {min(shares):g}. Write them all in one way. If all are "
                'in percent, give the output unit = "%".',
            )


def _is_in_percent(row: Row, name: str) -> bool:
    sheet, cells = row.sheet, row.sheet.row(row.number)
    header = str(sheet.header[sheet.columns[name]]) if name in sheet.columns else ""
    return is_in_percent(sheet.cell(cells, name)) or header.endswith(("(%)", "[%]"))


def _ends(output: Output) -> list[float]:
    return [_size(end) for end in (output.min, output.max, output.equals) if end is not None]


def _size(values: object) -> float:
    return float(np.nan_to_num(np.abs(values), posinf=0).max(initial=0))  # type: ignore[call-overload]
