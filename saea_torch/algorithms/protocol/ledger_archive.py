"""The archive of a run, which follows the run's ledger."""

import bisect
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from saea_torch.algorithms.protocol import turns
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.formulation.problem import Formulation
from saea_torch.results.composite_outputs import CompositeOutputs
from saea_torch.results.ledger import Ledger
from saea_torch.results.noise import is_exact, smoothed_outputs
from saea_torch.storage.records import CHECK, GIVEN


class LedgerArchive(Archive):
    def __init__(
        self,
        ledger: Ledger,
        formulation: Formulation,
        budget: int,
        device: torch.device,
        coarse: "LedgerArchive | None" = None,
        coarse_cost: float = 0.0,
        uses_coarse: bool = False,
    ) -> None:
        """A coarse model that is no longer used still counts against the budget."""
        super().__init__(formulation, budget, device)
        goal, sources = ledger.goal, [entry.source for entry in ledger.entries]
        self.ledger = ledger
        self.given = [
            row
            for row, source in enumerate(sources)
            if source in ("x0", GIVEN, CHECK) and ledger.informative[row]
        ]
        self._free = [row for row, source in enumerate(sources) if source == GIVEN]
        self._paired, self.coarse_cost = coarse, coarse_cost
        self.coarse = coarse if uses_coarse else None
        self.residuals = self._residuals_at if goal.n_residuals else None
        self.modelled_outputs = self._modelled_at
        self._is_smoothed = goal.noisy and goal.n_objectives > 1
        self._modelled = CompositeOutputs(ledger) if goal.listed or goal.n_residuals else None
        self._has_turns = bool(ledger.space.periodic.any())
        self._signs = goal.signs
        self._moves_seen = 0

    def look(self, count: int, pending: Sequence[int], wanted: int) -> None:
        """Take in the ledger's first `count` rows, as if these were still pending."""
        ledger, goal, rows = self.ledger, self.ledger.goal, list(pending)
        self.wanted = wanted
        self.free_rows = bisect.bisect_left(self._free, count)
        if moved := ledger.moved[self._moves_seen :]:
            self.forget(min(moved))
            self._moves_seen = len(ledger.moved)
        y = smoothed_outputs(ledger)[0] if self._is_smoothed else ledger.y
        y = y[:count] * self._signs
        y[~ledger.informative[:count]] = np.nan
        if rows:
            y[rows] = np.nan
        if goal.noisy:  # until repeats show that it is not
            self.noisy = not is_exact(ledger, sorted(set(range(count)) - set(rows)))
        unit = ledger.unit[:count]
        if self._has_turns:
            unit = turns.near_the_best(ledger.space, unit, y, goal)
            self.forget(0)
        self.refresh(
            unit, y, rows, ledger.allowed[:count].copy(), goal.with_tolerances_for(y).tolerance
        )
        if self._modelled is not None:
            self._modelled.update(self.complete_rows())
            self.composite = self._modelled.composite

    def _modelled_at(self, rows: np.ndarray) -> Tensor:
        assert self._modelled is not None
        values = self._modelled.values(rows)
        return torch.as_tensor(values, device=self.device, dtype=torch.float64)

    def _residuals_at(self, rows: np.ndarray) -> Tensor:
        return torch.as_tensor(self.ledger.residuals(rows), device=self.device, dtype=torch.float64)
