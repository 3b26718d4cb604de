"""A batch of convex quadratic programmes in an ellipsoid and a box, with elastic rows.

    minimise  c·v + s·H·s / 2 + Σ penalty · max(A v + b, 0)   with   low <= s <= high,  s·M·s <= 1

v is the step s (d,) and then some free levels, each of which stands for a maximum. The method is
primal-dual interior point. Each row has a multiplier λ in (0, penalty), a slack w and an excess t,
with A v + b + w - t = 0 and λ w = (penalty - λ) t = μ.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from saea_kernels import fused
from saea_kernels.types import CENTRING, GAP, ITERATIONS, TO_BOUNDARY, Programmes

_CHECK_EVERY = 3  # iterations, whether all are solved; a check waits for the device
_FUSED_UP_TO = 160  # variables; larger programmes are quicker in LAPACK's blocks


def solve(programmes: Programmes) -> tuple[Tensor, Tensor]:
    """The steps (r, d) and the rows' multipliers (r, n)."""
    if programmes.c.is_cpu and programmes.low.shape[1] <= _FUSED_UP_TO:
        return fused("solve_programmes", programmes.c.device, programmes)
    return reference(programmes)


def reference(programmes: Programmes) -> tuple[Tensor, Tensor]:
    """In torch, on any device."""
    c, hessian, a, b, penalties, low, high, metric = programmes
    count, dim = b.shape[1], low.shape[1]
    levels, sizes = (0, c.shape[1] - dim), [count, count, dim, dim, 1]
    hessian, metric = pad(hessian, levels * 2), pad(metric, levels * 2)
    s = (low.clamp_min(-1 / dim) + high.clamp_max(1 / dim)) / 2
    v, one = pad(s, levels), torch.ones_like(s[:, :1])
    values = _times(a, v) + b
    # Slacks and multipliers in pairs: the rows, their excesses, the box's sides, the ellipsoid.
    excess = values.clamp_min(0) + 1 / penalties.clamp_min(1)
    slack = torch.cat([(-values).clamp_min(0) + 1, excess, s - low, high - s, one], 1)
    first = (penalties / 2).clamp_max(max(count, 1) ** -0.5)
    others = dim**-0.5 / slack[:, 2 * count :].clamp_min(1)
    dual = torch.cat([first, penalties - first, others], 1)
    centring = CENTRING[1] * one
    for iteration in range(1, ITERATIONS + 1):
        gap = (slack * dual).mean(1, keepdim=True)
        barrier, mu = dual / slack, centring * gap
        per_slack, per_dual = mu / slack, mu / dual[:, : 2 * count]
        of_rows, of_excess, below, above, ball = barrier.split(sizes, 1)
        _, _, from_below, from_above, from_ball = per_slack.split(sizes, 1)
        weights, normal = 1 / (1 / of_rows + 1 / of_excess), _times(metric, v)
        overshoot = ((normal * v).sum(1, keepdim=True) - 1) / 2 + slack[:, -1:]

        matrix = torch.baddbmm(hessian, a.mT * weights.unsqueeze(1), a)
        matrix.addcmul_(dual[:, -1:, None], metric)
        matrix.addcmul_((ball * normal).unsqueeze(2), normal.unsqueeze(1))
        matrix.diagonal(dim1=1, dim2=2).mul_(1 + 1e-14).add_(pad(below + above, levels) + 1e-14)
        shifts = weights * (values + per_dual[:, :count] - per_dual[:, count:])
        rhs = pad(from_below - from_above, levels) - c - (from_ball + ball * overshoot) * normal
        rhs = rhs - _times(hessian, v) - _times(a.mT, dual[:, :count] + shifts)
        lower, info = torch.linalg.cholesky_ex(matrix)
        step = torch.linalg.solve_triangular(lower, rhs.unsqueeze(2), upper=False)
        step = torch.linalg.solve_triangular(lower.mT, step, upper=True)[..., 0]

        a_step, move = _times(a, step), step[:, :dim]
        of_duals = shifts + weights * a_step
        boxed = torch.cat([move, -move, -overshoot - (normal * step).sum(1, keepdim=True)], 1)
        rest = (per_slack - dual)[:, 2 * count :] - barrier[:, 2 * count :] * boxed
        dual_step = torch.cat([of_duals, -of_duals, rest], 1)
        slack_step = torch.cat([per_dual - (dual_step / barrier + slack)[:, : 2 * count], boxed], 1)
        shrinking = -torch.minimum(slack_step / slack, dual_step / dual).amin(1, keepdim=True)
        size = (step * _times(metric, step)).sum(1, keepdim=True).abs().sqrt()
        length = 1 / (shrinking / TO_BOUNDARY).maximum(size).clamp_min(1)
        is_active = (info == 0).unsqueeze(1) & (length > 0) & (gap > GAP)
        v, values, slack, dual = (
            old.addcmul(length, change).where(is_active, old)
            for old, change in ((v, step), (values, a_step), (slack, slack_step), (dual, dual_step))
        )
        centring = (1 - length.nan_to_num()).square().clamp(*CENTRING)
        if iteration % _CHECK_EVERY == 0 and not is_active.any():
            break
    return v[:, :dim], dual[:, :count]


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector.unsqueeze(2))[..., 0]
