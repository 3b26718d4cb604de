"""The subproblem of `interior_point`, for a batch of tensors and with no wait for the host.

    minimise  c·v + s·H·s / 2 + Σ price · max(A v + b, 0)   with   low <= s <= high,  ‖s‖ <= 1

v is the step s (d,) and then some free levels, each of which stands for a maximum.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

_ITERATIONS = 12
_TO_BOUNDARY = 0.995
_CENTRING = 0.02, 0.3  # of the gap: the least and the most that a step aims to leave


def solve_rows(
    c: Tensor, hessian: Tensor, a: Tensor, b: Tensor, prices: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    """The steps (r, d) and the multipliers (r, n). The box must hold 0, and must not be flat."""
    (count, size), dim = a.shape[1:], low.shape[1]
    levels, sizes = (0, size - dim), [count, count, dim, dim, 1]
    hessian = pad(hessian, levels * 2)
    v = pad((low.clamp_min(-1 / dim) + high.clamp_max(1 / dim)) / 2, levels)
    values, s = (a @ v.unsqueeze(2))[..., 0] + b, v[:, :dim]
    # Slacks and multipliers in pairs: the rows, their excesses, the box's sides, the ball.
    one = torch.ones_like(s[:, :1])
    slack = torch.cat(
        [
            (-values).clamp_min(0) + 1,
            values.clamp_min(0) + 1 / prices.clamp_min(1),
            s - low,
            high - s,
            one,
        ],
        1,
    )
    first = (prices / 2).clamp_max(1 / max(count, 1) ** 0.5)
    dual = torch.cat([first, prices - first, torch.ones_like(slack[:, 2 * count :]) / dim**0.5], 1)
    centring = _CENTRING[1] * one
    for _ in range(_ITERATIONS):
        aims = (centring * (slack * dual).mean(1, keepdim=True)).clamp_min(1e-13)
        firmness, per_slack, per_dual = dual / slack, aims / slack, aims / dual[:, : 2 * count]
        of_rows, of_excess, below, above, ball = firmness.split(sizes, 1)
        _, _, from_below, from_above, from_ball = per_slack.split(sizes, 1)
        s, weights = v[:, :dim], 1 / (1 / of_rows + 1 / of_excess)
        outside, pulled = (s.square().sum(1, keepdim=True) - 1) / 2 + slack[:, -1:], pad(s, levels)
        matrix = torch.baddbmm(hessian, a.mT * weights.unsqueeze(1), a)
        matrix.addcmul_((ball * pulled).unsqueeze(2), pulled.unsqueeze(1))
        matrix.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(
            pad(below + above + dual[:, -1:], levels) + 1e-13
        )
        shifts = weights * (values + per_dual[:, :count] - per_dual[:, count:])
        pull = pad(from_below - from_above, levels) - c - (from_ball + ball * outside) * pulled
        pull = (
            pull.unsqueeze(2)
            - hessian @ v.unsqueeze(2)
            - a.mT @ (dual[:, :count] + shifts).unsqueeze(2)
        )
        lower, info = torch.linalg.cholesky_ex(matrix)
        step = torch.cholesky_solve(pull, lower)
        rise, step = (a @ step)[..., 0], step[..., 0]
        move, of_duals = step[:, :dim], shifts + weights * rise
        boxed = torch.cat([move, -move, -outside - (s * move).sum(1, keepdim=True)], 1)
        rest = (per_slack - dual)[:, 2 * count :] - firmness[:, 2 * count :] * boxed
        dual_step = torch.cat([of_duals, -of_duals, rest], 1)
        slack_step = torch.cat(
            [per_dual - (dual_step / firmness + slack)[:, : 2 * count], boxed], 1
        )
        shrinking = -torch.minimum(slack_step / slack, dual_step / dual).amin(1, keepdim=True)
        length = 1 / (shrinking / _TO_BOUNDARY).maximum(move.norm(dim=1, keepdim=True)).clamp_min(1)
        is_sound = (info == 0).unsqueeze(1) & (length > 0)
        v, values, slack, dual = (
            old.addcmul(length, change).where(is_sound, old)
            for old, change in ((v, step), (values, rise), (slack, slack_step), (dual, dual_step))
        )
        centring = (1 - length.nan_to_num()).square().clamp(*_CENTRING)
    return v[:, :dim], dual[:, :count]
