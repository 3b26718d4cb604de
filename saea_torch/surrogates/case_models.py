"""Models of every output in every case, near one design.

Shapes: n simulations, p query points, f features, m outputs, k cases, s settings of a case, r rows.
A row is one output in one case; row c m + j is output j in case c.

The covariance of two simulations is that of a `LocalProcess`, times the correlation of their cases,
exp(-Σₛ θₛ gapₛ). So a simulation in one case teaches the slopes of the others. Each case has a
level of its own. An output y is modelled as asinh((y - zero) / scale), less that of y = 0, so a
constraint keeps its sign.
"""

import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch._device import CACHE_BYTES, in_chunks
from saea_torch.surrogates.likelihood import inverse_root
from saea_torch.surrogates.local_process import (
    LOG_BOUNDS,
    PRIOR_MEAN,
    LocalProcess,
    log_moves,
    scale_moves,
)

# Each warp's scale, in spreads of the nearest values, and where its zero lies: below them all,
# among them, or above. The first is as good as straight.
_WARPS = (1e6, 0), (10, -1), (2, -1), (0.5, -1), (2, 0), (10, 1), (2, 1), (0.5, 1)
_LEVEL_PRECISION = 1e-8  # of a case's level, so that a case without any data is wholly in doubt
_LOG_THETA, _LOG_THETA_BOUNDS = -4.0, (-14.0, 2.0)
_COPIES = 24  # of a covariance, which its arithmetic holds or passes over


class CaseKernel(NamedTuple):
    """The log hyperparameters, each above Rprop's last step on it. They are arrays on the host."""

    logs: np.ndarray  # (2, 7), as in `LocalProcess`
    scales: np.ndarray  # (2, f), by which each feature is multiplied
    thetas: np.ndarray  # (2, s)

    @classmethod
    def usual(cls, features: int, settings: int) -> "CaseKernel":
        means = np.array(PRIOR_MEAN), np.zeros(features), np.full(settings, _LOG_THETA)
        return cls(*(np.stack([mean, 0 * mean]) for mean in means))

    def lengths(self, offsets: np.ndarray) -> np.ndarray:
        """(..., f) -> (...,), in its metric."""
        return np.linalg.norm(offsets * np.exp(self.scales[0]), axis=-1)


class CaseTraining(NamedTuple):
    offsets: Any  # (n, f): from the design, from far to near
    cases: Any  # (n,)
    y: Any  # (n, m)
    is_warped: Any  # (m,): false for outputs that must stay comparable with each other
    gaps: Any  # (k, k, s): squared, between the cases
    unit: float  # the length that the kernel takes for 1


