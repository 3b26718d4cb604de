"""`BatchedGP` as a surrogate for anyone's data, with its scaling and its batch shapes."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from saea_torch import _checks
from saea_torch.surrogates.base import ScaledSurrogate, Surrogate, training_data
from saea_torch.surrogates.covariance import DEGREES
from saea_torch.surrogates.process import BatchedGP, Prior, Tuning, fit_hyperparameters
from saea_torch.surrogates.queries import Predict, predict_broadcast, predict_in_chunks


class MaternProcess(ScaledSurrogate):
    """Gaussian processes that learn which variables matter, and how sure they are.

    The kernel is Matérn-5/2 with a length scale for each variable, plus a cubic in each variable
    alone, plus noise.

    Args:
        steps: Of Rprop on the posterior density of the hyperparameters, in each `fit`.
        spread: Of the logarithms of the lengths, in the prior. Raise it if few variables matter.
    """

    logs: Tensor  # (..., d + 4); these six are as in `BatchedGP`
    terms: Tensor
    mask: Tensor
    root: Tensor
    whitened: Tensor
    scale: Tensor
    moves: Tensor  # (..., d + 4), as in `Tuning`

    @_checks.suggests_options
    def __init__(self, *, steps: int = 25, spread: float = 1.5) -> None:
        super().__init__(*BatchedGP._fields, "moves")
        self.steps = _checks.count("steps", steps)
        self.spread = _checks.number("spread", spread, 0.01, 10)
        self._resumed: tuple[Tuning, int] | None = None

    def extra_repr(self) -> str:
        return f"steps={self.steps}, spread={self.spread}"

    @property
    def length_scales(self) -> Tensor:
        """(..., d), in the units of x. A variable that does not matter has a long one."""
        return self.x_scale.squeeze(-2) * (-self.logs[..., : -DEGREES - 1]).exp()

    def forward(self, x: Any) -> Tensor:
        """Predict at x (..., m, d). Returns (..., m), or (..., m, k) for several outputs."""
        x, means = self._query(x), self._gp().means
        (mean,) = self._of_flat_batch(lambda z: [means(z, is_fused=True)], x)
        return self._unscale(mean).to(x.dtype)

    def predict(self, x: Any) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation (..., m) at x (..., m, d), without the noise."""
        x = self._query(x)
        mean, variance = self._of_flat_batch(partial(self._gp().predict, is_fused=True), x)
        deviation = self.y_scale * self._as_columns(variance).sqrt()
        return self._unscale(mean).to(x.dtype), deviation.to(x.dtype)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """By autograd, in chunks, so that no graph holds the whole query."""
        x, batch = self._query(x), self.x_mean.shape[:-2]
        x = x.expand(*np.broadcast_shapes(x.shape[:-2], batch), -1, -1)
        by_autograd = partial(Surrogate.value_and_gradient, self)
        entries = max(self.terms.shape[-2:])
        value, gradient = predict_in_chunks(by_autograd, x, batch, entries)
        return value, gradient

    def predictive(self, x: Any) -> Normal:
        """The distribution (..., m) at x (..., m, d), without the noise."""
        return Normal(*self.predict(x), validate_args=False)

    def predict_jointly(self, x: Any) -> tuple[Tensor, Tensor]:
        """The mean (..., m) and the covariance (..., m, m). Outputs come before the points."""
        x, own = self._query(x), self.x_mean.shape[:-2]
        batch = np.broadcast_shapes(x.shape[:-2], own)
        models = torch.arange(own.numel(), device=x.device, dtype=torch.int64).view(own)
        gp = self._gp().take(models.expand(batch).flatten())
        relative = gp.joint_covariance(self._scale(x).reshape(-1, *x.shape[-2:]))
        relative = relative.view(*batch, *relative.shape[1:])
        mean = self(x)
        variances = self._as_columns(self.scale) * self.y_scale.square()
        if not self._has_columns:
            return mean, (variances.unsqueeze(-1) * relative).to(x.dtype)
        return mean.mT, (variances.mT.unsqueeze(-1) * relative.unsqueeze(-3)).to(x.dtype)

    def extend(self, x: Any, y: Any) -> Self:
        """Add the points x (..., p, d) with values y (..., p), for O(n² p). Nothing is tuned."""
        x, y, _ = training_data(self._query(x), y, None, self._several_outputs)
        batch = self.x_mean.shape[:-2]
        if x.shape[:-2] != batch or not (x.isfinite().all() & y.isfinite().all()):
            raise ValueError(
                f"Expected finite points and values for each of {tuple(batch)} models."
            )
        y = ((y - self.y_mean) / self.y_scale).reshape(-1, x.shape[-2], self.whitened.shape[-1])
        extended = self._gp().extend(self._scale(x).reshape(-1, *x.shape[-2:]), y)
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
        targets = self._tuning_targets(y)
        logs, moves = fit_hyperparameters(x, targets, mask, prior, steps, start, is_fused=True)
        return *BatchedGP.fit(logs, x, y, mask), moves

    def _tuning_targets(self, y: Tensor) -> Tensor:
        """The outputs that the hyperparameters are fitted to."""
        return y

    def _gp(self) -> BatchedGP:
        """The scaled models, with one batch dimension."""
        batch_dims = self.x_mean.ndim - 2
        parts = (getattr(self, name) for name in BatchedGP._fields)
        return BatchedGP(*(t.reshape(-1, *t.shape[batch_dims:]) for t in parts))

    def _entries_per_point(self) -> int:
        return 1 + self.x_mean.shape[-1] // 8  # large chunks, as `BatchedGP` cuts them further

    def _of_flat_batch(self, predict: Predict, x: Tensor) -> Sequence[Tensor]:
        """A prediction of `_gp`, at x (..., m, d)."""
        batch = self.x_mean.shape[:-2]

        def flattened(z: Tensor) -> list[Tensor]:
            found = predict(z.reshape(batch.numel(), *z.shape[-2:]))
            return [t.reshape(batch + t.shape[1:]) for t in found]

        return self._in_chunks(lambda z: predict_broadcast(flattened, z, batch), x)
