"""A model of a finished run, in the user's units."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from saea_kernels.radial import squared_distances
from saea_torch._device import plain_torch
from saea_torch.results.history import History
from saea_torch.statement.points import read_points
from saea_torch.statement.space import Space

_POINTS, _POINTS_PER_VARIABLE = 500, 5  # whichever is more; a fit costs n³
_FEWEST = 5
_LENGTHS = 0.8, 2.5  # of the kernel, in the points' typical distance
_TRENDS = 1e-3, 1e3  # the variance of a bowl in each variable, against the kernel's
_RIDGES = torch.logspace(-11, 3, 15, dtype=torch.float64, device="cpu")
_LIKELIHOOD_POINTS, _LIKELIHOOD_OUTPUTS = 250, 16
_STEPS, _RATE, _LEAST_NOISE = 50, 0.2, 1e-4


class _Fit(NamedTuple):
    scales: Tensor  # (features,)
    length: float
    trend: float
    dual: Tensor  # (n, k)
    misses: Tensor  # (n, k): at each point, of the fit to all the others


class RunModel(nn.Module):
    """Kernel regression on a run's evaluations, with a bowl in each variable as its trend.

    Call it on points (..., d) as an array, a tensor, a DataFrame or dicts. It gives a tensor
    (..., k) of the objectives and then the constraints, or (...) if there is one output. It is
    differentiable in every variable but a `Choice`.

    Attributes:
        error: The root mean square error of each output, by leave-one-out cross-validation.
        r2: The share of each output's variance that those predictions explain.
        outputs: Their names.
    """

    def __init__(self, space: Space, x: np.ndarray, y: np.ndarray) -> None:
        super().__init__()
        self._space, complete = space, np.isfinite(y).all(1) & (x >= 0)[:, space.categorical].all(1)
        rows = np.flatnonzero(complete)
        if len(rows) < _FEWEST or space.dim == 0:
            raise ValueError(
                f"A model needs {_FEWEST} different evaluations with every output, not {len(rows)}."
            )
        count = min(len(rows), max(_POINTS, _POINTS_PER_VARIABLE * space.dim))
        rows = rows[
            np.unique(
                np.append(np.linspace(0, len(rows) - 1, count).astype(int), y[rows, 0].argmin())
            )
        ]
        with plain_torch(torch.device("cpu")):
            z, values = self._features(_tensor(x[rows])), _tensor(y[rows].clip(-1e150, 1e150))
            self._middle, self._mean, spread = z.mean(0), values.mean(0), values.std(0)
            self._z, self._spread = z - self._middle, spread.where(spread > 0, 1)
            self._fit = self._best_fit((values - self._mean) / self._spread)
            variance = self._fit.misses.square().mean(0)
        single = y.shape[1] == 1
        self.error, self.r2 = (
            t.item() if single else t.numpy()
            for t in (variance.sqrt() * self._spread, 1 - variance)
        )
        self.outputs: list[str] = []

    @classmethod
    def of(cls, history: History) -> "RunModel":
        model = cls(history._space(), history.x, np.column_stack([history.y, history.g]))
        model.outputs = list(history._outputs())
        return model

    def forward(self, x: Any) -> Tensor:
        if not isinstance(x, Tensor):
            is_array = isinstance(x, np.ndarray) and x.dtype.kind in "iuf"
            x = _tensor(x if is_array else read_points(x, self._space, "x"))
        if x.shape[-1:] != (len(self._space.names),):
            raise ValueError(
                f"x must have shape (..., {len(self._space.names)}), got {tuple(x.shape)}."
            )
        z = self._features(x.to("cpu", torch.float64).reshape(-1, x.shape[-1])) - self._middle
        y = self._mean + self._spread * self._predicted(z, self._fit)
        return y.reshape(*x.shape[:-1], -1).squeeze(-1).to(x.device)

    def extra_repr(self) -> str:
        return f"{len(self._z)} points, cross-validated R² {np.round(self.r2, 3)}"

    def _features(self, x: Tensor) -> Tensor:
        """(n, D) -> (n, features): the cube's coordinates, with a column for each label."""
        space = self._space
        free, logarithmic = (
            x[:, space.free],
            torch.as_tensor(space.logarithmic[space.free], device="cpu"),
        )
        unit = (
            free.clamp_min(1e-300).log().where(logarithmic, free) - _tensor(space.origin)
        ) / _tensor(space.width)
        choices = np.flatnonzero(space.categorical & space.free)
        labels = [(x[:, j, None] == _tensor(np.arange(space.levels[j]))) / 2 for j in choices]
        return torch.cat([unit[:, ~space.categorical[space.free]], *labels], 1)

    def _kernel(self, z: Tensor, scales: Tensor, length: float, trend: float) -> Tensor:
        a, b = z * scales, self._z * scales
        bowls = a @ b.mT + (a * z) @ (b * self._z).mT / self._z.square().mean().clamp_min(1e-100)
        return (-squared_distances(a, b) / (2 * length**2)).exp() + trend * (1 + bowls)

    def _predicted(self, z: Tensor, fit: _Fit) -> Tensor:
        return self._kernel(z, *fit[:3]) @ fit.dual

    def _best_fit(self, y: Tensor) -> _Fit:
        """With one scale for all the features, or with one for each, whichever predicts better."""
        alike = torch.ones_like(self._middle) / self._z.square().sum(1).mean().sqrt().clamp_min(
            1e-100
        )
        kinds = itertools.product((alike, _likeliest_scales(self._z, y, alike)), _LENGTHS, _TRENDS)
        return min((self._fitted(y, *kind) for kind in kinds), key=_score)

    def _fitted(self, y: Tensor, scales: Tensor, length: float, trend: float) -> _Fit:
        """Each output gets the ridge that predicts it best."""
        spectrum, axes = torch.linalg.eigh(self._kernel(self._z, scales, length, trend))
        along, squares, least = axes.mT @ y, axes.square(), 1e-15 * spectrum[-1]
        dual, misses = torch.zeros_like(y), torch.full_like(y, torch.inf)
        for ridge in _RIDGES:
            inverse = 1 / (spectrum.clamp_min(0) + ridge + least).unsqueeze(1)
            new_dual = axes @ (inverse * along)
            new_misses = new_dual / (squares @ inverse)
            better = new_misses.square().sum(0) < misses.square().sum(0)
            dual, misses = new_dual.where(better, dual), new_misses.where(better, misses)
        return _Fit(scales, length, trend, dual, misses)


