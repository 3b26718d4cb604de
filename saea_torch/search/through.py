"""Minimising a formula of models, by sequential quadratic programming, for a batch of runs.

Shapes: r runs, p points of each, d variables, m figures, n rows. A step is in units of the radius.
The figures are made linear at a point, and the formula is computed there and at d points beside it.
Differences of its rows give their slopes. Differences of its gradient give its curvature, which for
a sum of squares is that of Gauss and Newton. The models' own curvature is added to that.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from saea_torch.search.rows import solve_rows

_BESIDE = 1e-6
_PRICE = 100.0  # of a violation, where the objective and each limit change by 1 over the radius
_ROWS = 30  # of each kind, beside one for each variable: only those nearest to the top can bind
_STRIDES = 1, 0.5, 0.2, 0  # of the line search
_SHIFTS = (
    1e-9,
    1e-4,
    1e-3,
    0.01,
    0.1,
    1.01,
)  # of a Hessian's size; the least that makes it convex is added


class Rows(NamedTuple):
    objective: Tensor  # (r, p, n): the largest is minimised
    limits: Tensor  # (r, p, n), at most 0 where they hold
    sides: Tensor  # (n,): the first row of each one's limit, or -1 if it needs no margin
    kinks: list[tuple[Tensor, Tensor, bool]]  # as `Kink`


class Models(Protocol):
    def values(self, steps: Tensor) -> Tensor:
        """(r, p, d) -> (r, p, m)."""

    def linear(self, step: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """At (r, d): the values (r, 1, m), their slopes (r, d, m), and from weights (r, m) the
        Hessian (r, d, d) of that sum of them."""


Formula = Callable[[Tensor, Tensor], Rows]  # of steps (r, p, d) and figures (r, p, m)


class _Group(NamedTuple):
    """Rows of the subproblem."""

    slopes: Tensor  # (r, n, d)
    values: Tensor  # (r, n)
    prices: Tensor  # (r, n)
    level: Tensor | None = None  # (r, 1): the weight of their maximum, if that is what counts
    shares: Tensor | float = 1.0  # (r, n): 1 for the rows that this maximum is of


def minimum_through(
    formula: Formula, models: Models, low: Tensor, high: Tensor, margin: Tensor, rounds: int
) -> Tensor:
    """The best step (r, d) in the unit ball and the box. Limits keep `margin` (r, 1) radii away."""
    is_free, step = high - low > 1e-9, torch.zeros_like(low)
    low, high = low.clamp(-2, -1e-9).where(is_free, -1), high.clamp(1e-9, 2).where(is_free, 1)
    offsets = _BESIDE * pad(is_free.to(low.dtype).diag_embed(), (0, 0, 1, 0))
    strides, weights = low.new_tensor(_STRIDES).unsqueeze(1), None
    for turn in range(rounds):
        rows, hessian, levers = _expanded(formula, models, step, offsets, weights)
        (f, df, near_f), (g, dg) = _top_rows(rows.objective), _differences(rows.limits)
        hessian = hessian * is_free.unsqueeze(1) * is_free.unsqueeze(2)
        if turn == 0:
            top = df[:, :1].norm(dim=2)
            size = top + 1e-3 * hessian.flatten(1).norm(dim=1, keepdim=True) + 1e-150
            scales, margins = _scales(g, dg, rows.sides, margin)
            is_inside = (g / scales <= _BESIDE).all(1, keepdim=True)
        objective = _peak(f, df, 1 / size)
        g, near_g = _highest(g / scales + margins, low.shape[1])
        dg = dg.take_along_dim(near_g.unsqueeze(2), 1) / scales.gather(1, near_g).unsqueeze(2)
        groups, slope = [objective, _excess(g, dg, rows.sides[near_g] >= 0)], 0 * step
        for (kink, _, is_a_peak), lever in zip(rows.kinks, levers, strict=True):
            group, counted = _of_a_kink(kink, lever / size, is_a_peak)
            groups, slope = [*groups, group], slope - counted
        found, duals = _solved(groups, slope, _convex(hessian / size.unsqueeze(2)), step, low, high)
        of_f, of_g, _ = duals.tensor_split([near_f.shape[1], near_f.shape[1] + g.shape[1]], 1)
        of_limits = torch.zeros_like(scales).scatter_add(1, near_g, of_g) * size / scales
        weights = torch.zeros_like(rows.objective[:, 0]).scatter_add(1, near_f, of_f), of_limits

        trials = step.unsqueeze(1) + strides * (found.nan_to_num() * is_free - step).unsqueeze(1)
        seen = formula(trials, models.values(trials))
        excess = pad(seen.limits / scales.unsqueeze(1) + margins.unsqueeze(1), (0, 1)).amax(2)
        merits = seen.objective.amax(2) / size + (2 * of_g.sum(1, keepdim=True) + 0.1) * excess
        if turn == 0:  # it cannot know how the limits bend, and the later rounds correct that
            merits[:, -1] = torch.inf
            merits[:, :1] = merits[:, :1].masked_fill(is_inside & bool(g.shape[1]), -1e300)
        step = trials.take_along_dim(merits.nan_to_num(torch.inf).argmin(1).view(-1, 1, 1), 1)[:, 0]
    return step


def _expanded(
    formula: Formula,
    models: Models,
    step: Tensor,
    offsets: Tensor,
    weights: tuple[Tensor, Tensor] | None,
) -> tuple[Rows, Tensor, list[Tensor]]:
    """The rows at and beside the step, the Lagrangian's Hessian, and the weight of each kink."""
    values, slopes, curvature = models.linear(step)
    with torch.enable_grad():
        steps = (step.unsqueeze(1) + offsets).requires_grad_()
        figures = pad(slopes, (0, 0, 1, 0)).mul_(offsets.sum(2, keepdim=True)).add_(values)
        figures.requires_grad_()
        rows = formula(steps, figures)
        if weights is None:
            top = rows.objective[:, 0].detach()
            weights = (
                one_hot(top.argmax(1), top.shape[1]).to(top.dtype),
                0 * rows.limits[:, 0].detach(),
            )
        total = (
            rows.objective @ weights[0].unsqueeze(2) + rows.limits @ weights[1].unsqueeze(2)
        ).sum()
        inputs = [steps, figures, *(lever for _, lever, _ in rows.kinks)]
        direct, pulls, *levers = torch.autograd.grad(
            total + 0 * steps.sum(), inputs, materialize_grads=True
        )
    gradients = direct + pulls.nan_to_num_() @ slopes.mT
    hessian = (gradients[:, 1:] - gradients[:, :1]) / _BESIDE
    hessian = ((hessian + hessian.mT) / 2 + curvature(pulls[:, 0])).nan_to_num(0, 0, 0)
    return rows, hessian, [lever[:, 0].reshape(len(step), -1).nan_to_num() for lever in levers]


