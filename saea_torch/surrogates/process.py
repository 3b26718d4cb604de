"""A batch of Gaussian processes with a length scale for each variable, as plain tensors.

Shapes: b models, n training points, p query points, d variables, k outputs.

With u = x / ℓ and r = ‖u - u'‖, the covariance is a scale times

    Matérn-5/2(r) + Σₜ aₜ Σⱼ Pₜ(xⱼ) Pₜ(x'ⱼ) / ℓⱼ² + 1 + noise δ,    for degrees t = 1, 2, 3.

The sum is a curve in each variable alone, which takes about d points to learn and not d². The
polynomials suit x of about -0.5 to 0.5. Each output has its own scale, which is at its likeliest.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from saea_kernels.radial import squared_distances

CURVES = 3
_LOG_LIMITS = -16.0, 7.0  # of every hyperparameter, which keep the covariance positive definite
_STEPS = 0.03, 0.25, 0.7  # of Rprop, in logarithms: the shortest, the first and the longest


class Prior(NamedTuple):
    """Normal, on the logarithms of the d inverse lengths, then a₁, a₂, a₃ and the noise."""

    mean: Tensor  # (b, d + 4)
    precision: Tensor  # (b, d + 4)

    @classmethod
    def usual(cls, dim: int, spread: Tensor) -> "Prior":
        """Lengths that grow as √d (Hvarfner et al. 2024), and differ by `spread` (b,) in logs."""
        mean = spread.new_tensor([0.5 - math.log(dim) / 2] * dim + [-1, -1, -3, -7])
        others = spread.new_full((len(spread), CURVES + 1), 1 / 9)
        precision = torch.cat([spread.pow(-2).unsqueeze(1).expand(-1, dim), others], 1)
        return cls(mean.expand_as(precision), precision)


class Tuning(NamedTuple):
    """Rprop's state. It is kept from one fit to the next, so a step or two is enough."""

    logs: Tensor  # (b, d + 4), as in `Prior`
    moves: Tensor  # (b, d + 4): the last step

    @classmethod
    def at(cls, prior: Prior) -> "Tuning":
        return cls(prior.mean.clone(), torch.zeros_like(prior.mean))

    def downhill(self, slope: Tensor) -> "Tuning":
        """A step grows while its slope keeps its sign, and shrinks when that turns."""
        direction, (shortest, first, longest) = -slope.nan_to_num().sign(), _STEPS
        size = self.moves.abs() * (0.85 + 0.35 * direction * self.moves.sign())
        moves = direction * size.clamp(shortest, longest).where(self.moves != 0, first)
        return Tuning((self.logs + moves).clamp(*_LOG_LIMITS), moves)