def _likeliest_scales(z: Tensor, y: Tensor, start: Tensor) -> Tensor:
    """Each feature's inverse length scale, by gradient steps on a Gaussian process's likelihood."""
    z, y = (t[:: -(-len(z) // _LIKELIHOOD_POINTS)] for t in (z, y[:, :_LIKELIHOOD_OUTPUTS]))
    logs = torch.cat([(2 * start).log(), start.new_tensor([-3])])
    momentum = energy = torch.zeros_like(logs)
    for _ in range(_STEPS):
        with torch.enable_grad():
            a, noise = z * logs.requires_grad_()[:-1].exp(), logs[-1].exp() + _LEAST_NOISE
            kernel = (-squared_distances(a, a) / 2).exp() + noise * torch.ones_like(z[:, 0]).diag()
            lower = torch.linalg.cholesky_ex(kernel).L
            misfits = torch.linalg.solve_triangular(lower, y, upper=False).square().mean(0)
            deviance = (misfits + 1e-100).log().mean() + 2 * lower.diagonal().log().mean()
            (slope,) = torch.autograd.grad(deviance, logs)
        momentum, energy = 0.7 * momentum + 0.3 * slope, 0.9 * energy + 0.1 * slope.square()  # Adam
        logs = logs.detach() - (_RATE * momentum / (energy + 1e-12) ** 0.5).nan_to_num()
    return logs[:-1].exp()


def _score(fit: _Fit) -> float:
    return float((fit.misses.square().mean(0) + 1e-14).log().mean())


def _tensor(array: np.ndarray) -> Tensor:
    return torch.tensor(array, device="cpu", dtype=torch.float64)
