"""Trust-region steps on a quadratic, in a metric that follows its curvature."""

from typing import NamedTuple

import torch
from torch import Tensor

from saea_torch.surrogates.taylor import Taylor

_STRETCH = 0.45  # 0.5 would make the quadratic round, but its small eigenvalues are uncertain
_FLATTEST = 1e-6  # of the mean curvature


class Metric(NamedTuple):
    """A step s has the length ‖s @ matrix‖."""

    matrix: Tensor  # (d, d)
    inverse: Tensor  # (d, d)

    @classmethod
    def along(cls, axes: Tensor, stretch: Tensor) -> "Metric":
        """Both are symmetric, so it does not matter which axes rounding picks among equals."""
        return cls(axes * stretch @ axes.mT, axes / stretch @ axes.mT)


def curvature_metric(hessian: Tensor) -> Metric:
    """A metric in which a step is longer where the function bends more."""
    values, vectors = torch.linalg.eigh(hessian)
    stretch = (values.abs() / values.abs().mean().clamp_min(1e-200) + _FLATTEST) ** _STRETCH
    return Metric.along(vectors, stretch / stretch.log().mean().exp())


def trust_steps(
    model: Taylor, centre: Tensor, ruler: Metric, radii: Tensor, fixed: Tensor | None = None
) -> Tensor:
    """For each radius (m,), the step (m, d) within it and the unit cube that gains most."""
    gradient, hessian, (metric, inverse) = model.gradient, model.hessian, ruler
    blocked = ((centre <= 0) & (gradient > 0)) | ((centre >= 1) & (gradient < 0))
    blocked = blocked if fixed is None else blocked | fixed
    gradient = gradient * ~blocked
    hessian = (
        hessian
        + (1e3 * (hessian.abs().max() + gradient.abs().max() / radii.min()) * blocked).diag()
    )
    values, vectors = torch.linalg.eigh(inverse @ hessian @ inverse.mT)
    slopes = vectors.mT @ (inverse @ gradient)
    # s(μ) = -(H + μ I)⁻¹ g gets shorter as μ grows, so a grid of μ stands in for root finding.
    grid = torch.logspace(-5, 0.25, 22, device=centre.device, dtype=centre.dtype).unsqueeze(1)
    shifts = grid * slopes.norm() / radii.min()
    z = -slopes / (values - values[0].clamp_max(0) + shifts).clamp_min(1e-300)
    z = _shortened(z, z, 3 * radii.max()) @ vectors.mT
    steps = into_cube(centre + z @ inverse * ~blocked, inverse.mT @ inverse) - centre
    steps = _shortened(steps, steps @ metric, radii.view(-1, 1, 1))
    return steps.take_along_dim(model.change(steps).argmin(1).view(-1, 1, 1), 1)[:, 0]


def _shortened(steps: Tensor, z: Tensor, limit: Tensor) -> Tensor:
    return steps * (limit / z.norm(dim=1, keepdim=True)).clamp_max(1)


def into_cube(x: Tensor, covariance: Tensor) -> Tensor:
    """The points x (m, d), moved into the unit cube along the directions of large variance.

    Clamping alone would throw a point out of a narrow valley that runs at an angle to the axes.
    """
    moved, edge, held = x, x, torch.zeros_like(x, dtype=torch.bool)
    for _ in range(3):
        outside = (moved - 0.5).abs() > 0.5 + 1e-12
        edge, held = moved.clamp(0, 1).where(outside, edge), held | outside
        news, most = torch.stack([outside.sum(), held.sum(1).max()]).cpu().tolist()
        if not news:
            break
        # Condition a Gaussian around each point on its held variables being at their bounds.
        is_held, which = held.to(x.dtype).topk(most)
        rows = covariance[which] * is_held.unsqueeze(2)
        block = rows.take_along_dim(which.unsqueeze(1), 2) * is_held.unsqueeze(1)
        gaps = (edge - x).gather(1, which) * is_held
        pull = torch.linalg.solve_ex(block + (1 - is_held).diag_embed(), gaps).result
        moved = x + (pull.nan_to_num(0, 0, 0).unsqueeze(1) @ rows)[:, 0]
    return moved.clamp(0, 1)


def least_covered(z: Tensor, normal: Tensor) -> Tensor:
    """Unit vectors (m, d), turned from `normal` toward where the steps z (n, d) have not been.

    Steps of about length 1 count most.
    """
    z = z / (1 + z.square().sum(1, keepdim=True)) ** 1.5
    cover = z.mT @ z
    cover = cover / cover.diagonal().mean().clamp_min(1e-200)
    cover.diagonal().add_(1e-3)
    directions = torch.cholesky_solve(normal.mT, torch.linalg.cholesky_ex(cover).L).mT
    return directions / directions.norm(dim=1, keepdim=True)
