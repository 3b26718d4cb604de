"""Kriging with one correlation parameter for all variables."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal
from torch.linalg import solve_triangular

from saea_kernels.radial import radial, squared_distances
from saea_kernels.types import Covariance, Kind
from saea_torch import _checks
from saea_torch._device import in_chunks
from saea_torch.surrogates.rbf import RadialSurrogate
from saea_torch.surrogates.solve import (
    SPACING,
    basis,
    coefficients,
    scratch_bytes,
    solve,
    tail_values,
)

THETA_RANGE = (0.01, 20.0)


class Kriging(RadialSurrogate):
    """Universal Kriging with the correlation exp(-θ r²) on standardised inputs, as in DACE.

    Args:
        theta: A fixed θ, or the range in which to maximise the likelihood.
        degree: Of the trend: 1 or 0. With d + 1 points or fewer, a linear trend would leave no
            residual to estimate the variance from, so the trend is constant.
        nugget: Added to the correlation matrix's diagonal.
        grid: How many θ are tried in one batch, evenly spaced in log θ.
        rounds: How many grids are tried, each around the best θ of the last.
    """

    variance: Tensor  # (..., 1): σ²
    lower: Tensor  # (..., n, n): L, with R = L Lᵀ
    whitened_basis: Tensor  # (..., n, terms): L⁻¹ P
    tail_factor: Tensor  # (..., terms, terms)
    kept: Tensor  # (..., n)
    _ends: tuple[Tensor, ...] = ()  # (b, 1) each: a range for each model

    @_checks.suggests_options
    def __init__(
        self,
        theta: float | tuple[float, float] = THETA_RANGE,
        *,
        degree: int = 1,
        nugget: float = 1e-10,
        grid: int = 8,
        rounds: int = 3,
    ) -> None:
        fitted = ("variance", "lower", "whitened_basis", "tail_factor", "kept")
        super().__init__(Kind.GAUSSIAN, *fitted)
        ends = theta if isinstance(theta, tuple | list) else (theta, theta)
        self._low, self._high = sorted(_checks.positive("theta", end) for end in ends)
        self.degree = _checks.count("degree", degree, 0, limit=1)
        self.nugget = _checks.positive("nugget", nugget)
        self.grid = _checks.count("grid", grid, 3)
        self.rounds = _checks.count("rounds", rounds)

    @classmethod
    def beside(cls, theta: Tensor) -> "Kriging":
        """One that tries only half, once and twice each model's θ (b,), within the usual range."""
        model = cls(grid=3, rounds=1)
        theta = theta.unsqueeze(1)
        model._ends = (theta / 2).clamp(*THETA_RANGE), (2 * theta).clamp(*THETA_RANGE)
        return model

    @classmethod
    def at(cls, theta: Tensor) -> "Kriging":
        """One that takes each model's θ (b,) as it is."""
        model = cls(1.0)
        model._ends = theta.unsqueeze(1), theta.unsqueeze(1)
        return model

    @property
    def theta(self) -> Tensor:
        """The fitted θ of each model, (...,)."""
        return self.shape[..., 0, 0]

    def predict(self, x: Any) -> tuple[Tensor, Tensor]:
        """The mean and the variance at x (..., m, d), each (..., m)."""
        query = self._query(x)
        mean, variance = self._in_chunks(self._mean_and_variance, query)
        return mean.to(query.dtype), variance.to(query.dtype)

    def _mean_and_variance(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, whitened, u = self._posterior(x)
        relative = (1 - whitened.square().sum(-2) + u.square().sum(-2)).clamp_min(1e-15)
        return mean, self.variance * relative * self.y_scale.square()

    def predictive(self, x: Any) -> Normal:
        """The distribution (..., m) at x (..., m, d)."""
        mean, variance = self.predict(x)
        return Normal(mean, variance.sqrt(), validate_args=False)

    def predict_jointly(self, x: Any) -> tuple[Tensor, Tensor]:
        """The mean (..., m) and the covariance (..., m, m) at x (..., m, d)."""
        query = self._query(x)
        z = self._scale(query)
        mean, whitened, u = self._posterior(z)
        prior = radial(self._kind, self.shape * squared_distances(z, z))
        jitter = torch.full_like(mean, 1e-13).diag_embed()
        relative = prior - whitened.mT @ whitened + u.mT @ u + jitter
        covariance = (self.variance * self.y_scale.square()).unsqueeze(-1) * relative
        return mean.to(query.dtype), covariance.to(query.dtype)

    def _posterior(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, and the two factors in s² = σ² (1 - rᵀ R⁻¹ r + uᵀ (Pᵀ R⁻¹ P)⁻¹ u)."""
        correlation = radial(self._kind, self._scaled_squares(x)) * self.kept.unsqueeze(-2)
        mean = (correlation @ self.weights + tail_values(self.tail, x)).squeeze(-1)
        whitened = solve_triangular(self.lower, correlation.mT, upper=False)
        degree = int(self.tail_factor.shape[-1] > 1)
        u = self.whitened_basis.mT @ whitened - basis(x, degree).mT  # Pᵀ R⁻¹ r - p
        u = solve_triangular(self.tail_factor, u, upper=False)
        return self.y_mean + self.y_scale * mean, whitened, u

    def log_expected_improvement(self, x: Any, best: float | Tensor) -> Tensor:
        """log E[max(best - f(x), 0)], (..., m). It ranks points where plain EI underflows."""
        return log_expected_improvement(*self.predict(x), best)

    def _input_scale(self, centred: Tensor, share: Tensor) -> Tensor:
        bessel = 1 / (1 - share.amax(-1, keepdim=True)).clamp_min(0.5)  # n / (n - 1)
        deviation = (share @ centred.square() * bessel).sqrt()
        # A variable that does not vary is left with rounding errors, which must not be blown up.
        varies = centred.amax(-2, keepdim=True) - centred.amin(-2, keepdim=True) > 1e-3 * deviation
        return deviation * varies

    def _fit_scaled(self, x: Tensor, y: Tensor, mask: Tensor, scale: Tensor) -> tuple[Tensor, ...]:
        degree = self.degree if x.shape[1] > x.shape[2] + 1 else 0
        theta = self._likeliest_theta(x, y, mask, degree)
        solution = solve(x, y, mask, self._covariance(theta, x.shape[-1]), degree)
        lower, whitened, kept, _ = solution.factor
        model = (x, solution.weights, solution.tail, theta.view(-1, 1, 1))
        return *model, solution.variance, lower, whitened[..., :-1], solution.tail_factor, kept

    def _covariance(self, theta: Tensor, dim: int) -> Covariance:
        nugget = torch.full_like(theta, self.nugget)
        return Covariance(self._kind, theta, nugget, spacing=SPACING * math.sqrt(dim))

    def _likeliest_theta(self, x: Tensor, y: Tensor, mask: Tensor, degree: int) -> Tensor:
        def deviance(model: Tensor, theta: Tensor) -> tuple[Tensor]:
            covariance = self._covariance(theta, x.shape[-1])
            return coefficients(x[model], y[model], mask[model], covariance, degree)[2:]

        low, high = self._ends or (x.new_full((len(x), 1), end) for end in (self._low, self._high))
        if self._low == self._high:
            return low[:, 0]
        steps = torch.linspace(0, 1, self.grid, device=x.device, dtype=x.dtype)
        models = torch.arange(len(x) * self.grid, device=x.device, dtype=torch.int64) // self.grid
        for _ in range(self.rounds):
            thetas = low * (high / low) ** steps  # (b, grid)
            (scores,) = in_chunks(deviance, models, thetas.flatten(), bytes_each=scratch_bytes(x))
            best = scores.view_as(thetas).argmin(1, keepdim=True)
            low = thetas.gather(1, (best - 1).clamp_min(0))
            high = thetas.gather(1, (best + 1).clamp_max(self.grid - 1))
        return thetas.gather(1, best)[:, 0]


def log_expected_improvement(mean: Tensor, variance: Tensor, best: float | Tensor) -> Tensor:
    """log E[max(best - f, 0)] for f ~ N(mean, variance), after Ament et al. 2023.

    With z = (best - mean) / σ and Mills's ratio m = Φ(z) / φ(z), EI = σ φ(z) (1 + z m). Beyond the
    range in which that is accurate, it tends to σ z above and to σ φ(z) / z² below.
    """
    deviation = variance.clamp_min(torch.finfo(variance.dtype).tiny).sqrt()
    z = ((best - mean) / deviation).double()
    low, high = -1e4, 8.0
    inside = z.clamp(low, high)
    mills = math.sqrt(math.pi / 2) * torch.special.erfcx(inside / -math.sqrt(2))
    log_density = -(z.clamp_max(high).square() + math.log(2 * math.pi)) / 2
    beyond = (z / high).clamp_min(1).log() - 2 * (z / low).clamp_min(1).log()
    return deviation.log() + (log_density + (inside * mills).log1p() + beyond).to(mean.dtype)
