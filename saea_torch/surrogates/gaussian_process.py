"""A Gaussian process with a length scale for each variable, learnt by GPyTorch in batch mode."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from saea_kernels.types import Covariance, Kind
from saea_torch import _checks
from saea_torch._device import CACHE_BYTES, in_chunks
from saea_torch._imports import import_quietly
from saea_torch.surrogates.rbf import RadialSurrogate
from saea_torch.surrogates.solve import scratch_bytes, solve

_LEARNING_RATE = 0.3


class GaussianProcess(RadialSurrogate):
    """The posterior mean of a GP with a Gaussian kernel, a constant mean and noise.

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

    def _fit_scaled(self, x: Tensor, y: Tensor, mask: Tensor, scale: Tensor) -> tuple[Tensor, ...]:
        def fit_chunk(x: Tensor, y: Tensor, mask: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
            covariance = Covariance(self._kind, torch.full_like(noise, 0.5), noise)
            return solve(x, y, mask, covariance, degree=0)[:2]

        rows = mask.argsort(dim=1, descending=True, stable=True)[:, : self.tuning_points]
        some = (x.take_along_dim(rows.unsqueeze(-1), 1), y[..., 0].gather(1, rows))
        tuning_bytes = 80 * rows.shape[1] ** 2
        lengths, noise = in_chunks(self._tune, *some, mask.gather(1, rows), bytes_each=tuning_bytes)
        x = x / lengths
        fitted = in_chunks(
            fit_chunk, x, y, mask, noise, bytes_each=scratch_bytes(x), on_cpu=CACHE_BYTES
        )
        return x, *fitted, x.new_full((len(x), 1, 1), 0.5), lengths, noise

    def _tune(self, x: Tensor, y: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """The length scales (b, 1, d) and relative noise (b,) of greatest posterior density."""
        gpytorch = import_quietly("gpytorch")
        import_quietly("torch._dynamo")  # Adam imports it, and it adds a warning filter
        batch, dim = x.shape[:1], x.shape[-1]
        count = mask.sum(1, keepdim=True)
        y = (y - (y * mask).sum(1, keepdim=True) / count) * mask
        y = y / (y.square().sum(1, keepdim=True) / count).sqrt().clamp_min(1e-12)
        with torch.device("cpu"):  # GPyTorch makes its parameters on the default device
            shape = gpytorch.kernels.RBFKernel(ard_num_dims=dim, batch_shape=batch)
            kernel = gpytorch.kernels.ScaleKernel(shape, batch_shape=batch)
        kernel.to(x.device, x.dtype)
        log_noise = x.new_full((len(x), 1), math.log(1e-2)).requires_grad_()
        optimiser = torch.optim.Adam([*kernel.parameters(), log_noise], lr=_LEARNING_RATE)
        pairs = mask.unsqueeze(1) * mask.unsqueeze(2)  # padding is independent of the rest

        def noise() -> Tensor:
            return log_noise.exp() + 1e-6

        with torch.enable_grad():
            for _ in range(self.steps):
                diagonal = (noise() * mask + 1 - mask).diag_embed()
                covariance = torch.addcmul(diagonal, kernel(x).to_dense(), pairs)
                # A log-normal prior keeps the d length scales together, as the points are few.
                spread = shape.lengthscale.log()
                spread = (spread - spread.mean(-1, keepdim=True)).square().sum()
                slope = _deviance_gradient(covariance.detach(), y)
                optimiser.zero_grad()
                ((covariance * slope).sum() + 4 * spread).backward()
                optimiser.step()
        return shape.lengthscale.detach(), (noise()[:, 0] / kernel.outputscale).detach()


def _deviance_gradient(covariance: Tensor, y: Tensor) -> Tensor:
    """∂(yᵀ K⁻¹ y + log det K) / ∂K = K⁻¹ - α αᵀ, which is cheaper than autograd's Cholesky."""
    identity = torch.eye(y.shape[1], device=y.device, dtype=y.dtype)
    root = torch.linalg.solve_triangular(
        torch.linalg.cholesky_ex(covariance).L, identity, upper=False
    )
    inverse = root.mT @ root
    alpha = inverse @ y.unsqueeze(-1)
    return inverse - alpha @ alpha.mT
