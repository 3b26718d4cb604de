"""The objectives and constraints as a function of the variables and the modelled outputs.

Shapes: r runs, p points of each, d variables, m modelled columns. Every objective and constraint
is given as rows, of which the largest counts. So a search can see each entry under a maximum.
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch.formulation.formulas.arithmetic import Arithmetic
from saea_torch.formulation.formulas.formulas import with_inputs
from saea_torch.formulation.formulas.syntax import Node
from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.output import (
    CHEAP_LIMIT,
    FIT,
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
    objectives: list[Tensor]  # each (r, p, n); lower is better
    constraints: Tensor  # (r, p, n), at most 0 where they hold
    owners: np.ndarray  # (n,): the simulated constraint that a row is of, or -1 for a cheap one
    is_equality: np.ndarray  # (n,)
    kinks: list[Kink]


class Composite(NamedTuple):
    """Where only a value can be modelled, its block is named for its column of the goal: "#1"."""

    goal: Goal
    space: Space
    blocks: Mapping[str, Block]
    inputs: Mapping[str, list[str]] = {}  # the names that each formula has read in the run

    @property
    def form(self) -> Hashable:
        """Equal for runs of one space whose problems differ at most in the data of their fits."""
        outputs = tuple(output for output in self.goal.listed if output.role != FIT)
        return outputs, self.goal.formulas.each, tuple(self.blocks.items()), self.goal.n_equalities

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
        goal, lead = self.goal, unit.shape[:2]
        arithmetic = _RowArithmetic(self, unit, outputs)
        if RESIDUALS in self.blocks:
            objectives = [arithmetic.named(RESIDUALS).square().sum(2, keepdim=True)]
        elif goal.has_only_limits:
            objectives = [0 * unit[..., :1]]
        else:
            names = enumerate(goal.names[: goal.n_objectives])
            nodes = [Node("name", (), f"#{k}" if f"#{k}" in self.blocks else n) for k, n in names]
            objectives = list(map(arithmetic.rows, nodes, goal.signs))
        rows, owners, is_equality = [unit[..., :0]], [-1], [False]
        for owner, constraint in self._constraints():
            rows.append(arithmetic.rows_of(constraint).expand(*lead, -1))
            owners.append(owner)
            is_equality.append(constraint.relation == "=")
        sizes = [part.shape[2] for part in rows]
        return Terms(
            [part.expand(*lead, -1) for part in objectives],
            torch.cat(rows, 2),
            np.repeat(owners, sizes),
            np.repeat(is_equality, sizes),
            arithmetic.kinks,
        )

    def _constraints(self) -> Iterator[tuple[int, Constraint]]:
        """With their owners. A cheap one that has no tensor form is left to the engine."""
        for k, constraint in enumerate(constraints_of(self.goal.outputs)):
            if (column := f"#{self.goal.n_objectives + k}") in self.blocks:
                constraint = Constraint(column, "=" if constraint.relation == "=" else "<=", 0.0)
            yield k, constraint
        for constraint in constraints_of(self.goal.outputs, CHEAP_LIMIT):
            if f"#{constraint.name}" not in self.blocks:
                yield -1, constraint


class _RowArithmetic(Arithmetic):
    """It can take a maximum apart into rows, and notes every other one as a kink."""

    def __init__(self, composite: Composite, unit: Tensor, outputs: Tensor) -> None:
        super().__init__(cache(self._look_up), like=unit)
        self._composite, self._unit, self._outputs = composite, unit, outputs
        self._formulas = {formula.name: formula for formula in composite.goal.formulas.each}
        self.kinks: list[Kink] = []

    def __call__(self, node: Node) -> Tensor:
        if node.kind not in ("max", "min") or node.detail is not None:
            return super().__call__(node)
        sign = 1 if node.kind == "max" else -1
        rows = self.rows(node, sign)
        return sign * self._note_kink(rows, rows.amax(2), is_maximum=True)

    def maximum(self, a: Tensor, b: Tensor) -> Tensor:
        return self._note_kink(self.flat(a - b), a.where((a > b) | a.isnan(), b), is_maximum=False)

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

    def rows_of(self, constraint: Constraint) -> Tensor:
        """(r, p, n), all at most 0 where it holds."""
        node, sign = Node("name", (), constraint.name), constraint.sign
        bound = np.ravel(constraint.bound)
        if len(bound) == 1 and constraint.relation != "=":
            return self.rows(node, sign) - sign * float(bound[0])
        g = sign * (self.flat(self(node)) - self._unit.new_tensor(bound))
        if np.isinf(bound).any():
            g = g.index_select(2, self._unit.new_tensor(np.flatnonzero(np.isfinite(bound))).long())
        return torch.cat([g, -g], 2) if constraint.relation == "=" else g

    def _note_kink(self, rows: Tensor, value: Tensor, is_maximum: bool) -> Tensor:
        if not rows.requires_grad:
            return value
        probe = torch.zeros_like(self.flat(value)).requires_grad_()
        self.kinks.append(Kink(rows, probe, is_maximum))
        return value + probe.view_as(value)

    def _look_up(self, name: str) -> Tensor:
        _, space, blocks, inputs = self._composite
        formula = self._formulas.get(name)
        if formula and (formula.text or formula.function):
            needed = set(with_inputs([name], inputs)) - {name}
            for earlier in [other for other in self._formulas if other in needed]:
                self.named(earlier)  # in their order, so that no chain of calls runs deep
            if formula.function is None:
                return self(formula.tree)
            lead = self._unit.shape[:2]
            given = {read: self.named(read) for read in inputs[name]}
            given = {read: own.expand(*lead, *own.shape[2:]) for read, own in given.items()}
            return call_on_the_host(formula.function, given, self.kinks)
        if isinstance(columns := space.columns.get(name), int):
            return self._x[..., columns]
        if columns:
            return self._x.index_select(2, self._unit.new_tensor(columns).long())
        block = blocks[name]
        values = self._outputs[..., block.start : block.end]
        values = torch.complex(*values.chunk(2, 2)) if block.is_complex else values
        return values.reshape(*values.shape[:2], *block.shape)

    @cached_property
    def _x(self) -> Tensor:
        """(r, p, D): `Space.from_unit` without rounding. A variable that does not exist is 0."""
        space, tensor = self._composite.space, self._unit.new_tensor
        to_columns = tensor(np.eye(len(space.names))[space.free])
        x = (tensor(space.origin) + self._unit * tensor(space.width)) @ to_columns
        is_log = tensor(space.logarithmic & space.free) > 0
        x = (x * is_log).exp().where(is_log, x) + tensor(space.low * ~space.free)
        if space.periodic.any():
            low, period = tensor(space.low), tensor(space.high - space.low + ~space.periodic)
            x = (low + (x - low) % period).where(tensor(space.periodic) > 0, x)
        if space.ranked:
            columns = list(x.unbind(-1))
            for j, knots in space.ranked.items():
                values, ranks = map(tensor, knots)
                shares = ((columns[j].unsqueeze(-1) - ranks[:-1]) / ranks.diff()).clamp(0, 1)
                columns[j] = values[0] + shares @ values.diff()
            x = torch.stack(columns, -1)
        if space.conditions:
            x = x * tensor(~space.absent(x.detach().cpu().numpy()))
        return x
