"""The default method's Gaussian process, as a surrogate for anyone's data."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Normal

from saea_torch import _checks
from saea_torch.surrogates import fused_processes
from saea_torch.surrogates.base import ScaledSurrogate, training_data
from saea_torch.surrogates.process import CURVES, Prior, Processes, Tuning, polynomials
from saea_torch.surrogates.queries import Predict, for_each_model


class MaternProcess(ScaledSurrogate):
    """Gaussian processes that learn which variables matter, and how sure they are.

    The kernel is Matérn-5/2 with a length scale for each variable, plus a cubic in each variable
    alone, plus noise.

    Args:
        steps: Of Rprop on the posterior density of the hyperparameters, in each `fit`.
        spread: Of the logarithms of the lengths, in the prior. Raise it if few variables matter.
    """

    logs: Tensor  # (..., d + 4); these six are as in `Processes`
    terms: Tensor
    mask: Tensor
    root: Tensor
    whitened: Tensor
    scale: Tensor
    moves: Tensor  # (..., d + 4), as in `Tuning`

    @_checks.suggests_options
    def __init__(self, *, steps: int = 25, spread: float = 1.5) -> None:
        super().__init__(*Processes._fields, "moves")
        self.steps = _checks.count("steps", steps)
        self.spread = _checks.number("spread", spread, 0.01, 10)
        self._resumed: tuple[Tuning, int] | None = None

    def extra_repr(self) -> str:
        return f"steps={self.steps}, spread={self.spread}"

    @property
    def length_scales(self) -> Tensor:
        """(..., d), in the units of x. A variable that does not matter has a long one."""
        return self.x_scale.squeeze(-2) * (-self.logs[..., : -CURVES - 1]).exp()

    def predict(self, x: Any) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation (..., m) at x (..., m, d), without the noise."""
        x = self._query(x)
        posterior = partial(fused_processes.predict, self._processes())
        mean, variance = self._of_flat_batch(posterior, self._scale(x))
        deviation = self.y_scale * self._as_columns(variance).sqrt()
        return self._unscale(mean).to(x.dtype), deviation.to(x.dtype)

    def predictive(self, x: Any) -> Normal:
        """The distribution (..., m) at x (..., m, d), without the noise."""
        return Normal(*self.predict(x), validate_args=False)

    def predict_jointly(self, x: Any) -> tuple[Tensor, Tensor]:
        """The mean (..., m) and the covariance (..., m, m). Outputs come before the points."""
        batch = torch.broadcast_shapes((x := self._query(x)).shape[:-2], self.x_mean.shape[:-2])
        models = torch.arange(self.x_mean[..., 0, 0].numel(), device=x.device, dtype=torch.int64)
        processes = self._processes().take(
            models.view(self.x_mean.shape[:-2]).expand(batch).flatten()
        )
        shares = processes.joint_shares(self._scale(x).reshape(-1, *x.shape[-2:]))
        shares, mean = shares.view(*batch, *shares.shape[1:]), self(x)
        variances = self._as_columns(self.scale) * self.y_scale.square()
        if self.y_mean.ndim < self.x_mean.ndim:
            return mean, (variances.unsqueeze(-1) * shares).to(x.dtype)
        return mean.mT, (variances.mT.unsqueeze(-1) * shares.unsqueeze(-3)).to(x.dtype)

    def extend(self, x: Any, y: Any) -> Self:
        """Add the points x (..., p, d) with values y (..., p), for O(n² p). Nothing is tuned."""
        x, y, _ = training_data(self._query(x), y, None, self._several_outputs)
        batch = self.x_mean.shape[:-2]
        if x.shape[:-2] != batch or not (x.isfinite().all() & y.isfinite().all()):
            raise ValueError(
                f"Expected finite points and values for each of {tuple(batch)} models."
            )
        y = ((y - self.y_mean) / self.y_scale).reshape(-1, x.shape[-2], self.whitened.shape[-1])
        extended = self._processes().extended(self._scale(x).reshape(-1, *x.shape[-2:]), y)
        for name, tensor in extended._asdict().items():
            setattr(self, name, tensor.reshape(batch + tensor.shape[1:]))
        return self

    def refit(self, x: Any, y: Any, mask: Any = None, steps: int = 3) -> Self:
        """Like `fit`, but the tuning goes on from where it was, so a few steps are enough."""
        x = self._query(x)
        if x.shape[:-2] != self.x_mean.shape[:-2]:
            raise ValueError(f"Expected points for each of {tuple(self.x_mean.shape[:-2])} models.")
        tuning = Tuning(*(t.reshape(-1, t.shape[-1]) for t in (self.logs, self.moves)))
        self._resumed = tuning, _checks.count("steps", steps)
        try:
            return self.fit(x, y, mask)
        finally:
            self._resumed = None

    def _input_scale(self, centred: Tensor, share: Tensor) -> Tensor:
        return (12 * share @ centred.square()).sqrt()  # evenly spread points then span ±0.5

    def _fit_scaled(self, x: Tensor, y: Tensor, mask: Tensor, scale: Tensor) -> tuple[Tensor, ...]:
        start, steps = self._resumed or (None, self.steps)
        prior = Prior.usual(x.shape[2], x.new_full((len(x),), self.spread))
        tuning, terms, seen = start or Tuning.at(prior), polynomials(x), self._tuned_on(y)
        for _ in range(steps):
            slope = fused_processes.gradient(tuning.logs, terms, seen, mask)
            tuning = tuning.downhill(slope + 2 * prior.precision * (tuning.logs - prior.mean))
        return *Processes.fit(tuning.logs, x, y, mask), tuning.moves

    def _tuned_on(self, y: Tensor) -> Tensor:
        return y

    def _predict_scaled(self, x: Tensor) -> Tensor:
        return self._of_flat_batch(lambda x: [self._processes().means(x)], x)[0]

    def _processes(self) -> Processes:
        extra = self.x_mean.ndim - 2
        parts = (getattr(self, name) for name in Processes._fields)
        return Processes(*(t.reshape(-1, *t.shape[extra:]) for t in parts))

    def _of_flat_batch(self, predict: Predict, x: Tensor) -> Sequence[Tensor]:
        """predict(x (..., m, d)), where `predict` takes one dimension of models."""
        batch = self.x_mean.shape[:-2]

        def flattened(x: Tensor) -> list[Tensor]:
            found = predict(x.reshape(batch.numel(), *x.shape[-2:]))
            return [t.reshape(batch + t.shape[1:]) for t in found]

        return for_each_model(flattened, x, batch)
