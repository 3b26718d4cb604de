"""Smoothing's arithmetic, for a batch of Gaussians: a quadratic of the samples, and its minimum.

Shapes: r Gaussians, n points, d variables. A point is mean + z @ axes, where a typical sample's z
has the length 1.
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from saea_kernels import quadratic_programme
from saea_kernels.types import Programmes
from saea_torch.surrogates.taylor import fit_bowls

# Box-Cox warps c ((1 + rise / c)^p - 1) / p, as (p, c). A positive c counts typical rises. A
# negative c counts largest rises, and undoes a function that levels off. 1e-6 gives a logarithm.
_WARPS = np.array([(1, 1), (0.5, 1), (2, 1), (1e-6, 1), (1e-6, 10), (1e-6, -1.05), (1e-6, -1.5)])


class Sample(NamedTuple):
    """The job's arrays. The function gets each with r in front."""

    z: Any  # (n, d), from far to near
    y: Any  # (n, warps)
    log_slopes: Any  # (n, warps)
    mask: Any  # (n,): ones
    mean: Any  # (d,)
    axes: Any  # (d, d), symmetric
    inverse: Any  # (d, d), of the axes
    noise_models: Any  # (m, 3): the log variances of `fit_bowls`, and p in noise = distance^p


class Bowl(NamedTuple):
    step: Any  # (d,): to the minimum within the typical samples and the cube
    curvatures: Any  # (d,), in z
    directions: Any  # (d, d): their eigenvectors, as columns
    slope: Any  # (): the root mean square of the gradient in z
    error: Any  # ()
    choice: Any  # (): of the noise models


def warped(rises: np.ndarray, typical: float) -> tuple[np.ndarray, np.ndarray]:
    """Each warp (n, w) of the rises (n,) above the lowest value, and the logarithm of its slope.

    Every warp has slope 1 at the lowest value, so small changes keep their size.
    """
    (power, c), top = _WARPS.T, rises.max() + 1e-200
    c = c * np.where(c > 0, max(typical, 1e-9 * top), top)
    logs = np.log1p(rises[:, None] / c)
    return c / power * np.expm1(power * logs), (power - 1) * logs


def bowl_step(sample: Sample) -> Bowl:
    z, y, log_slopes, mask, mean, axes, inverse, noise_models = sample
    metric = inverse @ inverse
    reach = metric.diagonal(dim1=1, dim2=2)
    noises = z.norm(dim=2).clamp_min(1).unsqueeze(1) ** noise_models[..., 2:]
    bowls = fit_bowls(z, axes, reach, y, log_slopes, mask, noise_models[..., :2].exp(), noises)
    gradient, hessian = bowls.gradient.nan_to_num(0, 0, 0), bowls.hessian.nan_to_num(0, 0, 0)
    curvatures, directions = torch.linalg.eigh(hessian)

    # The programme's variables are the cube's, scaled to give the metric a diagonal of ones.
    to_z = inverse * reach.rsqrt().unsqueeze(2)
    size = gradient.norm(dim=1, keepdim=True) + 1e-6 * curvatures.abs().amax(1, True) + 1e-300
    hessian.diagonal(dim1=1, dim2=2).sub_(1.001 * curvatures[:, :1].clamp_max(0))
    no_rows = mean[:, :0]
    step, _ = quadratic_programme.solve(
        Programmes(
            c=(to_z @ gradient.unsqueeze(2))[..., 0] / size,
            hessian=to_z @ hessian @ to_z.mT / size.unsqueeze(2),
            a=axes[:, :0],
            b=no_rows,
            prices=no_rows,
            low=(-mean * reach.sqrt()).clamp(-1e6, -1e-10),
            high=((1 - mean) * reach.sqrt()).clamp(1e-10, 1e6),
            metric=to_z @ to_z.mT,
        )
    )
    slope = gradient.square().mean(1).sqrt()
    step = step.nan_to_num(0, 0, 0) * reach.rsqrt()
    return Bowl(step, curvatures, directions, slope, bowls.error, bowls.choice.to(step.dtype))
