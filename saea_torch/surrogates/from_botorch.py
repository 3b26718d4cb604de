"""A batched BoTorch model as a surrogate."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions import Normal

from saea_torch import _checks
from saea_torch._imports import import_quietly
from saea_torch.surrogates.base import ScaledSurrogate, Surrogate, one_for_zero, training_data
from saea_torch.surrogates.queries import predict_in_chunks

_DATA = "points", "values", "counts"
_ENTRIES = 128  # for a query point, whatever n is: GPyTorch's calls are dear, and grow as p²


class FromBoTorch(Surrogate):
    """A BoTorch model for each training set, as one batch. It sees x in the unit cube, and
    standardised y. Sets of unequal size, and models that take no batch, are fitted one by one.

    An ensemble or a fully Bayesian model predicts by its mixture. The `state_dict` holds the
    training data too, so it loads into a model that has not been fitted.

    Args:
        model: A class such as `SingleTaskGP`, or a function of x (..., n, d) and y (..., n, 1).
        steps: Of L-BFGS on the exact marginal likelihood.
        train: A function that trains the model, in place of those.
    """

    x_mean: Tensor  # (..., 1, d): the middle of the points' box
    x_scale: Tensor
    y_mean: Tensor  # (..., 1)
    y_scale: Tensor
    points: Tensor  # (..., n, d), scaled, the real ones first. GPyTorch saves no training data.
    values: Tensor  # (..., n), scaled
    counts: Tensor  # (...,): of the real points
    _query: Any = ScaledSurrogate._query

    @_checks.suggests_options
    def __init__(
        self,
        model: Callable[[Tensor, Tensor], Any],
        *,
        steps: int = 30,
        train: Callable[[Any], Any] | None = None,
    ) -> None:
        if isinstance(model, nn.Module) or not callable(model):
            raise TypeError("FromBoTorch takes a class such as SingleTaskGP, and not a model.")
        super().__init__()
        self._build, self._train = model, train
        self.steps = _checks.count("steps", steps, 0)
        self._declare("x_mean", "x_scale", "y_mean", "y_scale", *_DATA)

    def extra_repr(self) -> str:
        return f"{getattr(self._build, '__name__', self._build)}, steps={self.steps}"

    def fit(self, x: Any, y: Any, mask: Any = None) -> Self:
        x, y, used = training_data(x, y, mask)
        self.counts = used.sum(-1)
        order = used.argsort(dim=-1, descending=True, stable=True)
        x, y = x.take_along_dim(order.unsqueeze(-1), -2), y.gather(-1, order)
        used = used.gather(-1, order)
        low, high = x.where(used.unsqueeze(-1) > 0, x[..., :1, :]).aminmax(dim=-2, keepdim=True)
        self.x_mean = (low + high) / 2
        self.x_scale = one_for_zero(high - low)
        share = used / self.counts.unsqueeze(-1)
        self.y_mean = (share * y).sum(-1, keepdim=True)
        deviation = (share * (y - self.y_mean).square()).sum(-1, keepdim=True).sqrt()
        self.y_scale = one_for_zero(deviation)
        self.points, self.values = self._scale(x), (y - self.y_mean) / self.y_scale
        with torch.enable_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of scaling, jitter and the limit on the steps
            model = self._build_models(self.points, self.values, self.counts)
            for own in model if isinstance(model, nn.ModuleList) else [model]:
                (self._train or self._maximise_likelihood)(own)
        self.model = model.eval().requires_grad_(False)
        return self

    def forward(self, x: Any) -> Tensor:
        """Predict at x (..., m, d)."""
        x = self._query(x)
        mean = self._marginal(_mean, x)
        return (self.y_mean + self.y_scale * mean).to(x.dtype)

    def predictive(self, x: Any) -> Normal:
        """The distribution (..., m) at x (..., m, d), without the noise."""
        x = self._query(x)
        deviation = self.y_scale * self._marginal(_variance, x).sqrt()
        return Normal(self(x), deviation.to(x.dtype), validate_args=False)

    def predict_jointly(self, x: Any) -> tuple[Tensor, Tensor]:
        """The mean (..., m) and the covariance (..., m, m) at x (..., m, d)."""
        x = self._query(x)
        covariance = self._moment(_covariance, x)
        return self(x), (self.y_scale.square().unsqueeze(-1) * covariance).to(x.dtype)

    def _noise(self, x: Tensor) -> Tensor:
        """The variance (..., m) that an observation adds."""
        noisy = self._moment(_variance, x, observation_noise=True)
        return self.y_scale.square() * (noisy - self._moment(_variance, x)).clamp_min(0)

    def _scale(self, x: Tensor) -> Tensor:
        return (x.to(self.x_mean.dtype) - self.x_mean) / self.x_scale + 1 / 2

    def _marginal(self, of: Callable[[Any], Tensor], x: Tensor) -> Tensor:
        """A `_moment` of each point alone."""
        return predict_in_chunks(lambda x: [self._moment(of, x)], x, self.counts.shape, _ENTRIES)[0]

    def _moment(self, of: Callable[[Any], Tensor], x: Tensor, **options: Any) -> Tensor:
        """Of the scaled posterior."""
        x = self._scale(x)
        if not isinstance(self.model, nn.ModuleList):
            return of(self.model.posterior(x, **options))
        batch, count = x.shape[:-2], len(self.model)
        owners = torch.arange(count, device=x.device, dtype=torch.int64).view(self.counts.shape)
        order = owners.expand(batch).flatten().argsort(stable=True)
        queries = x.reshape(-1, *x.shape[-2:])[order].chunk(count)
        pairs: Any = zip(self.model, queries, strict=True)
        found = torch.cat([of(model.posterior(own, **options)) for model, own in pairs])
        return found[order.argsort()].unflatten(0, batch)

    def _build_models(self, points: Tensor, values: Tensor, counts: Tensor) -> Any:
        """One model of all the sets, or else a list with one for each."""
        sizes, values = counts.long().flatten().tolist(), values.unsqueeze(-1)
        if counts.ndim == 0:
            return self._build(points[: sizes[0]], values[: sizes[0]])
        if len(set(sizes)) == 1:
            with suppress(import_quietly("botorch.exceptions").UnsupportedError, ValueError):
                return self._build(points[..., : sizes[0], :], values[..., : sizes[0], :])
        sets = zip(points.flatten(0, -3), values.flatten(0, -3), sizes, strict=True)
        return nn.ModuleList(self._build(x[:size], y[:size]) for x, y, size in sets)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """Builds the model on the saved data, whatever this one was fitted to."""
        if prefix + "points" not in state and prefix + "y_mean" in state:
            self._add_training_data(state, prefix)
        if prefix + "points" in state and state[prefix + "points"].numel():
            device = self.x_mean.device if self.x_mean.numel() else None
            with warnings.catch_warnings(action="ignore"):
                model = self._build_models(*(state[prefix + name].to(device) for name in _DATA))
                for name, own in _by_prefix(model, f"{prefix}model."):
                    keys = [key for key in state if key.startswith(name)]
                    own.load_state_dict({key.removeprefix(name): state[key] for key in keys})
            self.model = model.eval().requires_grad_(False)
        super()._load_from_state_dict(state, prefix, *args)

    def _add_training_data(self, state: dict[str, Any], prefix: str) -> None:
        """This model's, to a state of release 0.4, which has none."""
        for name in ("x_mean", "x_scale", "y_mean", "y_scale"):
            own, saved = self.get_buffer(name), state[prefix + name]
            if own.shape != saved.shape or not torch.allclose(own, saved.to(own)):
                raise RuntimeError("This state has no training data. Fit to those, then load it.")
        state.update({prefix + name: self.get_buffer(name) for name in _DATA})

    def _maximise_likelihood(self, model: Any) -> None:
        """Without BoTorch's retries, which draw from torch's global generator."""
        likelihood = import_quietly("gpytorch.mlls").ExactMarginalLogLikelihood
        fit = import_quietly("botorch.optim.fit").fit_gpytorch_mll_scipy
        if self.steps:
            fit(likelihood(model.likelihood, model).train(), options={"maxiter": self.steps})


def _by_prefix(model: Any, prefix: str) -> list[tuple[str, Any]]:
    if isinstance(model, nn.ModuleList):
        return [(f"{prefix}{k}.", own) for k, own in enumerate(model)]
    return [(prefix, model)]


# An ensemble's posterior has a dimension of members, and the moments of their mixture.


def _mean(posterior: Any) -> Tensor:
    return getattr(posterior, "mixture_mean", posterior.mean)[..., 0]


def _variance(posterior: Any) -> Tensor:
    return getattr(posterior, "mixture_variance", posterior.variance)[..., 0]


def _covariance(posterior: Any) -> Tensor:
    if hasattr(posterior, "mixture_covariance_matrix"):
        return posterior.mixture_covariance_matrix.to_dense()
    return posterior.distribution.covariance_matrix
