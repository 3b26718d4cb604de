"""The designs of a run with cases or scatter, and which of them is the answer.

Only a design that has been simulated in every case, as it is drawn, can be the answer. Shapes: n
simulations, W coordinates of each (see `Variation`), k cases.
"""

from typing import NamedTuple

import numpy as np

from saea_torch.formulation.variation import Variation
from saea_torch.results.ledger import Ledger
from saea_torch.storage.records import SAMPLE

STEP = "robust step"  # the source of a design that is meant to meet every limit, and the yield
_LATEST_STEPS, _NEAREST = 8, 10  # designs, whose yields are compared
_FOCUS = 15  # the latest simulations, whose middle is where the run has ended


class Designs(NamedTuple):
    table: np.ndarray  # (designs, k): the row of each in each case, or -1
    of_rows: np.ndarray  # (n,): each row's design, or -1

    @classmethod
    def of(cls, variation: Variation, x: np.ndarray, is_nominal: np.ndarray) -> "Designs":
        """Of the points (n, W). A later row takes the place of an earlier one at its point."""
        cases, owners = variation.case_of(x), np.full(len(x), -1)
        rows = np.flatnonzero(is_nominal & (cases >= 0))
        points = np.ascontiguousarray(variation.design_of(x[rows]))
        keys = points.view(f"V{8 * points.shape[1]}")[:, 0]
        distinct, owners[rows] = np.unique(keys, return_inverse=True)
        table = np.full((len(distinct), len(variation.case_names)), -1)
        np.maximum.at(table, (owners[rows], cases[rows]), rows)
        return cls(table, owners)

    def rows_of(self, row: int) -> np.ndarray:
        """(k,): those of the same design."""
        design = self.of_rows[row]
        return self.table[design] if design >= 0 else np.full(self.table.shape[1], -1)

    def complete(self, has_values: np.ndarray) -> np.ndarray:
        """(designs, k): the rows of those that have values in every case, the latest last."""
        table = self.table[((self.table >= 0) & has_values[self.table]).all(1)]
        return table[table.max(1, initial=0).argsort()]


def ranked(table: np.ndarray, y: np.ndarray, objectives: int = 1) -> np.ndarray:
    """The designs (·, k), best first: by their worst violation, and then their worst objective.

    In y (n, ·), lower is better, and the constraints follow the entries of the objective.
    """
    if not len(table):
        return table
    worst = y[table].max(1).clip(-1e300, 1e300)
    sizes = np.median(abs(worst[:, objectives:]), 0)
    violations = (worst[:, objectives:] / np.where(sizes > 0, sizes, 1)).max(1, initial=0)
    return table[np.lexsort([worst[:, :objectives].max(1), violations])]


def _designs_in(ledger: Ledger, variation: Variation) -> Designs:
    """Of the finished rows. It is asked after each evaluation, so it reads no sample."""
    is_drawn = [entry.outcome is not None and entry.source != SAMPLE for entry in ledger.entries]
    rows = np.flatnonzero(ledger.allowed & np.array(is_drawn, bool))
    table, owners = Designs.of(variation, ledger.x(rows), np.ones(len(rows), bool))
    of_rows = np.full(len(ledger), -1)
    of_rows[rows] = owners
    return Designs(np.append(rows, -1)[table], of_rows)


def contenders(ledger: Ledger, variation: Variation) -> np.ndarray:
    """(designs, k): the rows of those that may be the answer. The first is, as far as is known.

    With a least yield they are the latest steps and the designs around them, and only their yields
    can tell. Otherwise there is at most one.
    """
    y = ledger.y * ledger.goal.signs
    table = _designs_in(ledger, variation).complete(~np.isnan(y).any(1))
    feasible = table[(y[table, 1:] <= 0).all((1, 2))]
    if variation.min_yield is None or not len(feasible):
        return ranked(table, y)[:1]
    is_a_step = np.array([entry.source == STEP for entry in ledger.entries])
    steps = np.flatnonzero(is_a_step[feasible].any(1))[::-1][:_LATEST_STEPS]
    unit = ledger.unit[:, : variation.free[: variation.first_setting].sum()]
    gaps = np.linalg.norm(unit[feasible[:, 0]] - np.median(unit[-_FOCUS:], 0), axis=1)
    return feasible[list(dict.fromkeys([*steps, *gaps.argsort(kind="stable")[:_NEAREST]]))]


def rows_to_keep(ledger: Ledger, variation: Variation) -> list[int]:
    """Those of the contenders, and of the latest designs, which may yet join them."""
    table = _designs_in(ledger, variation).table
    rows = np.append(contenders(ledger, variation), table[table.max(1).argsort()[-_LATEST_STEPS:]])
    return rows[rows >= 0].tolist()
