"""What is asked, as a function of the variables and the outputs, for batches of tensors.

Shapes: r runs, p points of each, d variables, m outputs. Every objective and limit is given as
rows, of which the largest counts. So a search can see each entry under a maximum.
"""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch.formulation.formulas.arithmetic import Arithmetic
from saea_torch.formulation.formulas.formulas import Asked
from saea_torch.formulation.formulas.syntax import Node
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.output import (
    CHEAP_LIMIT,
    FIT,
    LIMIT,
    MAXIMIZE,
    MINIMIZE,
    Constraint,
    constraints_of,
)
from saea_torch.formulation.variables.space import Space
from saea_torch.search.kinks import Kink, call_on_the_host

RESIDUALS = "#residuals"
_UNFOLDED = 4  # formulas within formulas that are taken apart into rows, whose count may double


class Block(NamedTuple):
    """The columns of one modelled output. A complex one has its real parts, then the imaginary."""

    start: int
    shape: tuple[int, ...]
    is_complex: bool = False

    @property
    def end(self) -> int:
        return self.start + math.prod(self.shape) * (1 + self.is_complex)


class Terms(NamedTuple):
    """As `Rows`, but with every objective."""

    objectives: list[Tensor]  # each (r, p, n); lower is better
    constraints: Tensor
    owners: np.ndarray
    is_equality: np.ndarray
    kinks: list[Kink]


class Composite(NamedTuple):
    """A column of the ledger, such as "#1", is a block too if only its value can be modelled."""

    goal: Goal
    space: Space
    blocks: Mapping[str, Block]

    @property
    def form(self) -> Hashable:
        """Equal for runs of one space whose problems differ at most in the data of their fits."""
        asked = tuple(output for output in self.goal.listed if output.role != FIT)
        return asked, self.goal.formulas.each, tuple(self.blocks.items()), self.goal.n_equalities

    @property
    def is_a_sum_of_squares(self) -> bool:
        """Whether the objective is a fit, or a formula that says the same."""
        minimised = [output.name for output in self.goal.listed if output.role == MINIMIZE]
        for formula in self.goal.formulas.each:
            if [formula.name] == minimised and formula.tree.kind in ("sum", "mean"):
                (inner,) = formula.tree.parts
                is_a_power = inner.kind == "**" and inner.parts[1].detail == 2
                is_a_product = inner.kind == "*" and inner.parts[0] == inner.parts[1]
                return inner.kind == "square" or is_a_power or is_a_product
        return RESIDUALS in self.blocks

    def terms(self, unit: Tensor, outputs: Tensor) -> Terms:
        """At points of the cube (r, p, d) with their outputs (r, p, m)."""
        goal, value = self.goal, _Tensors(self, unit, outputs)
        senses = [f for f in goal.listed if f.role in (MINIMIZE, MAXIMIZE)]
        objectives = [
            value.rows(Node("name", (), f"#{k}" if f"#{k}" in self.blocks else f.name), sign)
            for k, (f, sign) in enumerate(zip(senses, goal.signs, strict=False))
        ]
        if RESIDUALS in self.blocks:
            objectives = [value.named(RESIDUALS).square().sum(2, keepdim=True)]
        rows, owners, is_equality = [unit[..., :0]], [-1], [False]
        unnamed: list[Any] = [None] * goal.n_constraints
        own = enumerate(constraints_of(goal.listed, LIMIT) or unnamed, goal.n_objectives)
        for k, side in [*own, *((-1, side) for side in constraints_of(goal.listed, CHEAP_LIMIT))]:
            if side is None or f"#{k}" in self.blocks:
                side = Constraint(
                    f"#{k}", "=" if k >= goal.n_columns - goal.n_equalities else "<=", 0.0
                )
            elif k < 0 and f"#{side.name}" in self.blocks:
                continue  # the engine keeps it
            rows.append(value.limit(side).expand(*unit.shape[:2], -1))
            owners.append(max(k - goal.n_objectives, -1))
            is_equality.append(side.relation == "=")
        sizes = [part.shape[2] for part in rows]
        return Terms(
            [part.expand(*unit.shape[:2], -1) for part in objectives] or [0 * unit[..., :1]],
            torch.cat(rows, 2),
            np.repeat(owners, sizes),
            np.repeat(is_equality, sizes),
            value.kinks,
        )


