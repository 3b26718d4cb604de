"""Trust-region steps on a quadratic, in a metric that follows its curvature."""

import torch
from torch import Tensor

from saea_torch.surrogates.taylor import Taylor

_STRETCH = 0.35  # 0.5 would make the quadratic round, but its small eigenvalues are uncertain
_FLATTEST = 1e-4  # of the mean curvature


def curvature_metric(hessian: Tensor) -> tuple[Tensor, Tensor]:
    """M (d, d) and its inverse. A step s has the length ‖s M‖: longer where f bends more."""
    values, vectors = torch.linalg.eigh(hessian)
    stretch = (values.abs() / values.abs().mean().clamp_min(1e-200) + _FLATTEST) ** _STRETCH
    stretch = stretch / stretch.log().mean().exp()
    return vectors * stretch, (vectors / stretch).mT


def trust_steps(
    model: Taylor, centre: Tensor, inverse: Tensor, radii: Tensor, fixed: Tensor | None = None
) -> Tensor:
    """For each radius (m,), the step (m, d) within it and the unit cube that gains most."""
    gradient, hessian = model.gradient, model.hessian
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
    grid = torch.logspace(-7, 0.01, 160, device=centre.device, dtype=centre.dtype).unsqueeze(1)
    shifts = grid * slopes.norm() / radii.min()
    z = -slopes / (values - values[0].clamp_max(0) + shifts).clamp_min(1e-300)
    steps = (centre + z @ vectors.mT @ inverse).clamp(0, 1) - centre
    changes = model.change(steps).where(z.norm(dim=1) <= radii.unsqueeze(1), torch.inf)
    return steps[changes.argmin(1)]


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
