"""The exact slopes and curvature of a formula of models, for a batch of regions.

Shapes: b regions, p points of each, d variables, m modelled outputs, n rows, e samples of error.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from saea_torch.search.kinks import Kink


class Rows(NamedTuple):
    """A problem in the one form that a step is solved for."""

    objective: Tensor  # (b, p, n): the largest is minimised
    constraints: Tensor  # (b, p, n), at most 0 where they hold
    owners: np.ndarray  # (n,): the simulated constraint that each is part of, or -1 if it is cheap
    is_equality: np.ndarray  # (n,): an equality has a row for each side
    kinks: list[Kink]


class RowFormula(Protocol):
    @property
    def adjoint(self) -> Callable[[list[Tensor]], Tensor] | None:
        """If it is linear: from the weights (b, n) of its rows to those of the outputs (b, m)."""

    def __call__(self, steps: Tensor, outputs: Tensor) -> Rows:
        """Of steps (b, p, d) and outputs (b, p, m)."""


class Expansion(NamedTuple):
    """Models at one point of each region."""

    values: Tensor  # (b, 1, m)
    slopes: Tensor  # (b, d, m)
    errors: Tensor  # (b, e, m): samples of what the values may be wrong by
    hessian: Callable[[Tensor], Tensor]  # from weights (b, m) to that sum's Hessian (b, d, d)


class Models(Protocol):
    def values(self, steps: Tensor) -> Tensor:
        """(b, p, d) -> (b, p, m)."""

    def expansion(self, step: Tensor) -> Expansion:
        """At (b, d)."""


class Linear(NamedTuple):
    values: Tensor  # (b, n)
    slopes: Tensor  # (b, n, d)
    errors: Tensor  # (b, n, e)


class Linearised(NamedTuple):
    rows: Rows
    parts: list[Linear]  # of the objective, of the constraints, and of each kink
    hessian: Tensor  # (b, d, d), of the Lagrangian
    sensitivities: Tensor  # (b, m): its gradient in the outputs
    kink_weights: list[Tensor]  # and in each kink's value


def linearise(
    formula: RowFormula, step: Tensor, models: Expansion, multipliers: list[Tensor] | None
) -> Linearised:
    """At the step (b, d), with the multipliers (b, n) of each part's rows if there are any yet.

    The point is repeated for each direction. The gradient of the Lagrangian is linear in the
    multipliers, so differentiating it along those directions gives the rows' slopes (by the
    multipliers) and the formula's curvature (by the inputs). For a sum of squares that curvature is
    Gauss and Newton's. The models' own is added to it.
    """
    directions = torch.cat([models.slopes, models.errors], 1)
    dim, copies = step.shape[1], directions.shape[1]
    if formula.adjoint:
        return _linearise_without_autograd(formula, step, models, directions, multipliers)
    with torch.enable_grad():
        steps = step.unsqueeze(1).expand(-1, copies, -1).requires_grad_()
        outputs = models.values.expand(-1, copies, -1).requires_grad_()
        rows = formula(steps, outputs)
        parts = [rows.objective, rows.constraints, *(kink.rows for kink in rows.kinks)]
        weights = [
            own.unsqueeze(1).expand_as(part).requires_grad_()
            for own, part in zip(_weights(rows, multipliers), parts, strict=True)
        ]
        lagrangian = sum((own * part).sum() for own, part in zip(weights, parts, strict=True))
        by_steps, by_outputs, *by_kinks = torch.autograd.grad(
            lagrangian,  # type: ignore[arg-type]
            [steps, outputs, *(kink.gradient_probe for kink in rows.kinks)],
            create_graph=True,
            materialize_grads=True,
        )
        along = by_steps.diagonal(dim1=1, dim2=2).sum() + (by_outputs * directions).sum()
        *slopes, direct, through = torch.autograd.grad(
            along, [*weights, steps, outputs], allow_unused=True
        )
    sensitivities = by_outputs[:, 0].detach().nan_to_num(0, 0, 0)
    hessian = models.hessian(sensitivities)
    if direct is not None:
        hessian += direct[:, :dim].nan_to_num(0, 0, 0)
    if through is not None:
        hessian += through[:, :dim].nan_to_num(0, 0, 0) @ models.slopes.mT
    linear = []
    for part, own in zip(parts, slopes, strict=True):
        own = (torch.zeros_like(part) if own is None else own.nan_to_num(0, 0, 0)).mT
        linear.append(Linear(part[:, 0].detach().nan_to_num(), own[..., :dim], own[..., dim:]))
    kink_weights = [own[:, 0].detach().nan_to_num(0, 0, 0) for own in by_kinks]
    return Linearised(rows, linear, (hessian + hessian.mT) / 2, sensitivities, kink_weights)


def _linearise_without_autograd(
    formula: RowFormula,
    step: Tensor,
    models: Expansion,
    directions: Tensor,
    multipliers: list[Tensor] | None,
) -> Linearised:
    """Its slopes are its values at the directions, less those at 0."""
    assert formula.adjoint is not None
    dim = step.shape[1]
    axes = pad(torch.ones_like(step).diag_embed(), (0, 0, 0, 1 + directions.shape[1] - dim))
    outputs = torch.cat([models.values, directions, 0 * models.values], 1)
    rows = formula(torch.cat([step.unsqueeze(1), axes], 1), outputs)
    parts = []
    for part in (rows.objective, rows.constraints):
        slopes = (part[:, 1:-1] - part[:, -1:]).mT
        parts.append(Linear(part[:, 0], slopes[..., :dim], slopes[..., dim:]))
    sensitivities = formula.adjoint(_weights(rows, multipliers))
    return Linearised(rows, parts, models.hessian(sensitivities), sensitivities, [])


def _weights(rows: Rows, multipliers: list[Tensor] | None) -> list[Tensor]:
    """Of each part's rows (b, n) in the Lagrangian."""
    if multipliers is None:
        others = [rows.constraints, *(kink.rows for kink in rows.kinks)]
        return [_top(rows.objective), *(torch.zeros_like(part[:, 0]) for part in others)]
    # The formula counts the top row of each maximum already. The multipliers share that out.
    of_kinks = [
        own - own.sum(1, keepdim=True) * _top(kink.rows) if kink.is_maximum else 0 * own
        for kink, own in zip(rows.kinks, multipliers[2:], strict=True)
    ]
    return [*multipliers[:2], *of_kinks]


def _top(rows: Tensor) -> Tensor:
    values = rows[:, 0].detach()
    return torch.zeros_like(values).scatter_(1, values.nan_to_num().argmax(1, keepdim=True), 1)
