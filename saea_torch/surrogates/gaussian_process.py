"""A Gaussian process with a length scale for each variable, learnt for a whole batch at once."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Normal

from saea_kernels import fused
from saea_kernels.radial import squared_distances
from saea_kernels.types import Covariance, Kind
from saea_torch import _checks
from saea_torch._device import in_chunks
from saea_torch.surrogates import likelihood
from saea_torch.surrogates.rbf import RadialSurrogate
from saea_torch.surrogates.solve import coefficients

_LEARNING_RATE = 0.3
_FIRST_NOISE, _LEAST_NOISE = 1e-2, 1e-6
_PRIOR = 4  # times the squared spread of the log lengths, which keeps them together on few points


class GaussianProcess(RadialSurrogate):
    """Gaussian processes with a Gaussian kernel, a constant mean and noise.

    Args:
        steps: Of Adam on the marginal likelihood.
        tuning_points: The hyperparameters are learnt on this many of the first training points.
            The posterior then uses all of them.
    """

    relative_scale: Tensor  # (..., 1, d)
    noise: Tensor  # (...,): the noise variance over the signal variance

    @_checks.suggests_options
    def __init__(self, *, steps: int = 10, tuning_points: int = 64) -> None:
        super().__init__(Kind.GAUSSIAN, "relative_scale", "noise")
        self.steps = _checks.count("steps", steps)
        self.tuning_points = _checks.count("tuning_points", tuning_points, 2)

    def extra_repr(self) -> str:
        return f"steps={self.steps}, tuning_points={self.tuning_points}"

    @property
    def length_scales(self) -> Tensor:
        """ℓ in exp(-Σᵢ (Δxᵢ / ℓᵢ)² / 2), (..., d)."""
        return self.x_scale.squeeze(-2)

    def fit(self, x: Any, y: Any, mask: Any = None) -> Self:
        super().fit(x, y, mask)
        self.x_scale = self.x_scale * self.relative_scale
        return self

    def predictive(self, x: Any) -> Normal:
        """The distribution (..., m) at x (..., m, d), without the noise. It costs n³."""
        x = self._query(x)
        whiten, variance = self._posterior()

        def deviation(z: Tensor) -> list[Tensor]:
            return [(variance * (1 - whiten(z).square().sum(-2)).clamp_min(1e-15)).sqrt()]

        return Normal(self(x), self._in_chunks(deviation, x)[0].to(x.dtype), validate_args=False)

    def predict_jointly(self, x: Any) -> tuple[Tensor, Tensor]:
        """The mean (..., m) and the covariance (..., m, m) at x (..., m, d)."""
        x = self._query(x)
        z = self._scale(x)
        whiten, variance = self._posterior()
        cross = whiten(z)
        relative = _correlation(z) - cross.mT @ cross
        relative = relative + torch.full_like(z[..., 0], 1e-13).diag_embed()
        return self(x), (variance.unsqueeze(-1) * relative).to(x.dtype)

    def _posterior(self) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """The map from scaled points to L⁻¹ k (..., n, m), and the signal variance (..., 1).

        L is made afresh, as most fits serve only for their means. Padding has no weight.
        """
        mask = (self.weights[..., 0] != 0).to(self.weights.dtype)
        noise = self.noise.unsqueeze(-1)
        covariance = likelihood.add_noise_(_correlation(self.centres), noise, mask, jitter=0)
        lower, _ = likelihood.cholesky(covariance)
        squares = (lower.mT @ self.weights).square().sum(-2)
        scale = squares / mask.sum(-1, keepdim=True).clamp_min(1)

        def whiten(z: Tensor) -> Tensor:
            cross = (-self._scaled_squares(z)).exp().mT * mask.unsqueeze(-1)
            return torch.linalg.solve_triangular(lower, cross, upper=False)

        return whiten, scale * self.y_scale.square()

    def _fit_scaled(self, x: Tensor, y: Tensor, mask: Tensor, scale: Tensor) -> tuple[Tensor, ...]:
        rows = mask.argsort(dim=1, descending=True, stable=True)[:, : self.tuning_points]
        first = x.take_along_dim(rows.unsqueeze(-1), 1), y[..., 0].gather(1, rows)
        size = 80 * rows.shape[1] ** 2
        lengths, noise = in_chunks(self._tune, *first, mask.gather(1, rows), bytes_each=size)
        x = x / lengths
        shape = torch.full_like(noise, 0.5)
        weights, tail, _ = coefficients(x, y, mask, Covariance(self._kind, shape, noise), degree=0)
        return x, weights, tail, shape.view(-1, 1, 1), lengths, noise

    def _tune(self, x: Tensor, y: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """The length scales (b, 1, d) and relative noise (b,) of greatest posterior density."""
        count = mask.sum(1, keepdim=True)
        y = (y - (y * mask).sum(1, keepdim=True) / count) * mask
        y = y / (y.square().sum(1, keepdim=True) / count).sqrt().clamp_min(1e-12)
        # As in GPyTorch, the d lengths and the signal are softplus(raw). The noise is exp(raw).
        raw = x.new_zeros(len(x), x.shape[2] + 2)
        raw[:, -1] = math.log(_FIRST_NOISE)
        mean, square = torch.zeros_like(raw), torch.zeros_like(raw)
        for step in range(1, self.steps + 1):  # Adam
            gradient = _posterior_gradient(raw, x, y, mask)
            mean = mean.lerp(gradient, 0.1)
            square = square.lerp(gradient.square(), 0.001)
            size = (square / (1 - 0.999**step)).sqrt() + 1e-8
            raw -= _LEARNING_RATE / (1 - 0.9**step) * mean / size
        lengths, signal, noise = _hyperparameters(raw)
        return lengths, (noise / signal).flatten()


def _correlation(z: Tensor) -> Tensor:
    return (-squared_distances(z, z) / 2).exp()


def _hyperparameters(raw: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The lengths (b, 1, d), and the variances (b, 1, 1) of the signal and the noise."""
    positive = torch.nn.functional.softplus(raw).unsqueeze(1)
    return positive[..., :-2], positive[..., -2:-1], raw[:, None, -1:].exp() + _LEAST_NOISE


