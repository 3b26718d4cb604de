"""Radial basis function interpolation."""

import math
from functools import cache
from typing import Any, Self

import torch
from scipy.special import digamma
from torch import Tensor

from saea_kernels import fused
from saea_kernels.radial import radial, radial_slope, squared_distances
from saea_kernels.types import OUTERMOST_POINTS, ZERO_DISTANCE, Covariance, Kind, RBFSettings
from saea_torch import _checks
from saea_torch._device import CACHE_BYTES, in_chunks
from saea_torch.surrogates.base import ScaledSurrogate, training_data
from saea_torch.surrogates.solve import SPACING, Solution, scratch_bytes, solve, tail_values

_KERNELS = {
    "cubic": Kind.CUBIC,
    "linear": Kind.LINEAR,
    "thin-plate": Kind.THIN_PLATE,
    "thin-plate-spline": Kind.THIN_PLATE,
    "gaussian": Kind.GAUSSIAN,
    "inverse-multiquadric": Kind.INVERSE_MULTIQUADRIC,
}
_WITH_A_SHAPE = Kind.GAUSSIAN, Kind.INVERSE_MULTIQUADRIC  # the others' shape is 1
_ROUNDING = 1e-15  # of a squared distance in the unit ball


class RadialSurrogate(ScaledSurrogate):
    """A weighted sum of radial functions plus a linear tail."""

    centres: Tensor  # (..., n, d)
    squares: Tensor  # (..., n): ‖centre‖²
    weights: Tensor  # (..., n, k)
    tail: Tensor  # (..., 1 + d, k)
    shape: Tensor  # (..., 1, 1)

    def __init__(self, kind: Kind, *fitted: str) -> None:
        super().__init__("centres", "weights", "tail", "shape", *fitted)
        self._declare("squares")
        self._kind = kind

    def fit(self, x: Any, y: Any, mask: Any = None) -> Self:
        super().fit(x, y, mask)
        self.squares = torch.linalg.vector_norm(self.centres, dim=-1).square()
        return self

    def _form(self) -> str:
        return f"a model with the {self._kind.name.lower().replace('_', '-')} kernel"

    def _scaled_squares(self, x: Tensor) -> Tensor:
        """s = shape · r² (..., m, n), of the scaled points x and the centres."""
        s = torch.sub(x.square().sum(-1, keepdim=True), x @ self.centres.mT, alpha=2)
        s += self.squares.unsqueeze(-2)
        # A query on a centre gets a distance of (almost) exactly 0, and no gradient from it.
        s = torch.threshold_(s, _ROUNDING, 1e-30)
        return self.shape * s if self._kind in _WITH_A_SHAPE else s

    def _entries_per_point(self) -> int:
        return max(self.centres.shape[-2:])

    def _predict_scaled(self, x: Tensor) -> Tensor:
        return radial(self._kind, self._scaled_squares(x)) @ self.weights + tail_values(
            self.tail, x
        )

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self._has_columns:
            raise ValueError("value_and_gradient needs a model with one output.")
        value, gradient = self._in_chunks(self._value_and_gradient, self._query(x))
        return value, gradient

    def _value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        s = self._scaled_squares(x)
        phi = radial(self._kind, s)
        value = (phi @ self.weights + tail_values(self.tail, x)).squeeze(-1)
        slopes = radial_slope(self._kind, s, phi).mul_(self.weights.mT)  # (..., m, n)
        if self._kind is Kind.LINEAR:
            slopes.mul_(s > ZERO_DISTANCE)
        gradient = 2 * self.shape * (slopes.sum(-1, keepdim=True) * x - slopes @ self.centres)
        gradient += self.tail[..., 1:, :].mT
        gradient *= self.y_scale.unsqueeze(-1) / self.x_scale
        return torch.addcmul(self.y_mean, self.y_scale, value), gradient


