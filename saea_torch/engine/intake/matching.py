"""Which of the points that were asked for a told point stands for, after it was rounded."""

import itertools
import warnings
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from saea_torch import _notices
from saea_torch._arrays import brief
from saea_torch.formulation.variables.points import storage_slack
from saea_torch.formulation.variables.space import Space
from saea_torch.results.ledger import Ledger
from saea_torch.storage.records import TOLD

_GRIDS = np.outer(10.0 ** np.arange(-12, 13), [1, 2, 2.5, 5]).ravel()  # that people round to
_COARSEST = 0.26  # share of a range; on a coarser grid a value could stand for anything
_SUSPICIOUS = 0.1  # share of each range: a stranger this near an open point may stand for it
_AT_ONCE = 200  # told points, each of which is compared with every open one
_RECENT_MOVES = 20  # that show how the user rounds
_REMEDY = "Say which point it stands for with tell(x, y, instead_of=asked)."


def matched_rows(
    x: np.ndarray, ledger: Ledger, handed_out: list[int], warn: bool = True
) -> list[int | None]:
    """For each told point (n, D), its unfinished row, or None if it was never asked for."""
    left: dict[Any, None] = dict.fromkeys([*ledger.unfinished, *handed_out])
    matches: list[int | None] = []
    for point in x:
        row = ledger.find(point)
        is_exact = row is not None and row in left and (ledger.entries[row].x == point).all()
        matches.append(row if is_exact else None)
        left.pop(matches[-1], None)
    rest = [i for i, row in enumerate(matches) if row is None]
    for start in range(0, len(rest), _AT_ONCE):
        if not left:
            break
        some = rest[start : start + _AT_ONCE]
        found = _after_rounding(x[some], list(left), ledger, handed_out, warn)
        for i, row in zip(some, found, strict=True):
            matches[i] = row
            left.pop(row, None)
    return matches


def finished_rows(point: np.ndarray, ledger: Ledger) -> list[int]:
    """The rows with a result at this point (D,), as storage may have left it."""
    points, slack = ledger.points, storage_slack(point) * ~ledger.space.discrete
    near = np.flatnonzero(np.abs(points[:, 0] - point[0]) <= slack[0])
    near = near[(np.abs(points[near] - point) <= slack).all(1)]
    rows = [row for row in near.tolist() if ledger.entries[row].outcome is not None]
    return [row for row in rows if (points[row] == point).all()] or rows


def _after_rounding(
    x: np.ndarray, rows: list[int], ledger: Ledger, handed_out: list[int], warn: bool
) -> list[int | None]:
    space = ledger.space
    asked, matches = ledger.x(rows), dict.fromkeys(range(len(x)))
    widths = np.where(space.free, space.high - space.low, 1)
    costs, fits, near = np.zeros((3, len(x), len(rows)))
    for i, point in enumerate(x):
        misses, fine = np.abs(asked - point), storage_slack(point) * ~space.discrete
        same_kind = ((misses == 0) | ~space.categorical).all(1)
        stored = (misses <= fine).all(1)
        typed = (misses <= fine + _grid(point, widths, space) / 2).all(1)
        # A point that was never handed out can be told only by chance, or from an earlier sitting.
        fits[i] = stored | (typed & (np.isin(rows, handed_out) | (not handed_out)))
        costs[i] = ~stored + (misses / widths).mean(1)
        near[i] = same_kind & np.isin(rows, handed_out) & (misses <= _SUSPICIOUS * widths).all(1)
    for i, k in zip(*linear_sum_assignment(np.where(fits, costs, 1e6)), strict=True):
        if fits[i, k]:
            matches[i] = rows[k]
    left = ~np.isin(rows, [row for row in matches.values() if row is not None])
    if not warn:
        return list(matches.values())
    for i, row in matches.items():
        point = brief(x[i].tolist())
        if row is None and near[i, left].any():
            _warn(f"{point} was not asked for, but is near a point that stays pending.")
        elif row is not None and costs[i, rows.index(row)] >= 1:
            if fits[i, left & np.isin(rows, handed_out)].any():
                _warn(f"{point} could stand for several pending points; the nearest is taken.")
            elif _is_known(x[i], ledger) and not ledger.goal.noisy:
                _warn(
                    f"After rounding, {point} repeats an earlier point. State the steps that you "
                    "can set, as in Real(low, high, step=0.01), and none is asked for twice."
                )
    return list(matches.values())


def decimals_in_use(ledger: Ledger) -> np.ndarray | None:
    """The decimals (D,) to which the user has lately rounded every point, if they have."""
    latest = reversed(ledger.entries[-4 * _RECENT_MOVES :])
    finished = (entry for entry in latest if entry.outcome and entry.source != TOLD)
    if (last := next(finished, None)) is None or last.asked is None:
        return None
    recent = [last, *itertools.islice(finished, _RECENT_MOVES - 1)]
    moved = [entry for entry in recent if entry.asked is not None]
    used, asked = (np.array([getattr(e, name) for e in moved]) for name in ("x", "asked"))
    places = np.arange(8, -4, -1)[:, None, None]
    explains = np.isclose(rounded(asked, places), used, rtol=1e-13, atol=0).all(1)  # (places, D)
    return places[explains.argmax(0), 0, 0] if explains.any(0).all() else None


def rounded(x: np.ndarray, decimals: np.ndarray) -> np.ndarray:
    return np.rint(x * 10.0**decimals) / 10.0**decimals


def _grid(point: np.ndarray, widths: np.ndarray, space: Space) -> np.ndarray:
    """The coarsest grid that each continuous value (D,) lies on, or 0."""
    with np.errstate(over="ignore", invalid="ignore"):
        multiples = point / _GRIDS[:, None]
        on_grid = np.abs(multiples - np.rint(multiples)) <= 2e-7 * np.abs(multiples)
    usable = on_grid & (np.abs(multiples) < 1e5) & (_GRIDS[:, None] <= _COARSEST * widths)
    return (usable * _GRIDS[:, None]).max(0) * ~space.discrete


def _is_known(point: np.ndarray, ledger: Ledger) -> bool:
    row = ledger.find(point)
    return row is not None and row not in ledger.unfinished


def _warn(text: str) -> None:
    warnings.warn(f"{text} {_REMEDY}", stacklevel=_notices.user_stacklevel())