def _posterior_gradient(raw: Tensor, x: Tensor, y: Tensor, mask: Tensor) -> Tensor:
    """Of yᵀ K⁻¹ y + log det K + the prior. It is quicker by hand than by autograd."""
    positive = torch.nn.functional.softplus(raw[:, :-1])
    lengths, signal, noise = _hyperparameters(raw)
    data = x / lengths, y, mask, torch.cat([signal, noise], 2)[:, 0]
    gradient = fused("gaussian_slopes", x.device, *data)
    if gradient is None:
        gradient = slopes(*data)
    logs = lengths[:, 0].log()
    gradient[:, :-2] += 2 * _PRIOR * (logs - logs.mean(1, keepdim=True))
    return gradient * torch.cat([raw[:, :-1].sigmoid() / positive, raw[:, -1:].exp()], 1)


def slopes(z: Tensor, y: Tensor, mask: Tensor, variances: Tensor) -> Tensor:
    """(b, d + 2): the deviance's gradient in each log length, the log signal and the noise.

    z (b, n, d) is in lengths, and `variances` (b, 2) has the signal and the noise.
    """
    signal, noise = variances.split(1, 1)
    kernel = _correlation(z).mul_(signal.unsqueeze(2))
    root, _ = likelihood.inverse_root(likelihood.add_noise_(kernel.clone(), noise, mask, jitter=0))
    by_covariance = likelihood.deviance_by_covariance(root, root.mT @ (root @ y.unsqueeze(2)))
    by_noise = by_covariance.diagonal(dim1=1, dim2=2).mul_(mask).sum(1)
    by_log_kernel = by_covariance.mul_(kernel)
    by_lengths = likelihood.weighted_squared_gaps(by_log_kernel, z)
    return torch.column_stack([by_lengths, by_log_kernel.sum((1, 2)), by_noise])
