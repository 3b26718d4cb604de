"""Which outputs of a ledger can be modelled, and their values as a matrix."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from saea_torch import _notices
from saea_torch._device import plain_torch
from saea_torch.formulation.formulas.composite import RESIDUALS, Block, Composite
from saea_torch.formulation.outputs.output import (
    CHEAP_LIMIT,
    FIT,
    LIMIT,
    MAXIMIZE,
    MINIMIZE,
    constraints_of,
)
from saea_torch.results.ledger import Ledger


class CompositeOutputs:
    """An output whose shape differs between designs has no model, and nor has a function that torch
    cannot batch. Then the value of each output that rests on it is modelled instead."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._goal = ledger, ledger.goal
        self._seen: set[int] = set()
        self._forms: dict[str, tuple[tuple[int, ...], bool]] = {}
        self._reads: dict[str, list[str]] = {}
        self._opaque: set[str] = set()
        self.composite: Composite | None = None  # None if there is nothing but numbers to model

    def look(self, rows: np.ndarray) -> None:
        """At these rows, which have every output."""
        goal, before = self._goal, (len(self._opaque), bool(self._seen))
        for row in sorted(set(rows.tolist()) - self._seen):
            entry = self._ledger.entries[row]
            measured = (entry.outcome and entry.outcome.measured) or {}
            if not self._seen:
                self._reads = goal.formulas.evaluate(measured, entry.x).inputs
                self._opaque |= {f.name for f in goal.formulas.each if not (f.text or f.function)}
            self._seen.add(row)
            for name in measured.keys() - set(goal.formulas.names):
                form = measured[name].shape, np.iscomplexobj(measured[name])
                if self._forms.setdefault(name, form) != form:
                    self._give_up(name, f"The shape or the type of {name} differs between designs")
        if (len(self._opaque), bool(self._seen)) != before:
            self._try_the_functions(min(self._seen))
            self.composite = self._composite()

    def values(self, rows: np.ndarray) -> np.ndarray:
        """(rows, m). An entry that is missing though no output needs it is 0."""
        assert self.composite is not None
        found = np.zeros((len(rows), max(block.end for block in self.composite.blocks.values())))
        for line, row in zip(found, rows.tolist(), strict=True):
            outcome: Any = self._ledger.entries[row].outcome
            for name, block in self.composite.blocks.items():
                if name == RESIDUALS:
                    own = outcome.residuals
                elif name[0] == "#":
                    own = outcome.y[int(name[1:])] if name[1:].isdigit() else 0
                else:
                    own = np.ravel(outcome.measured.get(name, 0))
                line[block.start : block.end] = (
                    np.append(own.real, own.imag) if block.is_complex else own
                )
        return found if np.isfinite(found).all() else np.nan_to_num(found, False, 0, 1e100, -1e100)

    def _composite(self) -> Composite | None:
        goal = replace(self._goal, formulas=self._goal.formulas._replace(reads=self._reads))
        names = [f.name for f in goal.listed if f.role in (MINIMIZE, MAXIMIZE)] or [""]
        names += [side.name for side in constraints_of(goal.listed, LIMIT)] or [
            "#"
        ] * goal.n_constraints
        forms: dict[str, Any] = (
            {RESIDUALS: ((goal.n_residuals,), False)} if goal.n_residuals else {}
        )
        for k, name in enumerate(names):
            leaves = self._leaves(name)
            if name == "#" or self._opaque & set(leaves):
                forms[f"#{k}"] = (), False
            else:
                forms |= {leaf: self._forms[leaf] for leaf in leaves if leaf in self._forms}
        for name in (f.name for f in goal.listed if f.role == CHEAP_LIMIT):
            forms |= {f"#{name}": ((0,), False)} if self._opaque & set(self._leaves(name)) else {}
        blocks, start = {}, 0
        for name, form in forms.items():
            blocks[name] = Block(start, *form)
            start = blocks[name].end
        has_formulas = any(n in self._reads and f"#{k}" not in forms for k, n in enumerate(names))
        has_arrays = any(block.end - block.start > 1 for block in blocks.values())
        blocks = blocks if start else {"#0": Block(0, ())}  # a model needs some column
        return Composite(goal, self._ledger.space, blocks) if has_formulas or has_arrays else None

    def _leaves(self, name: str) -> list[str]:
        """It, and all that it rests on."""
        found = {name: None}
        for formula in reversed(self._reads):
            found |= dict.fromkeys(self._reads[formula] if formula in found else ())
        return list(found)

    def _try_the_functions(self, row: int) -> None:
        entry, formulas = self._ledger.entries[row], self._goal.formulas
        measured = (entry.outcome and entry.outcome.measured) or {}
        for name, _, function in formulas.each:
            if function is None or name in self._opaque:
                continue
            known = measured | formulas.evaluate(measured, entry.x).values
            known |= {
                n: entry.x[formulas.columns[n]] for n in self._reads[name] if n in formulas.columns
            }
            try:
                with plain_torch(torch.device("cpu")), torch.enable_grad():
                    given = {
                        n: torch.tensor(np.stack([known[n]] * 2), device="cpu", requires_grad=True)
                        for n in self._reads[name]
                    }
                    torch.func.vmap(function)(given).abs().sum().backward()
            except Exception as error:  # a function of the user's may raise anything
                cause = str(error).partition(". ")[0][:200]
                self._give_up(
                    name, f"torch.func cannot batch or derive the formula {name} ({cause})"
                )

    def _give_up(self, name: str, cause: str) -> None:
        needed = [f.name for f in self._goal.listed if f.role in (MINIMIZE, MAXIMIZE, LIMIT, FIT)]
        if name not in self._opaque and (own := [n for n in needed if name in self._leaves(n)]):
            _notices.warn(
                f"{cause}. So only the value of {', '.join(own)} is modelled, and not its inputs, "
                "which can take several times as many evaluations.",
                stacklevel=2,
            )
        self._opaque.add(name)