class RBF(RadialSurrogate):
    """Radial basis function interpolation with a polynomial tail, for one output or several.

    Args:
        kernel: "cubic", "linear", "thin-plate", "gaussian" or "inverse-multiquadric".
        degree: Of the tail: 1, or 0 for kernels other than the cubic and the thin-plate.
        epsilon: ε in exp(-(ε r)²) and 1 / √(1 + (ε r)²), as in SciPy.
        width: Without `epsilon`, 1 / ε = width · D_max (d n)^(-1/d), where D_max is the largest
            distance from any training point to one of the 64 outermost.
        ridge: Added to the kernel's diagonal, for inputs scaled to the unit ball. The default
            is just above the rounding error.
        free_constant: With `degree=0`, do not make the weights sum to 0. The constant takes the
            place of the most redundant centre instead, as in MATLAB's `newrbe`.

    Of training points closer together than 1e-5 of the data's radius, only the first is used.
    """

    detail: Tensor  # (...,): the spread of the best tenth of the scaled values
    _several_outputs = True
    _is_fused = True
    free_constant = False  # which an earlier release's pickle lacks

    @_checks.suggests_options
    def __init__(
        self,
        kernel: str = "cubic",
        *,
        degree: int = 1,
        epsilon: float | None = None,
        width: float = 1.0,
        ridge: float = 0.0,
        free_constant: bool = False,
    ) -> None:
        self.kernel = _checks.choice("kernel", kernel, _KERNELS)
        super().__init__(_KERNELS[self.kernel], "detail")
        needs_slopes = self._kind in (Kind.CUBIC, Kind.THIN_PLATE)
        self.degree = _checks.count(f"degree for {kernel!r}", degree, int(needs_slopes), limit=1)
        self.epsilon = None if epsilon is None else _checks.positive("epsilon", epsilon)
        self.width = _checks.positive("width", width)
        self.ridge = _checks.number("ridge", ridge, 0, math.inf)
        self.free_constant = _checks.flag("free_constant", free_constant)
        if self.free_constant and self.degree:
            raise ValueError("free_constant needs degree=0.")

    def extra_repr(self) -> str:
        settings = ("kernel", "degree", "epsilon", "width", "ridge", "free_constant")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in settings)

    def fit(self, x: Any, y: Any, mask: Any = None) -> Self:
        x, y, used = training_data(x, y, mask, several_outputs=True)
        if x.is_cpu and y.shape == used.shape:
            return self._fit_fused(x, y, None, used, y.shape[:-1])
        return super().fit(x, y, mask)

    def fit_unfused(self, x: Tensor, y: Tensor, mask: Tensor | None = None) -> Self:
        """`fit` in plain torch. For a few models, that saves compiling or loading a kernel."""
        self._is_fused = False
        return super().fit(x, y, mask)

    def fit_rows(self, x: Tensor, y: Tensor, rows: Tensor) -> Self:
        """Fit a model to each set of rows (..., n) of the float64 tensors x (N, d) and y (N,).

        On the CPU this is quicker than `fit`. Models share the work on the points that they have in
        common, with each other and with the last call, if those come first in x.
        """
        if not x.is_cpu:
            return self.fit(x[rows], y[rows])
        return self._fit_fused(x, y, rows, None, rows.shape[:-1])

    def take(self, models: Tensor) -> "RBF":
        """A batch (m,) of this batch's models, by their indices (m,), which may repeat."""
        taken = self.copy()
        taken._buffers = {name: t if t is None else t[models] for name, t in self._buffers.items()}
        return taken

    def copy(self) -> Self:
        """One that can be fitted by itself. It is made far sooner than a new torch module."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _buffers=self._buffers.copy())
        return twin

    def _settings(self, dim: int) -> RBFSettings:
        sizes = (self.epsilon or 0.0, self.width) if self._kind in _WITH_A_SHAPE else (0.0, 0.0)
        form = _positive_definite_form(self._kind, dim)
        options = *sizes, self.ridge, self.free_constant
        return RBFSettings(self._kind, self.degree, *options, *form, SPACING)

    def _fit_fused(
        self, x: Tensor, y: Tensor, rows: Tensor | None, mask: Tensor | None, batch: torch.Size
    ) -> Self:
        dim = x.shape[-1]
        shapes = {"x_mean": (1, dim), "centres": (-1, dim), "squares": (-1,), "detail": ()}
        shapes |= {"x_scale": (1, 1), "shape": (1, 1), "weights": (-1, 1), "tail": (-1, 1)}
        buffers = fused("interpolate", x.device, x, y, rows, mask, self._settings(dim))
        for name, array in buffers.items():
            self._buffers[name] = torch.from_numpy(array.reshape((*batch, *shapes.get(name, (1,)))))
        return self

    def _fit_scaled(self, x: Tensor, y: Tensor, mask: Tensor, scale: Tensor) -> tuple[Tensor, ...]:
        def fit_chunk(x: Tensor, y: Tensor, mask: Tensor, scale: Tensor) -> tuple[Tensor, ...]:
            covariance = self._covariance(x, mask, scale)
            solution = solve(x, y, mask, covariance, self.degree, self._is_fused)
            if self.free_constant:
                solution = _free_the_constant(solution)
            return self._absorb_shift(x, solution, covariance)

        fitted = in_chunks(
            fit_chunk, x, y, mask, scale, bytes_each=scratch_bytes(x), on_cpu=CACHE_BYTES
        )
        return x, *fitted, detail_of(y[..., 0], mask)

    def _covariance(self, x: Tensor, mask: Tensor, scale: Tensor) -> Covariance:
        count, dim = x.shape[1:]
        if self._kind not in _WITH_A_SHAPE:
            shape = x.new_ones(len(x))
        elif self.epsilon is not None:
            shape = (self.epsilon * scale[:, 0]).square()
        else:  # padding sits at the mean, so it never adds to the diameter
            outermost = x.norm(dim=-1, keepdim=True).topk(min(count, OUTERMOST_POINTS), 1).indices
            squares = squared_distances(x.take_along_dim(outermost, 1), x)
            squared_diameter = squares.amax((1, 2)).clamp_min(1)
            shape = (dim * mask.sum(1)) ** (2 / dim) / (self.width**2 * squared_diameter)
        settings = self._settings(dim)
        ridge = torch.full_like(shape, settings.ridge_for(count))
        return Covariance(
            self._kind, shape, ridge, settings.square_weight, settings.constant, settings.spacing
        )

    @staticmethod
    def _absorb_shift(x: Tensor, solution: Solution, covariance: Covariance) -> tuple[Tensor, ...]:
        """The weights, the tail, and the shape. The tail takes in what was added to φ."""
        weights, square_weight = solution.weights, covariance.square_weight
        squares = torch.linalg.vector_norm(x, dim=-1) ** 2
        intercept = (covariance.constant - square_weight * squares).unsqueeze(1) @ weights
        moved = torch.cat([intercept, 2 * square_weight * (weights.mT @ x).mT], 1)
        return weights, solution.tail + moved, covariance.shape.view(-1, 1, 1)


@cache
def _positive_definite_form(kind: Kind, dim: int) -> tuple[float, float]:
    """The w and c that make φ(r) - w r² + c positive definite on the unit ball.

    The tail absorbs both terms, so the interpolant stays the same. On [-1, 1], the functions
    1 - |h|, |h|³ - 3h² + 2 and h² log|h| - 1.5h² + 2 are positive definite. Averaging them over
    h = r · u₁, for u uniform on the sphere, carries them to d dimensions.
    """

    def moment(power: int) -> float:  # E |u₁|^power
        logs = math.lgamma((power + 1) / 2) + math.lgamma(dim / 2) - math.lgamma((dim + power) / 2)
        return math.exp(logs) / math.sqrt(math.pi)

    match kind:
        case Kind.LINEAR:
            return 0.0, 1.5 / moment(1)
        case Kind.CUBIC:
            return 3 * moment(2) / moment(3), 2.5 / moment(3)
        case Kind.THIN_PLATE:
            return 1.5 + float(digamma(dim / 2 + 1) - digamma(1.5)) / 2, 2.5 * dim
    return 0.0, 0.0


def _free_the_constant(solution: Solution) -> Solution:
    """Every (λ - t u, c + t) with u = K⁻¹ 1 interpolates. Here λ = 0 where |u| is largest."""
    lower, whitened, *_ = solution.factor
    u = torch.linalg.solve_triangular(lower.mT, whitened[..., :1], upper=True)  # (b, n, 1)
    pivot = u.abs().argmax(1, keepdim=True)
    shift = solution.weights.take_along_dim(pivot, 1) / u.gather(1, pivot)  # (b, 1, k)
    tail = torch.cat([solution.tail[:, :1] + shift, solution.tail[:, 1:]], 1)
    return solution._replace(weights=solution.weights - shift * u, tail=tail)


def detail_of(y: Tensor, mask: Tensor) -> Tensor:
    """(b,): the spread of the best tenth of the scaled values y (b, n)."""
    values = y.where(mask > 0, 1.0)
    best = values.topk(min(values.shape[1], values.shape[1] // 10 + 2), largest=False).values
    return best[:, -1] - best[:, 0]
