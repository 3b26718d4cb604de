"""The outputs that a method models, so that it can compute the formulas from its predictions."""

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
    cannot batch. They are opaque: the value of each output that rests on one is modelled instead.

    Such a value has the name of its column in the ledger, as "#1" is the second.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._goal = ledger, ledger.goal
        self._seen: set[int] = set()
        self._forms: dict[str, tuple[tuple[int, ...], bool]] = {}  # the shape, and if it is complex
        self._reads: dict[str, list[str]] = {}  # by formula, the names that it asks for
        self._opaque: set[str] = set()
        self.composite: Composite | None = None  # None if there is nothing but numbers to model

    def update(self, rows: np.ndarray) -> None:
        """Take in these rows, which have every output."""
        if not (new := sorted(set(rows.tolist()) - self._seen)):
            return
        formulas, is_first, opaque_before = self._goal.formulas, not self._seen, len(self._opaque)
        self._seen.update(new)
        if is_first:
            x = self._ledger.entries[new[0]].x
            self._reads = formulas.evaluate(self._measured(new[0]), x).inputs
            self._opaque |= {f.name for f in formulas.each if not (f.text or f.function)}
        for measured in map(self._measured, new):
            for name in measured.keys() - set(formulas.names):
                form = measured[name].shape, np.iscomplexobj(measured[name])
                if self._forms.setdefault(name, form) != form:
                    self._give_up(name, f"The shape or the type of {name} differs between designs")
        if is_first or len(self._opaque) > opaque_before:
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
                if block.is_complex:
                    own = np.append(own.real, own.imag)
                line[block.start : block.end] = own
        if np.isfinite(found).all():
            return found
        return np.nan_to_num(found, copy=False, nan=0, posinf=1e100, neginf=-1e100)

    def _measured(self, row: int) -> Any:
        outcome = self._ledger.entries[row].outcome
        return (outcome and outcome.measured) or {}

    def _composite(self) -> Composite | None:
        goal = self._goal
        objectives = [o.name for o in goal.listed if o.role in (MINIMIZE, MAXIMIZE)] or [""]
        columns = objectives + [constraint.name for constraint in constraints_of(goal.outputs)]
        forms: dict[str, Any] = {}
        if goal.n_residuals:
            forms[RESIDUALS] = (goal.n_residuals,), False
        has_formulas = False
        for k, name in enumerate(columns):
            if self._is_opaque(name) or (name and not goal.by_name):
                forms[f"#{k}"] = (), False
            else:
                forms |= {n: self._forms[n] for n in self._dependencies(name) if n in self._forms}
                has_formulas |= name in self._reads
        for output in goal.listed:
            if output.role == CHEAP_LIMIT and self._is_opaque(output.name):
                forms[f"#{output.name}"] = (0,), False  # no column: the engine alone keeps it
        blocks, end = {}, 0
        for name, form in forms.items():
            blocks[name] = Block(end, *form)
            end = blocks[name].end
        has_arrays = any(block.end - block.start > 1 for block in blocks.values())
        if not (has_formulas or has_arrays):
            return None
        blocks = blocks if end else {"#0": Block(0, ())}  # a model needs some column
        return Composite(goal, self._ledger.space, blocks, self._reads)

    def _dependencies(self, name: str) -> list[str]:
        """It, and all that it rests on."""
        found = {name: None}
        for formula in reversed(self._reads):
            if formula in found:
                found |= dict.fromkeys(self._reads[formula])
        return list(found)

    def _is_opaque(self, name: str) -> bool:
        return not self._opaque.isdisjoint(self._dependencies(name))

    def _try_the_functions(self, row: int) -> None:
        formulas = self._goal.formulas
        x, measured = self._ledger.entries[row].x, self._measured(row)
        for name, _, function in formulas.each:
            if function is None or name in self._opaque:
                continue
            known = measured | formulas.evaluate(measured, x).values
            known |= {variable: x[columns] for variable, columns in formulas.columns.items()}
            try:
                with plain_torch(torch.device("cpu")), torch.enable_grad():
                    given = {
                        n: torch.tensor(np.stack([known[n]] * 2), device="cpu", requires_grad=True)
                        for n in self._reads[name]
                    }
                    torch.func.vmap(function)(given).abs().sum().backward()
            except Exception as error:  # a function of the user's may raise anything
                cause = str(error).partition(". ")[0][:200]
                text = f"torch.func cannot batch or derive the formula {name} ({cause})"
                self._give_up(name, text)

    def _give_up(self, name: str, cause: str) -> None:
        needed = [o.name for o in self._goal.listed if o.role in (MINIMIZE, MAXIMIZE, LIMIT, FIT)]
        affected = [output for output in needed if name in self._dependencies(output)]
        if affected and name not in self._opaque:
            _notices.warn(
                f"{cause}. So only the value of {', '.join(affected)} is modelled, and not its "
                "inputs, which can take several times as many evaluations."
            )
        self._opaque.add(name)