class Processes(NamedTuple):
    logs: Tensor  # (b, d + 4)
    x: Tensor  # (b, n, d)
    mask: Tensor  # (b, n): 1, or 0 for padding
    root: Tensor  # (b, n, n): L⁻¹, where L Lᵀ is the covariance
    whitened: Tensor  # (b, n, k): L⁻¹ y
    scale: Tensor  # (b, 1, k): the variance that multiplies the covariance

    @classmethod
    def fit(cls, logs: Tensor, x: Tensor, y: Tensor, mask: Tensor) -> "Processes":
        return _fitted(logs, x, y, mask)[0]

    def take(self, models: Tensor) -> "Processes":
        return Processes(*(tensor[models] for tensor in self))

    @property
    def dual(self) -> Tensor:
        """(b, n, k): K⁻¹ y."""
        return self.root.mT @ self.whitened

    @property
    def noise(self) -> Tensor:
        """(b, 1, k): its variance."""
        return self.scale * self.logs[:, -1, None, None].exp()

    def deviance(self) -> Tensor:
        """(b, k): -2 log likelihood, less a constant."""
        log_determinant = -2 * self.root.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
        return self.mask.sum(1, keepdim=True) * self.scale[:, 0].log() + log_determinant

    def left_out(self) -> tuple[Tensor, Tensor]:
        """Each point's value less its prediction from the others, and its variance: (b, n, k)."""
        precision = self.root.square().sum(1).unsqueeze(2)
        return self.dual / precision, self.scale / precision

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance (b, p, k) at x (b, p, d), without the noise."""
        ours, theirs = Embedded.of(self.logs, self.x), Embedded.of(self.logs, x)
        known = (theirs.covariance(ours)[0] * self.mask.unsqueeze(1)) @ self.root.mT
        left = theirs.variance() - known.square().sum(2)
        return known @ self.whitened, left.clamp_min(1e-14).unsqueeze(2) * self.scale

    def extended(self, x: Tensor, y: Tensor | None = None) -> "Processes":
        """With the points x (b, p, d) too, for O(n² p). Without y, it believes its own mean."""
        ours, theirs = Embedded.of(self.logs, self.x), Embedded.of(self.logs, x)
        known = (theirs.covariance(ours)[0] * self.mask.unsqueeze(1)) @ self.root.mT
        ones = x.new_ones(x.shape[:2])
        own = theirs.covariance(theirs)[0] + (self.logs[:, -1:].exp() * ones).diag_embed()
        corner = _inverse_root(own - known @ known.mT)
        mean = known @ self.whitened
        above = torch.nn.functional.pad(self.root, (0, x.shape[1]))
        return self._replace(
            x=torch.cat([self.x, x], 1),
            mask=torch.cat([self.mask, ones], 1),
            root=torch.cat([above, torch.cat([-corner @ known @ self.root, corner], 2)], 1),
            whitened=torch.cat([self.whitened, corner @ (0 * mean if y is None else y - mean)], 1),
        )


class Embedded(NamedTuple):
    """Points as the covariance sees them."""

    u: Tensor  # (b, n, d)
    curves: Tensor  # (b, n, 3 d)

    @classmethod
    def of(cls, logs: Tensor, x: Tensor) -> "Embedded":
        squares = x * x
        curves = torch.cat([x, 2 * squares - 1 / 6, x * (4 * squares - 0.6)], 2)  # Legendre's
        return cls(x * logs[:, None, : x.shape[2]].exp(), curves * curve_weights(logs))

    def covariance(self, other: "Embedded") -> tuple[Tensor, Tensor]:
        """(b, n, n'), and the slope of Matérn's part: ∂K/∂u = -slope · (u - u')."""
        r = (5 * squared_distances(self.u, other.u) + 1e-30).sqrt()
        decay = (-r).exp()
        near = torch.addcmul(decay, r, decay)
        matern = torch.addcmul(near, r.square(), decay, value=1 / 3) + 1
        return torch.baddbmm(matern, self.curves, other.curves.mT), 5 / 3 * near

    def variance(self) -> Tensor:
        return 2 + self.curves.square().sum(2)


def curve_weights(logs: Tensor) -> Tensor:
    """(b, 1, 3 d): √a / ℓ."""
    weights = logs[:, -CURVES - 1 : -1, None] / 2 + logs[:, None, : -CURVES - 1]
    return weights.exp().flatten(1).unsqueeze(1)


def tuned(
    tuning: Tuning, prior: Prior, x: Tensor, y: Tensor, mask: Tensor, steps: int
) -> tuple[Tuning, Processes]:
    """Steps on the posterior density. The processes are those of the last step's start."""
    for _ in range(steps):
        processes, slope = with_gradient(tuning.logs, x, y, mask)
        tuning = tuning.downhill(slope + 2 * prior.precision * (tuning.logs - prior.mean))
    return tuning, processes


def with_gradient(logs: Tensor, x: Tensor, y: Tensor, mask: Tensor) -> tuple[Processes, Tensor]:
    """The gradient (b, d + 4) is of the outputs' mean deviance."""
    processes, (u, curves), slope = _fitted(logs, x, y, mask)
    dual, root = processes.dual / (y.shape[2] * processes.scale).sqrt(), processes.root
    w = (root.mT @ root).baddbmm_(dual, dual.mT, alpha=-1)  # ∂/∂K = K⁻¹ - α αᵀ
    w = w.mul_(mask.unsqueeze(1)).mul_(mask.unsqueeze(2))
    by_noise = w.diagonal(dim1=1, dim2=2).sum(1, keepdim=True) * logs[:, -1:].exp()
    by_curves = (w @ curves * curves).sum(1).unflatten(1, (CURVES, -1))
    w = w.mul_(slope)
    by_lengths = 2 * (u * (w @ u - w.sum(2, keepdim=True) * u)).sum(1) + 2 * by_curves.sum(1)
    return processes, torch.cat([by_lengths, by_curves.sum(2), by_noise], 1)


def _fitted(logs: Tensor, x: Tensor, y: Tensor, mask: Tensor) -> tuple[Processes, Embedded, Tensor]:
    points = Embedded.of(logs, x)
    covariance, slope = points.covariance(points)
    covariance = covariance.mul_(mask.unsqueeze(1)).mul_(mask.unsqueeze(2))
    diagonal = covariance.diagonal(dim1=1, dim2=2)
    diagonal += logs[:, -1:].exp() * mask + (1 - mask) + 1e-12 * diagonal
    root = _inverse_root(covariance)
    whitened = root @ (y * mask.unsqueeze(2))
    scale = whitened.square().sum(1, keepdim=True) / mask.sum(1).view(-1, 1, 1) + 1e-200
    return Processes(logs, x, mask, root, whitened, scale), points, slope


def _inverse_root(covariance: Tensor) -> Tensor:
    """L⁻¹. A model that breaks down gets a tiny one, and so predicts nothing."""
    lower, info = torch.linalg.cholesky_ex(covariance.mT)  # transposed, it is in LAPACK's order
    eye = torch.ones_like(lower[0, 0]).diag()
    root = solve_triangular(lower, eye, upper=False)
    return root.where((info == 0).view(-1, 1, 1), 1e-8 * eye)
