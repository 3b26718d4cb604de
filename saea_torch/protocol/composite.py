"""What is asked, as a function of the variables and the figures, for batches of tensors.

Shapes: r runs, p points of each, d variables, m figures. Every objective and limit is given as
rows, of which the largest counts. So a search can see each entry under a maximum.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch.statement.arithmetic import Arithmetic
from saea_torch.statement.figures import LIMIT, MAXIMIZE, MINIMIZE, RULE, Side, sides
from saea_torch.statement.formulas import Asked
from saea_torch.statement.outputs import Goal
from saea_torch.statement.space import Space
from saea_torch.statement.syntax import Node

RESIDUALS = "#residuals"


class Block(NamedTuple):
    """The columns of one modelled output. A complex one has its real parts, then the imaginary."""

    start: int
    shape: tuple[int, ...]
    is_complex: bool = False

    @property
    def end(self) -> int:
        return self.start + math.prod(self.shape) * (1 + self.is_complex)


class Kink(NamedTuple):
    """A maximum within a formula: of all its rows, or of each row and 0."""

    rows: Tensor  # (r, p, n)
    lever: Tensor  # zeros that were added to its value, so their gradient is its weight
    is_a_peak: bool


class Terms(NamedTuple):
    objectives: list[Tensor]  # each (r, p, n); lower is better
    limits: Tensor  # (r, p, n), at most 0 where they hold
    sides: Tensor  # (n,): the first row of each one's limit, or -1 if it needs no margin
    kinks: list[Kink]


class Composite(NamedTuple):
    """A column of the ledger, such as "#1", is a block too if only its value can be modelled."""

    goal: Goal
    space: Space
    blocks: Mapping[str, Block]

    @property
    def sizes(self) -> list[int]:
        """The columns of each block. One with none is left out."""
        return [b.end - b.start for b in self.blocks.values() if b.end > b.start]

    def terms(self, unit: Tensor, figures: Tensor) -> Terms:
        """At points of the cube (r, p, d) with their figures (r, p, m)."""
        goal, value = self.goal, _Tensors(self, unit, figures)
        senses = [f for f in goal.figures if f.role in (MINIMIZE, MAXIMIZE)]
        objectives = [
            value.rows(Node("name", (), f"#{k}" if f"#{k}" in self.blocks else f.name), sign)
            for k, (f, sign) in enumerate(zip(senses, goal.signs, strict=False))
        ]
        if RESIDUALS in self.blocks:
            objectives = [value.named(RESIDUALS).square().sum(2, keepdim=True)]
        rows, owners = [unit[..., :0]], [np.zeros(0)]
        unnamed: list[Any] = [None] * goal.constraints
        own = enumerate(sides(goal.figures, LIMIT) or unnamed, goal.objectives)
        for k, side in [*own, *((-1, side) for side in sides(goal.figures, RULE))]:
            if side is None or f"#{k}" in self.blocks:
                side = Side(f"#{k}", "=" if k >= goal.outputs - goal.equalities else "<=", 0.0)
            elif k < 0 and f"#{side.name}" in self.blocks:
                continue  # the driver keeps it
            rows.append(value.limit(side).expand(*unit.shape[:2], -1))
            is_exact = k < 0 or side.relation == "="
            owners.append(np.full(rows[-1].shape[2], -1 if is_exact else sum(map(len, owners))))
        objectives = [part.expand(*unit.shape[:2], -1) for part in objectives]
        firsts = unit.new_tensor(np.concatenate(owners)).long()
        return Terms(objectives or [0 * unit[..., :1]], torch.cat(rows, 2), firsts, value.kinks)


class _Tensors(Arithmetic):
    xp, lead = torch, 2

    def __init__(self, composite: Composite, unit: Tensor, figures: Tensor) -> None:
        super().__init__(Asked(self._look_up).__getitem__)
        self._composite, self._unit, self._figures = composite, unit, figures
        self._formulas = {formula.name: formula for formula in composite.goal.formulas.each}
        self._x: Tensor | None = None
        self.kinks: list[Kink] = []

    def __call__(self, node: Node) -> Tensor:
        if node.kind not in ("max", "min") or node.detail is not None:
            return super().__call__(node)
        sign = 1 if node.kind == "max" else -1
        rows = self.rows(node, sign)
        return sign * self._noted(rows, rows.amax(2), True)

    def number(self, value: Any) -> Tensor:
        if isinstance(value, complex):
            return torch.complex(self.number(value.real), self.number(value.imag))
        return self._unit.new_full((1, 1), value)

    def is_complex(self, x: Tensor) -> bool:
        return x.is_complex()

    def maximum(self, a: Tensor, b: Tensor) -> Tensor:
        return b + self._noted(self.flat(gap := a - b), gap.clamp_min(0), False)

    def rows(self, node: Node, sign: float) -> Tensor:
        """(r, p, n), whose largest is the largest entry of sign · node."""
        kind, parts, detail = node
        if kind == "name" and detail in self._formulas and self._formulas[detail].text:
            return self.rows(self._formulas[detail].tree, sign)
        if kind in (("max", "maximum", "list") if sign > 0 else ("min", "minimum", "list")):
            each = [self.rows(part, sign).expand(*self._unit.shape[:2], -1) for part in parts]
            return torch.cat(each, 2) if len(each) > 1 else each[0]
        if kind == "negative":
            return self.rows(parts[0], -sign)
        if kind in ("+", "-", "*", "/") and isinstance(by := parts[1].detail, float) and by > 0:
            rows = self.rows(parts[0], sign)
            return (
                rows * by ** (1 - 2 * (kind == "/"))
                if kind in "*/"
                else rows + sign * by * (1 - 2 * (kind == "-"))
            )
        if kind == "abs" and sign > 0:
            inner = self.flat(self(parts[0]))
            return inner.abs() if inner.is_complex() else torch.cat([inner, -inner], 2)
        return sign * self.flat(self(node))

    def limit(self, side: Side) -> Tensor:
        node, bound = Node("name", (), side.name), np.ravel(side.bound)
        if len(bound) == 1 and side.relation != "=":
            return self.rows(node, side.sign) - side.sign * float(bound[0])
        g = side.sign * (self.flat(self(node)) - self._unit.new_tensor(bound))
        if np.isinf(bound).any():
            g = g.index_select(2, self._unit.new_tensor(np.flatnonzero(np.isfinite(bound))).long())
        return torch.cat([g, -g], 2) if side.relation == "=" else g

    def _noted(self, rows: Tensor, value: Tensor, is_a_peak: bool) -> Tensor:
        if not rows.requires_grad:
            return value
        lever = torch.zeros_like(value, requires_grad=True)
        self.kinks.append(Kink(rows, lever, is_a_peak))
        return value + lever

    def _look_up(self, name: str) -> Tensor:
        formula, columns = self._formulas.get(name), self._composite.goal.formulas.columns
        if formula and formula.text:
            return self(formula.tree)
        if formula and formula.function:
            return self._of_a_function(formula.function, name)
        if name in columns:
            self._x = designs(self._composite.space, self._unit) if self._x is None else self._x
            if isinstance(own := columns[name], int):
                return self._x[..., own]
            return self._x.index_select(2, self._unit.new_tensor(own).long())
        block = self._composite.blocks[name]
        values = self._figures[..., block.start : block.end]
        values = torch.complex(*values.chunk(2, 2)) if block.is_complex else values
        return values.reshape(*values.shape[:2], *block.shape)

    def _of_a_function(self, function: Callable[[Any], Any], name: str) -> Tensor:
        lead = self._unit.shape[:2]
        given = {n: self.named(n) for n in self._composite.goal.formulas.reads[name]}
        given = {n: v.expand(*lead, *v.shape[2:]).flatten(0, 1) for n, v in given.items()}
        return torch.func.vmap(function)(given).unflatten(0, lead)


def designs(space: Space, unit: Tensor) -> Tensor:
    """`Space.from_unit` without rounding: (..., d) -> (..., D). One that is absent is 0."""
    spread = np.eye(len(space.names))[space.free]
    x = (unit.new_tensor(space.origin) + unit * unit.new_tensor(space.width)) @ unit.new_tensor(
        spread
    )
    is_log = unit.new_tensor(space.logarithmic & space.free) > 0
    x = (x * is_log).exp().where(is_log, x) + unit.new_tensor(space.low * ~space.free)
    if space.periodic.any():
        low, span = (
            unit.new_tensor(space.low),
            unit.new_tensor(space.high - space.low + ~space.periodic),
        )
        x = (low + (x - low) % span).where(unit.new_tensor(space.periodic) > 0, x)
    if space._by_order:
        columns = list(x.unbind(-1))
        for j in space._by_order:
            values, ranks = map(unit.new_tensor, space._order_of(j))
            shares = ((columns[j].unsqueeze(-1) - ranks[:-1]) / ranks.diff()).clamp(0, 1)
            columns[j] = values[0] + shares @ values.diff()
        x = torch.stack(columns, -1)
    if space.conditions:
        x = x * unit.new_tensor(~space.absent(x.detach().cpu().numpy()))
    return x
