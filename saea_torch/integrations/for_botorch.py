"""Our surrogates as BoTorch's models."""

from typing import Any

import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from saea_torch.surrogates import FromBoTorch, GaussianProcess, Kriging, MaternProcess

_JITTER = 1e-8  # of the variance, since a new observation may repeat an old one


class BoTorchModel(Model):
    """Any fitted surrogate, for the acquisition functions that need only posteriors and fantasies.

    BoTorch maximises, so fit it to the negated values in order to minimise. One that has no
    `predictive`, such as an RBF, is taken as certain. Pathwise sampling and the entropy searches
    read the inside of a GPyTorch model, and do not work.

    It is tested with log expected improvement (analytic, batch and noisy), the upper confidence
    bound, the knowledge gradient and the integrated variance. Fantasies include the noise that the
    surrogate has learnt. Kriging interpolates, so it has none.
    """

    _has_columns, _outputs = False, 1

    def __init__(self, surrogate: Any) -> None:
        super().__init__()
        lead = getattr(surrogate, "members", [surrogate])[0]
        if not isinstance(x := getattr(lead, "x_mean", None), Tensor) or x.numel() == 0:
            raise ValueError(f"BoTorchModel needs a fitted surrogate, got {type(surrogate)}.")
        self.surrogate = surrogate
        self._batch = x.shape[:-2]
        found = surrogate(x)
        self._has_columns = found.ndim == x.ndim
        self._outputs = found.shape[-1] if self._has_columns else 1

    @property
    def num_outputs(self) -> int:
        return self._outputs

    @property
    def batch_shape(self) -> torch.Size:
        return self._batch

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> GPyTorchPosterior:
        """The joint normal distribution at X (..., q, d).

        With `observation_noise=True` it includes the noise that the surrogate has learnt.
        """
        mean, covariance = self._moments(X)
        if isinstance(observation_noise, Tensor):
            noise = observation_noise.mT if self._has_columns else observation_noise[..., 0]
            covariance = covariance + noise.expand_as(mean).diag_embed()
        elif observation_noise:
            noise = self._outputs_first(_learnt_noise(self.surrogate, X)).to(mean.dtype)
            covariance = covariance + noise.expand_as(mean).diag_embed()
        covariance = covariance.expand(*mean.shape, mean.shape[-1])
        kept = output_indices or list(range(self._outputs))
        if self._has_columns:
            index = kept if len(kept) > 1 else kept[0]
            mean, covariance = mean[..., index, :], covariance[..., index, :, :]
        normal = MultivariateNormal(mean, to_linear_operator(covariance))
        if self._has_columns and len(kept) > 1:
            normal = MultitaskMultivariateNormal.from_batch_mvn(normal)
        posterior = GPyTorchPosterior(normal)
        return posterior if posterior_transform is None else posterior_transform(posterior)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any
    ) -> "BoTorchModel":
        """The model that also knows Y (..., m, 1) at X (..., m, d), with the same kernel."""
        if self._has_columns:
            raise ValueError("Only a surrogate of one output can be conditioned.")
        variance = _learnt_noise(self.surrogate, X) if noise is None else noise[..., 0]
        return _Conditioned(self, X, Y[..., 0], variance.to(X.dtype))

    def fantasize(
        self, X: Tensor, sampler: Any, observation_noise: Any = None, **_: Any
    ) -> "BoTorchModel":
        """A batch of models, each conditioned on one sample of the values at X."""
        noise = observation_noise if isinstance(observation_noise, Tensor) else None
        samples = sampler(self.posterior(X, observation_noise=True if noise is None else noise))
        return self.condition_on_observations(X, samples, noise)

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if hasattr(self.surrogate, "predict_jointly"):
            return self.surrogate.predict_jointly(x)
        mean = self._outputs_first(self.surrogate(x))
        return mean, (_JITTER**2 * (mean.detach().square() + _JITTER)).diag_embed()

    def _outputs_first(self, values: Tensor) -> Tensor:
        return values.mT if self._has_columns else values


def _learnt_noise(surrogate: Any, x: Tensor) -> Tensor:
    """Its variance, which broadcasts to the predictions at x. Only a Gaussian process has one."""
    if isinstance(surrogate, MaternProcess):
        variance = surrogate.logs[..., -1:, None].exp() * surrogate.scale
        return surrogate._as_columns(variance) * surrogate.y_scale.square()
    if isinstance(surrogate, GaussianProcess):
        return surrogate.noise.unsqueeze(-1) * surrogate._posterior()[1]
    if isinstance(surrogate, FromBoTorch):
        return surrogate._noise(x)
    return torch.zeros_like(surrogate(x))


class KrigingModel(BoTorchModel):
    """`BoTorchModel` of a `Kriging`."""

    def __init__(self, kriging: Kriging) -> None:
        Model.__init__(self)  # it may be fitted later
        self.kriging = kriging

    @property
    def surrogate(self) -> Kriging:  # type: ignore[override]
        return self.kriging

    @property
    def batch_shape(self) -> torch.Size:
        return self.kriging.theta.shape


class _Conditioned(BoTorchModel):
    def __init__(self, prior: BoTorchModel, x: Tensor, y: Tensor, noise: Tensor) -> None:
        super().__init__(prior.surrogate)
        self._prior, self._x, self._y, self._noise = prior, x, y, noise

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self._y.shape[:-1], self._prior.batch_shape)

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        batch, m = torch.broadcast_shapes(x.shape[:-2], self._x.shape[:-2]), self._x.shape[-2]
        both = torch.cat([t.expand(*batch, *t.shape[-2:]) for t in (self._x, x)], -2)
        mean, covariance = self._prior._moments(both)
        lead = getattr(self.surrogate, "members", [self.surrogate])[0]
        floor = _JITTER * getattr(lead, "variance", 1) * lead.y_scale.square()
        noise = (floor + self._noise).expand_as(covariance[..., 0, :m]).diag_embed()
        lower = torch.linalg.cholesky_ex(covariance[..., :m, :m] + noise).L
        cross = torch.linalg.solve_triangular(lower, covariance[..., :m, m:], upper=False)
        residual = (self._y - mean[..., :m]).unsqueeze(-1)
        shift = cross.mT @ torch.linalg.solve_triangular(lower, residual, upper=False)
        return mean[..., m:] + shift[..., 0], covariance[..., m:, m:] - cross.mT @ cross
