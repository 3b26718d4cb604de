"""The values behind noisy data, by a Gaussian process whose settings are chosen from a grid.

One eigendecomposition of the kernel serves every level of noise and every output. So this is far
cheaper than `fit_hyperparameters`, and suits a check that a run repeats.
"""

import torch
from torch import Tensor

from saea_torch.surrogates.likelihood import deviance

_LENGTHS = 0.5, 2.0  # of the Gaussian kernel, in median distances
_LOG10_NOISES = -9, 3, 25  # the noise's variance over the signal's: the least, the most, how many


def denoise(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The posterior means and deviations (n, k) at the points x (n, d) of the values y (n, k)."""
    offset = y.mean(0)
    squares = torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist").square()
    median = squares.median()
    squares /= median.where(median > 0, 1)
    fits = [_fit_noise((-squares / (2 * length**2)).exp() + 1, y - offset) for length in _LENGTHS]
    deviances, means, variances = map(torch.stack, zip(*fits, strict=True))
    choice = deviances.argmin(0).view(1, 1, -1)
    mean, variance = means.take_along_dim(choice, 0)[0], variances.take_along_dim(choice, 0)[0]
    return offset + mean, variance.sqrt()


def _fit_noise(kernel: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each output's deviance (k,), means and variances (n, k), at its likeliest level of noise."""
    noises = torch.logspace(*_LOG10_NOISES, device=y.device, dtype=y.dtype)
    spectrum, axes = torch.linalg.eigh(kernel)
    spectrum = spectrum.clamp_min(0)
    rotated = axes.mT @ y  # along the axes, the values are independent
    variances = spectrum + noises.unsqueeze(1)  # (noises, n)
    scales = variances.reciprocal() @ rotated.square() / len(y) + 1e-300  # (noises, k)
    deviances = deviance(scales.unsqueeze(1), variances.sqrt(), torch.ones_like(spectrum))
    least, best = deviances.min(0)
    shrinkage = (spectrum / variances[best]).mT  # (n, k)
    noise = noises[best] * scales.take_along_dim(best.unsqueeze(0), 0)
    return least, axes @ (shrinkage * rotated), axes.square() @ shrinkage * noise
