"""Quadratic regression."""

from torch import Tensor

from saea_kernels.types import Covariance, Kind
from saea_torch import _checks
from saea_torch.surrogates.base import ScaledSurrogate
from saea_torch.surrogates.solve import coefficients, tail_values


class Quadratic(ScaledSurrogate):
    """A full quadratic xᵀ H x + g · x + c, by least squares with the penalty ridge · ‖H‖².

    It is solved in the dual form, H = Σⱼ λⱼ xⱼ xⱼᵀ. So the cost depends on the number of points,
    not of terms, and fewer points than terms give the flattest quadratic through them.

    Args:
        ridge: For inputs scaled to the unit ball. More of it gives a smoother model.
    """

    curvature: Tensor  # (..., d, d): H
    tail: Tensor  # (..., 1 + d, 1)

    @_checks.suggests_options
    def __init__(self, ridge: float = 1e-8) -> None:
        super().__init__("curvature", "tail")
        self.ridge = _checks.positive("ridge", ridge)

    def extra_repr(self) -> str:
        return f"ridge={self.ridge}"

    def _fit_scaled(self, x: Tensor, y: Tensor, mask: Tensor, scale: Tensor) -> tuple[Tensor, ...]:
        ones = x.new_ones(len(x))
        covariance = Covariance(Kind.QUADRATIC, shape=ones, ridge=self.ridge * ones)
        weights, tail, _ = coefficients(x, y, mask, covariance, degree=1)
        return x.mT @ (weights * x), tail

    def _predict_scaled(self, x: Tensor) -> Tensor:
        return (x @ self.curvature * x).sum(-1, keepdim=True) + tail_values(self.tail, x)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        slope = 2 * self._scale(self._query(x)) @ self.curvature + self.tail[..., 1:, :].mT
        return self(x), slope * (self.y_scale.unsqueeze(-1) / self.x_scale)