def _differences(rows: Tensor) -> tuple[Tensor, Tensor]:
    """(r, 1 + d, n) -> the values (r, n) and their slopes (r, n, d)."""
    rows = rows.detach()
    return rows[:, 0].nan_to_num(), (rows[:, 1:] - rows[:, :1]).div_(_BESIDE).nan_to_num_(
        0, 0, 0
    ).mT


def _highest(values: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The rows that may bind, the top one first, and their places.

    Neighbours are alike, so the top rows may all be of one lobe. Each stretch adds its own top.
    """
    count, stretches = values.shape[1], _ROWS + 2 * dim
    if count <= stretches + _ROWS + dim:
        return values.topk(count)
    top, length = values.topk(_ROWS + dim).indices, -(-count // stretches)
    rest = pad(values.scatter(1, top, -torch.inf), (0, -count % length), value=-torch.inf)
    starts = torch.arange(0, count, length, device=values.device, dtype=torch.int64)
    places = torch.cat([top, starts + rest.unflatten(1, (-1, length)).argmax(2)], 1)
    return values.gather(1, places), places


def _top_rows(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """As `_differences`, but only of the rows that may be on top, and with their places."""
    values, near = _highest(rows[:, 0].detach().nan_to_num(), rows.shape[1] - 1)
    return values, _differences(rows.detach().take_along_dim(near.unsqueeze(1), 2))[1], near


def _peak(values: Tensor, slopes: Tensor, weight: Tensor) -> _Group:
    """A maximum with that weight (r, 1), whose top row is the first."""
    gaps = (weight * (values - values[:, :1])).nan_to_num(-torch.inf).clamp_min(-1e3)
    prices = torch.full_like(gaps, 2)
    return _Group(weight.unsqueeze(2) * slopes, gaps, prices, torch.ones_like(weight))


def _scales(g: Tensor, dg: Tensor, sides: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
    """(r, n) each. The entries of one limit share a scale, as the worst of them counts."""
    own, firsts = dg.norm(dim=2) + 1e-4 * g.abs() + 1e-150, sides.clamp_min(0).expand_as(g)
    shared = torch.zeros_like(g).scatter_reduce(1, firsts, own * (sides >= 0), "amax")
    scales = shared.gather(1, firsts).where(sides >= 0, own)
    return scales, margin * (sides >= 0) * own / scales + 1e-7


def _excess(values: Tensor, slopes: Tensor, may_yield: Tensor) -> _Group:
    """The largest violation has a price. A last row of zeros keeps it from being negative."""
    values = pad(values.clamp(-3, 1e3), (0, 1))
    prices, shares = torch.full_like(values, 2 * _PRICE), pad(may_yield, (0, 1), value=True)
    return _Group(pad(slopes, (0, 0, 0, 1)), values, prices, prices[:, :1] / 2, shares.to(values))


def _of_a_kink(rows: Tensor, weights: Tensor, is_a_peak: bool) -> tuple[_Group, Tensor]:
    """Its rows, and the slope (r, d) that has been counted for them. A concave one stays linear."""
    weights = weights.clamp_min(0)
    if is_a_peak:
        group = _peak(*_top_rows(rows)[:2], weights)
        return group, group.slopes[:, 0]
    values, slopes = _differences(rows)
    nearness = -values.abs() / (slopes.norm(dim=2) + 1e-150) - 1e9 * (weights == 0)
    near = nearness.topk(min(values.shape[1], _ROWS + slopes.shape[2])).indices
    weights = weights.gather(1, near)
    values, slopes = (
        weights * values.gather(1, near),
        weights.unsqueeze(2) * slopes.take_along_dim(near.unsqueeze(2), 1),
    )
    counted = (slopes * (values > 0).unsqueeze(2)).sum(1)
    return _Group(slopes, values.clamp(-1e3, 1e3), torch.ones_like(values)), counted


def _solved(
    groups: list[_Group], slope: Tensor, hessian: Tensor, step: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    """The groups are linear around `step`, and the ball is around 0."""
    levels = [group.level for group in groups if group.level is not None]
    columns, k = [], 0
    for group in groups:
        columns.append(pad(group.slopes, (0, len(levels))))
        if group.level is not None:
            columns[-1][..., step.shape[1] + k], k = -group.shares, k + 1
    a = torch.cat(columns, 1)
    b = (
        torch.cat([group.values for group in groups], 1)
        - (a[..., : step.shape[1]] @ step.unsqueeze(2))[..., 0]
    )
    c = torch.cat([slope - (hessian @ step.unsqueeze(2))[..., 0], *levels], 1)
    return solve_rows(c, hessian, a, b, torch.cat([group.prices for group in groups], 1), low, high)


def _convex(hessian: Tensor) -> Tensor:
    shifts = hessian.new_tensor(_SHIFTS) * hessian.flatten(1).norm(dim=1, keepdim=True) + 1e-12
    each = hessian.unsqueeze(1) + shifts.unsqueeze(2).expand(-1, -1, hessian.shape[1]).diag_embed()
    first = (torch.linalg.cholesky_ex(each).info == 0).to(hessian.dtype).argmax(1)
    return each.take_along_dim(first.view(-1, 1, 1, 1), 1)[:, 0]
