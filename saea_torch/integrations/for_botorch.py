"""Our Kriging as a BoTorch model."""

from typing import Any

import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from saea_torch.surrogates import Kriging

_JITTER = 1e-8  # of the variance, since a new observation may repeat an old one


class KrigingModel(Model):
    """A fitted `Kriging`, for the acquisition functions that need only posteriors and fantasies.

    BoTorch maximises, so fit the Kriging to the negated values in order to minimise. Pathwise
    sampling and the entropy searches read the inside of a GPyTorch model, and do not work.
    """

    num_outputs = 1

    def __init__(self, kriging: Kriging) -> None:
        super().__init__()
        self.kriging = kriging

    @property
    def batch_shape(self) -> torch.Size:
        return self.kriging.theta.shape

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> GPyTorchPosterior:
        """The joint normal distribution at X (..., q, d). Kriging has no noise of its own."""
        mean, covariance = self._moments(X)
        if isinstance(observation_noise, Tensor):
            covariance = covariance + observation_noise[..., 0].expand_as(mean).diag_embed()
        covariance = to_linear_operator(covariance.expand(*mean.shape, mean.shape[-1]))
        posterior = GPyTorchPosterior(MultivariateNormal(mean, covariance))
        return posterior if posterior_transform is None else posterior_transform(posterior)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any
    ) -> "KrigingModel":
        """The model that also knows Y (..., m, 1) at X (..., m, d), with the same θ."""
        return _Conditioned(self, X, Y[..., 0], 0.0 if noise is None else noise[..., 0])

    def fantasize(
        self, X: Tensor, sampler: Any, observation_noise: Any = None, **_: Any
    ) -> "KrigingModel":
        """A batch of models, each conditioned on one sample of the values at X."""
        noise = observation_noise if isinstance(observation_noise, Tensor) else None
        samples = sampler(self.posterior(X, observation_noise=False if noise is None else noise))
        return self.condition_on_observations(X, samples, noise)

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.kriging.predict_jointly(x)


class _Conditioned(KrigingModel):
    def __init__(self, prior: KrigingModel, x: Tensor, y: Tensor, noise: Tensor | float) -> None:
        super().__init__(prior.kriging)
        self._prior, self._x, self._y, self._noise = prior, x, y, noise

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self._y.shape[:-1], self._prior.batch_shape)

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        batch, m = torch.broadcast_shapes(x.shape[:-2], self._x.shape[:-2]), self._x.shape[-2]
        both = torch.cat([t.expand(*batch, *t.shape[-2:]) for t in (self._x, x)], -2)
        mean, covariance = self._prior._moments(both)
        floor = _JITTER * self.kriging.variance * self.kriging.y_scale.square()
        noise = (floor + self._noise).expand_as(covariance[..., 0, :m]).diag_embed()
        lower = torch.linalg.cholesky_ex(covariance[..., :m, :m] + noise).L
        cross = torch.linalg.solve_triangular(lower, covariance[..., :m, m:], upper=False)
        surprise = (self._y - mean[..., :m]).unsqueeze(-1)
        shift = cross.mT @ torch.linalg.solve_triangular(lower, surprise, upper=False)
        return mean[..., m:] + shift[..., 0], covariance[..., m:, m:] - cross.mT @ cross