class _Tensors(Arithmetic):
    xp, lead = torch, 2

    def __init__(self, composite: Composite, unit: Tensor, outputs: Tensor) -> None:
        super().__init__(Asked(self._look_up).__getitem__)
        self._composite, self._unit, self._outputs = composite, unit, outputs
        self._formulas = {formula.name: formula for formula in composite.goal.formulas.each}
        self._x: Tensor | None = None
        self.kinks: list[Kink] = []
        self._listed: set[str] = set()

    def __call__(self, node: Node) -> Tensor:
        if node.kind not in ("max", "min") or node.detail is not None:
            return super().__call__(node)
        sign = 1 if node.kind == "max" else -1
        rows = self.rows(node, sign)
        return sign * self._noted(rows, rows.amax(2), is_maximum=True)

    def number(self, value: Any) -> Tensor:
        if isinstance(value, complex):
            return torch.complex(self.number(value.real), self.number(value.imag))
        return self._unit.new_full((1, 1), value)

    def is_complex(self, x: Tensor) -> bool:
        return x.is_complex()

    def maximum(self, a: Tensor, b: Tensor) -> Tensor:
        return self._noted(self.flat(a - b), a.where((a > b) | a.isnan(), b), is_maximum=False)

    def rows(self, node: Node, sign: float, depth: int = 0) -> Tensor:
        """(r, p, n), whose largest is the largest entry of sign · node."""
        kind, parts, detail = node
        formula = self._formulas.get(detail) if kind == "name" else None
        if formula and formula.text and depth < _UNFOLDED:
            return self.rows(formula.tree, sign, depth + 1)
        if kind in (("max", "maximum", "list") if sign > 0 else ("min", "minimum", "list")):
            lead = self._unit.shape[:2]
            each = [self.rows(part, sign, depth).expand(*lead, -1) for part in parts]
            return torch.cat(each, 2) if len(each) > 1 else each[0]
        if kind == "negative":
            return self.rows(parts[0], -sign, depth)
        if kind in ("+", "-", "*", "/") and isinstance(by := parts[1].detail, float) and by > 0:
            rows = self.rows(parts[0], sign, depth)
            if kind in "*/":
                return rows * by if kind == "*" else rows / by
            return rows + sign * (by if kind == "+" else -by)
        if kind == "abs" and sign > 0:
            inner = self.flat(self(parts[0]))
            return inner.abs() if inner.is_complex() else torch.cat([inner, -inner], 2)
        return sign * self.flat(self(node))

    def limit(self, side: Constraint) -> Tensor:
        node, bound = Node("name", (), side.name), np.ravel(side.bound)
        if len(bound) == 1 and side.relation != "=":
            return self.rows(node, side.sign) - side.sign * float(bound[0])
        g = side.sign * (self.flat(self(node)) - self._unit.new_tensor(bound))
        if np.isinf(bound).any():
            g = g.index_select(2, self._unit.new_tensor(np.flatnonzero(np.isfinite(bound))).long())
        return torch.cat([g, -g], 2) if side.relation == "=" else g

    def _noted(self, rows: Tensor, value: Tensor, is_maximum: bool) -> Tensor:
        if not rows.requires_grad:
            return value
        probe = torch.zeros_like(self.flat(value)).requires_grad_()
        self.kinks.append(Kink(rows, probe, is_maximum))
        return value + probe.view_as(value)

    def _look_up(self, name: str) -> Tensor:
        formulas = self._composite.goal.formulas
        formula, columns = self._formulas.get(name), formulas.columns
        if formula and (formula.text or formula.function):
            for earlier in self._rests_on(name):  # in their order, so that no chain runs deep
                self.named(earlier)
            if formula.function is None:
                return self(formula.tree)
            lead = self._unit.shape[:2]
            given = {read: self.named(read) for read in formulas.reads[name]}
            given = {read: own.expand(*lead, *own.shape[2:]) for read, own in given.items()}
            return call_on_the_host(formula.function, given, self.kinks)
        if name in columns:
            self._x = designs(self._composite.space, self._unit) if self._x is None else self._x
            if isinstance(own := columns[name], int):
                return self._x[..., own]
            return self._x.index_select(2, self._unit.new_tensor(own).long())
        block = self._composite.blocks[name]
        values = self._outputs[..., block.start : block.end]
        values = torch.complex(*values.chunk(2, 2)) if block.is_complex else values
        return values.reshape(*values.shape[:2], *block.shape)

    def _rests_on(self, name: str) -> list[str]:
        """The formulas that it needs, and that no earlier call has listed."""
        reads, found, waiting = self._composite.goal.formulas.reads, set(), [name]
        while waiting:
            news = (self._formulas.keys() & reads.get(waiting.pop(), ())) - self._listed
            self._listed |= news
            found |= news
            waiting += news
        return [earlier for earlier in self._formulas if earlier in found] if found else []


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
