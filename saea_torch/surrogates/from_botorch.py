"""A batched BoTorch model as a surrogate."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Normal

from saea_torch import _checks
from saea_torch._imports import import_quietly
from saea_torch.surrogates.base import ScaledSurrogate, Surrogate, training_data


class FromBoTorch(Surrogate):
    """A BoTorch model for each training set, as one batch. It sees x in the unit cube, and
    standardised y. Padding repeats a set's first point.

    Args:
        model: A class such as `SingleTaskGP`, or a function of x (..., n, d) and y (..., n, 1).
        steps: Of L-BFGS on the exact marginal likelihood.
        train: A function that trains the model, in place of those.
    """

    x_mean: Tensor  # (..., 1, d): the middle of the points' box
    x_scale: Tensor
    y_mean: Tensor  # (..., 1)
    y_scale: Tensor
    _query: Any = ScaledSurrogate._query

    @_checks.suggests_options
    def __init__(
        self,
        model: Callable[[Tensor, Tensor], Any],
        *,
        steps: int = 30,
        train: Callable[[Any], Any] | None = None,
    ) -> None:
        if isinstance(model, torch.nn.Module) or not callable(model):
            raise TypeError("FromBoTorch takes a class such as SingleTaskGP, and not a model.")
        super().__init__()
        self._build, self._train, self.steps = model, train, _checks.count("steps", steps, 0)
        self._declare("x_mean", "x_scale", "y_mean", "y_scale")

    def extra_repr(self) -> str:
        return f"{getattr(self._build, '__name__', self._build)}, steps={self.steps}"

    def fit(self, x: Any, y: Any, mask: Any = None) -> Self:
        x, y, used = training_data(x, y, mask)
        first = used.argmax(-1, keepdim=True)
        x = x.where(used.unsqueeze(-1) > 0, x.take_along_dim(first.unsqueeze(-1), -2))
        y = y.where(used > 0, y.gather(-1, first))
        low, high = x.aminmax(dim=-2, keepdim=True)
        self.x_mean, self.x_scale = (low + high) / 2, high - low + (high == low)
        deviation, self.y_mean = torch.std_mean(y, -1, correction=0, keepdim=True)
        self.y_scale = deviation + (deviation == 0)
        with torch.enable_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of scaling, jitter and the limit on the steps
            model = self._build(self._scale(x), ((y - self.y_mean) / self.y_scale).unsqueeze(-1))
            (self._train or self._likeliest)(model)
        self.model = model.eval().requires_grad_(False)
        return self

    def forward(self, x: Any) -> Tensor:
        """Predict at x (..., m, d)."""
        mean = self._posterior(x := self._query(x)).mean[..., 0]
        return (self.y_mean + self.y_scale * mean).to(x.dtype)

    def predictive(self, x: Any) -> Normal:
        """The distribution (..., m) at x (..., m, d), without the noise."""
        posterior = self._posterior(x := self._query(x))
        mean = self.y_mean + self.y_scale * posterior.mean[..., 0]
        deviation = self.y_scale * posterior.variance[..., 0].sqrt()
        return Normal(mean.to(x.dtype), deviation.to(x.dtype), validate_args=False)

    def predict_jointly(self, x: Any) -> tuple[Tensor, Tensor]:
        """The mean (..., m) and the covariance (..., m, m) at x (..., m, d)."""
        covariance = self._posterior(x := self._query(x)).distribution.covariance_matrix
        return self(x), (self.y_scale.square().unsqueeze(-1) * covariance).to(x.dtype)

    def _scale(self, x: Tensor) -> Tensor:
        return (x.to(self.x_mean.dtype) - self.x_mean) / self.x_scale + 1 / 2

    def _posterior(self, x: Tensor) -> Any:
        return self.model.posterior(self._scale(x))

    def _likeliest(self, model: Any) -> None:
        """Without BoTorch's retries, which draw from torch's global generator."""
        evidence = import_quietly("gpytorch.mlls").ExactMarginalLogLikelihood
        fit = import_quietly("botorch.optim.fit").fit_gpytorch_mll_scipy
        if self.steps:
            fit(evidence(model.likelihood, model).train(), options={"maxiter": self.steps})
