"""One model's ledger as a method sees it, and the rows of the points that the method proposes."""

import bisect
from typing import Any

import numpy as np
import torch
from torch import Tensor

from saea_torch._device import plain_torch
from saea_torch.algorithms.protocol.algorithm import REPEAT, Exact
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.engine import novelty, turns
from saea_torch.engine.matching import decimals_in_use, rounded
from saea_torch.formulation.problem import Statement
from saea_torch.results.estimate import is_exact
from saea_torch.results.ledger import Ledger
from saea_torch.results.modelled import ModelledOutputs
from saea_torch.results.smoothed import Smoothed
from saea_torch.storage.records import CHECK, GIVEN, Entry


class Feed:
    """While a generation is played again, only the rows that it saw then are `visible`."""

    def __init__(
        self, ledger: Ledger, statement: Statement, budget: int, device: torch.device
    ) -> None:
        is_smoothed = ledger.goal.noisy and ledger.goal.objectives > 1
        self.ledger, self._values = ledger, Smoothed(ledger) if is_smoothed else ledger
        entries = enumerate(ledger.entries)
        given = [
            r for r, e in entries if e.source in ("x0", GIVEN, CHECK) and ledger.informative[r]
        ]
        self.archive = Archive.of(statement, budget, device, given, self._residuals)
        goal = ledger.goal
        self._outputs = ModelledOutputs(ledger) if goal.listed or goal.residuals else None
        self.archive.figures = self._outputs_at
        self.archive.ledger = ledger
        self.pending: list[int] = []
        self.visible = self._moves_seen = self._sorted = 0
        self._given: list[int] = []

    def look(self, rows: int, pending: tuple[int, ...], wanted: int) -> None:
        ledger, archive, self.visible = self.ledger, self.archive, max(self.visible, rows)
        self.pending, archive.wanted, seen = list(pending), wanted, slice(self.visible)
        if moved := ledger.moved[self._moves_seen :]:
            archive.forget(min(moved))
            self._moves_seen = len(ledger.moved)
        y = self._values.y[seen] * ledger.goal.signs
        y[~ledger.informative[seen]] = y[self.pending] = np.nan
        self._given += [r for r in range(self._sorted, len(y)) if ledger.entries[r].source == GIVEN]
        self._sorted = max(self._sorted, len(y))
        archive.free_rows = bisect.bisect_left(self._given, len(y))
        if ledger.goal.noisy:  # until repeats show that it is not
            archive.noisy = not is_exact(ledger, [r for r in range(len(y)) if r not in pending])
        unit = ledger.unit[seen]
        if ledger.space.periodic.any():
            unit = turns.near_the_best(ledger.space, unit, y, ledger.goal)
            archive.forget(0)
        tolerance, allowed = ledger.goal.scaled_to(y).tolerance, ledger.allowed[seen].copy()
        with plain_torch(archive.device):
            archive.refresh(unit, y, self.pending, allowed, tolerance)
        if self._outputs is not None:
            self._outputs.look(archive.with_figures())
            archive.composite = self._outputs.composite

    def known_rows(self, source: str, points: np.ndarray) -> Any:
        """For each point (n, D) in turn, the row that stands for it already, or None."""
        ledger, decimals = self.ledger, decimals_in_use(self.ledger)
        is_free = source in ("design", "fallback", "twin", REPEAT) or isinstance(source, Exact)
        known = ledger.unit[: self.visible]
        twins = novelty.pending_twins(
            ledger.space.to_unit(points), known, [] if is_free else self.pending
        )
        for i, x in enumerate(points):
            row = ledger.find(x)
            if source == REPEAT and ledger.goal.noisy:
                upcoming = ledger.entries[self.visible : self.visible + 1]
                is_next = any(e.source == source and (e.x == x).all() for e in upcoming)
                row = self.visible if is_next else None
            elif row is None and decimals is not None:  # as the user would round it
                row = ledger.find(rounded(x, decimals))
            yield twins.get(i) if row is None else row

    def enter(self, x: np.ndarray, source: str, row: int | None, allowed: bool) -> int:
        row = self.ledger.add(Entry(x, str(source), allowed=allowed)) if row is None else row
        self.visible = max(self.visible, row + 1)
        return row

    def _outputs_at(self, rows: np.ndarray) -> Tensor:
        assert self._outputs is not None
        values = self._outputs.values(rows)
        return torch.as_tensor(values, device=self.archive.device, dtype=torch.float64)

    def _residuals(self, rows: np.ndarray) -> Tensor:
        vectors = self._values.residuals(rows)
        return torch.as_tensor(vectors, device=self.archive.device, dtype=torch.float64)