class CaseModels:
    def __init__(self, data: CaseTraining, kernel: CaseKernel, device: torch.device) -> None:
        self.kernel, self.device = kernel, device
        offsets, y, self._gaps = map(self.tensor, (data.offsets, data.y, data.gaps))
        self._cases, self.outputs = self.indices(data.cases), y.shape[1]
        self._is_in = torch.eye(len(data.gaps), device=device, dtype=torch.float64)[self._cases]
        self._correlation = (-self._gaps @ self.tensor(np.exp(kernel.thetas[0]))).exp()
        self._related = self._correlation[self._cases]  # (n, k)
        self.metric = self.tensor(np.diag(np.exp(2 * kernel.scales[0])))
        self.process = process = LocalProcess(
            offsets[None],
            torch.ones_like(y[None, :, 0]),
            self.metric[None] / data.unit**2,
            self.tensor(kernel.logs[:1]),
            self._related[None, :, self._cases],
        )

        # The levels come by generalised least squares. `_root` whitens what they leave.
        self._whitened_cases = cases = process.root[0] @ self._is_in
        precision = cases.T @ cases
        precision.diagonal().mul_(1 + 1e-12).add_(_LEVEL_PRECISION)
        self._level_root = inverse_root(precision[None])[0][0]
        to_levels = self._level_root.T @ (self._level_root @ (cases.T @ process.root[0]))
        self._root = process.root[0] - cases @ to_levels

        near = max(2 * offsets.shape[1], 10) + len(data.gaps)
        warped = self._warp(y, near, self.tensor(data.is_warped) > 0)
        self._whitened = self._root @ (warped - warped[-1])
        self._dual = process.root[0].T @ self._whitened
        self._levels = warped[-1] + to_levels @ (warped - warped[-1])  # (k, m)
        self._scales = self._whitened[-near:].square().mean(0).sqrt()  # as the nearest show them

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, device=self.device, dtype=torch.float64)

    def indices(self, values: Any) -> Tensor:
        return torch.as_tensor(values, device=self.device, dtype=torch.int64)

    def weights(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """(n, r) and (r,): a row's mean is the covariance times the first, plus the second."""
        dual = self._related[:, rows // self.outputs] * self._dual[:, rows % self.outputs]
        return dual, self._levels.flatten()[rows]

    def covariance(self, offsets: Tensor) -> Tensor:
        """(p, f) -> (p, n), within one case."""
        points = self.process.at(offsets[None])
        return self.process.pairs(points, self.process.points).covariance[0]

    def means(self, offsets: Tensor, rows: Tensor) -> Tensor:
        """(p, f) -> (p, r)."""
        dual, levels = self.weights(rows)
        return self.by_chunks(lambda part: levels.addmm(self.covariance(part), dual), offsets, rows)

    def by_chunks(self, work: Any, points: Tensor, rows: Tensor) -> Tensor:
        """work(points), in slices that stay in a CPU's cache."""
        size = 8 * max(_COPIES * len(self._cases), len(rows))
        return in_chunks(lambda part: (work(part),), points, bytes_each=size, on_cpu=CACHE_BYTES)[0]

    def deviations(self, offsets: Tensor) -> Tensor:
        """(p, f) -> (p, k m): the standard deviation of every row."""
        process = self.process
        points = process.at(offsets[None])
        pairs = process.pairs(points, process.points)
        prior = process.variance(points, pairs._replace(covariance=0 * pairs.covariance))[0]
        explained = (pairs.covariance[0, :, None] * self._related.T) @ process.root[0].T
        whitened_levels = self._whitened_cases @ self._level_root.T
        unexplained_levels = self._level_root.T - explained @ whitened_levels
        variance = prior - explained.square().sum(2) + unexplained_levels.square().sum(2)
        variance = variance.clamp_min(0) + process.noise(points)[0]
        return (variance.sqrt().unsqueeze(2) * self._scales).flatten(1)

    def gradient_covariance(self, offset: Tensor, case: int) -> Tensor:
        """(f, f) at the offset (f,), up to each output's scale."""
        process = copy.copy(self.process)
        process.root = (self._root * self._related[:, case])[None]
        return process.gradient_covariance(offset.view(1, 1, -1), 1e3 + offset.view(1, 1, -1))[0]

    def next_kernel(self, weights: np.ndarray | Tensor) -> CaseKernel:
        """After a step on the restricted likelihood of the outputs, with these weights (m,)."""
        shares = self.tensor(weights) / self.tensor(weights).sum()
        process = copy.copy(self.process)
        process.root = self._root[None]
        by_logs, by_scales = process.deviance_gradient(self._whitened[None], shares.view(1, 1, -1))
        dual = self._dual * (shares / (self._whitened.square().mean(0) + 1e-300)).sqrt()
        w = (self._root.T @ self._root - dual @ dual.T) * self.covariance(process.points.offsets[0])
        by_cases = self._is_in.T @ w @ self._is_in * self._correlation
        by_thetas = -(by_cases.unsqueeze(2) * self._gaps).sum((0, 1))
        slopes = torch.cat([by_logs[0], by_scales[0], by_thetas, process.is_sound]).cpu()
        sizes = [part.shape[1] for part in self.kernel]
        by_logs, by_scales, by_thetas, is_sound = slopes.split([*sizes, 1])

        by_thetas = by_thetas * torch.from_numpy(np.exp(self.kernel.thetas[0]))
        logs = _take_step(self.kernel.logs, log_moves, by_logs, PRIOR_MEAN)
        if not is_sound:  # more noise mends a breakdown
            logs[0, -2:] += 2
        logs[0] = logs[0].clip(*LOG_BOUNDS)
        scales = _take_step(self.kernel.scales, scale_moves, by_scales, 0)
        scales[0] -= scales[0].mean()
        thetas = _take_step(self.kernel.thetas, log_moves, by_thetas, _LOG_THETA)
        thetas[0] = thetas[0].clip(*_LOG_THETA_BOUNDS)
        return CaseKernel(logs, scales, thetas)

    def _warp(self, y: Tensor, near: int, is_warped: Tensor) -> Tensor:
        """(n, m), each output by its likeliest warp."""
        nearest, rises = y[-1], y - y[-1]
        spread = rises[-near:].abs().sqrt().mean(0).square()  # heavy tails aside
        spread = spread + 1e-9 * rises.abs().amax(0) + 1e-12 * nearest.abs() + 1e-100
        widths, sides = self.tensor(_WARPS).T[..., None, None]
        scales = widths * spread
        edges = rises[-near:].amin(0).where(sides < 0, rises[-near:].amax(0))
        zeros = sides.abs() * edges + sides * scales
        u = (rises - zeros) / scales
        warped = scales * (u.asinh() - ((-nearest - zeros) / scales).asinh())
        misses = (self._root @ (warped - warped[:, -1:])).square().sum(1)
        deviance = (misses + 1e-300).log() + u.square().log1p().mean(1)  # with the warp's slope
        best = deviance.nan_to_num(torch.inf).argmin(0).view(1, 1, -1)
        return warped.take_along_dim(best, 0)[0].where(is_warped, y)


def _take_step(values: np.ndarray, rule: Any, gradient: Tensor, mean: Any) -> np.ndarray:
    """A part (2, ·) of a `CaseKernel` after the rule's step, under a prior with that mean."""
    last, from_the_mean = torch.tensor(np.stack([values[1], values[0] - mean]), device="cpu")
    moves = rule(last, gradient, from_the_mean).numpy()
    return np.stack([values[0] + moves, moves])
