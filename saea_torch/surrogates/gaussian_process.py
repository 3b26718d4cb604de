"""A Gaussian process with a length scale for each variable, learnt for a whole batch at once."""

import math
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Normal

import saea_kernels
from saea_kernels.radial import squared_distances
from saea_kernels.types import Covariance, Kind
from saea_torch import _checks
from saea_torch._device import in_chunks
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
        x, (lower, kept, variance) = self._query(x), self._factor()

        def deviation(z: Tensor) -> list[Tensor]:
            explained = self._whitened_by(lower, kept, z).square().sum(-2)
            return [(variance * (1 - explained).clamp_min(1e-15)).sqrt()]

        return Normal(self(x), self._in_chunks(deviation, x)[0].to(x.dtype), validate_args=False)

    def predict_jointly(self, x: Any) -> tuple[Tensor, Tensor]:
        """The mean (..., m) and the covariance (..., m, m) at x (..., m, d)."""
        known, variance = self._whitened(z := self._scale(x := self._query(x)))
        left = (-squared_distances(z, z) / 2).exp() - known.mT @ known
        left = left + torch.full_like(z[..., 0], 1e-13).diag_embed()
        return self(x), (variance.unsqueeze(-1) * left).to(x.dtype)

    def _whitened(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """L⁻¹ k (..., n, m), and the likeliest variance (..., 1). Padding has no weight."""
        lower, kept, variance = self._factor()
        return self._whitened_by(lower, kept, x), variance

    def _whitened_by(self, lower: Tensor, kept: Tensor, x: Tensor) -> Tensor:
        cross = (-self._arguments(x)).exp().mT * kept
        return torch.linalg.solve_triangular(lower, cross, upper=False)

    def _factor(self) -> tuple[Tensor, Tensor, Tensor]:
        kept = (self.weights != 0).to(self.weights.dtype)
        shared = (-squared_distances(self.centres, self.centres) / 2).exp() * kept * kept.mT
        noise = self.noise.unsqueeze(-1) * kept[..., 0] + 1 - kept[..., 0]
        lower = torch.linalg.cholesky_ex(shared + noise.diag_embed()).L
        variance = (lower.mT @ self.weights).square().sum(-2) / kept.sum(-2).clamp_min(1)
        return lower, kept, variance * self.y_scale.square()

    def _fit_scaled(self, x: Tensor, y: Tensor, mask: Tensor, scale: Tensor) -> tuple[Tensor, ...]:
        rows = mask.argsort(dim=1, descending=True, stable=True)[:, : self.tuning_points]
        some = (x.take_along_dim(rows.unsqueeze(-1), 1), y[..., 0].gather(1, rows))
        tuning_bytes = 80 * rows.shape[1] ** 2
        lengths, noise = in_chunks(self._tune, *some, mask.gather(1, rows), bytes_each=tuning_bytes)
        x = x / lengths
        fitted = coefficients(
            x, y, mask, Covariance(self._kind, torch.full_like(noise, 0.5), noise), 0
        )[:2]
        return x, *fitted, x.new_full((len(x), 1, 1), 0.5), lengths, noise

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
            slope = _posterior_gradient(raw, x, y, mask)
            mean, square = mean.lerp(slope, 0.1), square.lerp(slope.square(), 0.001)
            size = (square / (1 - 0.999**step)).sqrt() + 1e-8
            raw -= _LEARNING_RATE / (1 - 0.9**step) * mean / size
        lengths, signal, noise = _hyperparameters(raw)
        return lengths, (noise / signal).flatten()


def _hyperparameters(raw: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The lengths (b, 1, d), and the variances (b, 1, 1) of the signal and the noise."""
    positive = torch.nn.functional.softplus(raw).unsqueeze(1)
    return positive[..., :-2], positive[..., -2:-1], raw[:, None, -1:].exp() + _LEAST_NOISE


def _posterior_gradient(raw: Tensor, x: Tensor, y: Tensor, mask: Tensor) -> Tensor:
    """Of yᵀ K⁻¹ y + log det K + the prior. It is quicker by hand than by autograd."""
    positive = torch.nn.functional.softplus(raw[:, :-1])
    lengths, signal, noise = _hyperparameters(raw)
    data = x / lengths, y, mask, torch.cat([signal, noise], 2)[:, 0]
    found = saea_kernels.gaussian_slopes(*data)
    found, logs = slopes(*data) if found is None else found, lengths[:, 0].log()
    found[:, :-2] += 2 * _PRIOR * (logs - logs.mean(1, keepdim=True))
    return found * torch.cat([raw[:, :-1].sigmoid() / positive, raw[:, -1:].exp()], 1)


def slopes(z: Tensor, y: Tensor, mask: Tensor, variances: Tensor) -> Tensor:
    """(b, d + 2): the deviance's, by each log length, the log signal and the noise.

    z (b, n, d) is in lengths, and `variances` (b, 2) has the signal and the noise.
    """
    pairs = mask.unsqueeze(1) * mask.unsqueeze(2)  # padding is independent
    shared = squared_distances(z, z).mul_(-0.5).exp_().mul_(pairs).mul_(variances[:, :1, None])
    covariance = shared + (variances[:, 1:] * mask + 1 - mask).diag_embed()
    identity = torch.eye(y.shape[1], device=y.device, dtype=y.dtype)
    root = torch.linalg.solve_triangular(
        torch.linalg.cholesky_ex(covariance).L, identity, upper=False
    )
    inverse = root.mT @ root
    alpha = inverse @ y.unsqueeze(-1)
    slope = inverse.addcmul_(alpha, alpha.mT, value=-1)  # ∂/∂K = K⁻¹ - α αᵀ
    by_noise = (slope.diagonal(dim1=1, dim2=2) * mask).sum(1)
    sums = slope.mul_(shared).sum(2, keepdim=True)
    return torch.column_stack([2 * (z * (sums * z - slope @ z)).sum(1), sums.sum(1), by_noise])
