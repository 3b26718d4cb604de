"""A batch of Gaussian processes with a length scale for each variable, as plain tensors.

Shapes: b models, n training points, p query points, d variables, k outputs. Models that
share their points take them as (1, n, d), and then no tensor of (b, n, d) is kept.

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

from saea_torch._device import CACHE_BYTES, in_chunks
from saea_torch.surrogates.queries import is_differentiated, predict_in_chunks

CURVES = 3
_LOG_LIMITS = -16.0, 7.0  # of every hyperparameter, which keep the covariance positive definite
_JITTER = 1e-12
_IN_CACHE = CACHE_BYTES // 4
_STEPS = 0.03, 0.25, 0.7  # of Rprop, in logarithms: the shortest, the first and the longest


class Prior(NamedTuple):
    """Normal, on the logarithms of the d inverse lengths, then a₁, a₂, a₃ and the noise."""

    mean: Tensor  # (b, d + 4)
    precision: Tensor  # (b, d + 4)

    @classmethod
    def usual(cls, dim: int, spread: Tensor) -> "Prior":
        """Lengths that grow as √d (Hvarfner et al. 2024), and differ by `spread` (b,) in logs."""
        mean = spread.new_tensor(cls.usual_mean(dim))
        others = spread.new_full((len(spread), CURVES + 1), 1 / 9)
        precision = torch.cat([spread.pow(-2).unsqueeze(1).expand(-1, dim), others], 1)
        return cls(mean.expand_as(precision), precision)

    @staticmethod
    def usual_mean(dim: int) -> list[float]:
        return [0.5 - math.log(dim) / 2] * dim + [-1, -1, -3, -7]


class Tuning(NamedTuple):
    """Rprop's state. It is kept from one fit to the next, so a step or two is enough."""

    logs: Tensor  # (b, d + 4), as in `Prior`
    moves: Tensor  # (b, d + 4): the last step

    @classmethod
    def at(cls, prior: Prior) -> "Tuning":
        return cls(prior.mean.clone(), torch.zeros_like(prior.mean))

    @classmethod
    def usual(cls, dim: int, spread: Tensor) -> "Tuning":
        return cls.at(Prior.usual(dim, spread))

    def downhill(self, slope: Tensor) -> "Tuning":
        moves = rprop(self.moves, slope, _STEPS)
        return Tuning((self.logs + moves).clamp(*_LOG_LIMITS), moves)


def rprop(last: Tensor, slope: Tensor, sizes: tuple[float, float, float]) -> Tensor:
    """The next step downhill. It grows while the slope keeps its sign, and shrinks at a turn."""
    direction, (shortest, first, longest) = -slope.nan_to_num().sign(), sizes
    size = last.abs() * (0.85 + 0.35 * direction * last.sign())
    return direction * size.clamp(shortest, longest).where(last != 0, first)


class Means(NamedTuple):
    """The posterior means, which is all that some searches need."""

    logs: Tensor  # (b, d + 4)
    terms: Tensor  # (b, n, 3 d): the points' `polynomials`
    dual: Tensor  # (b, n, k): K⁻¹ y

    def __call__(self, x: Tensor) -> Tensor:
        """(b, p, d) -> (b, p, k)."""
        known = scales(self.logs)

        def mean(x: Tensor) -> list[Tensor]:
            return [covariance(self.logs, polynomials(x), self.terms, known)[0] @ self.dual]

        return predict_in_chunks(mean, x, self.logs.shape[:1], max(self.terms.shape[1:]))[0]


class Processes(NamedTuple):
    logs: Tensor  # (b, d + 4)
    terms: Tensor  # (b, n, 3 d): the points' `polynomials`
    mask: Tensor  # (b, n): 1, or 0 for padding
    root: Tensor  # (b, n, n): L⁻¹, where L Lᵀ is the covariance
    whitened: Tensor  # (b, n, k): L⁻¹ y
    scale: Tensor  # (b, 1, k): the variance that multiplies the covariance

    @classmethod
    def fit(cls, logs: Tensor, x: Tensor, y: Tensor, mask: Tensor) -> "Processes":
        return _fitted(logs, polynomials(x), y, mask)[0]

    def take(self, models: Tensor) -> "Processes":
        return Processes(*(t if len(t) == 1 else t[models] for t in self))

    @property
    def means(self) -> Means:
        return Means(self.logs, self.terms, self.root.mT @ self.whitened)

    def deviance(self) -> Tensor:
        """(b, k): -2 log likelihood, less a constant."""
        log_determinant = -2 * self.root.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
        return self.mask.sum(1, keepdim=True) * self.scale[:, 0].log() + log_determinant

    def left_out(self) -> tuple[Tensor, Tensor]:
        """Each point's value less its prediction from the others, and its variance: (b, n, k)."""
        precision = torch.linalg.vector_norm(self.root, dim=1).square().unsqueeze(2)
        return self.means.dual / precision, self.scale / precision

    def surprise(self) -> Tensor:
        """(b, n, k): minus the log density of each point that is left out, by Student's t₄."""
        misses, variances = self.left_out()
        return variances.log() / 2 + 2.5 * (misses.square() / variances / 4).log1p()

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance (b, p, k) at x (b, p, d), without the noise."""
        batch, entries = self.logs.shape[:1], max(self.terms.shape[1:])
        mean, variance = predict_in_chunks(self._predict, x, batch, entries)
        return mean, variance

    def _predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        known = self._known(terms := polynomials(x))
        left = prior_variance(self.logs, terms) - known.square().sum(2)
        return known @ self.whitened, left.clamp_min(1e-14).unsqueeze(2) * self.scale

    def joint_shares(self, x: Tensor) -> Tensor:
        """The posterior covariance (b, p, p) at x (b, p, d), in units of each output's scale."""
        known = self._known(terms := polynomials(x))
        left = covariance(self.logs, terms, terms)[0] - known @ known.mT
        return left + torch.full_like(x[..., 0], _JITTER).diag_embed()

    def extended(self, x: Tensor, y: Tensor | None = None) -> "Processes":
        """With the points x (b, p, d) too, for O(n² p). Without y, it believes its own mean."""
        known = self._known(terms := polynomials(x))
        own = covariance(self.logs, terms, terms)[0]
        own.diagonal(dim1=1, dim2=2).mul_(1 + _JITTER).add_(self.logs[:, -1:].exp())
        corner, mean = inverse_root(own - known @ known.mT)[0], known @ self.whitened
        below = torch.cat([-corner @ known @ self.root, corner], 2)
        whitened = corner @ (0 * mean if y is None else y - mean)
        return self._replace(
            terms=torch.cat([self.terms.expand(len(terms), -1, -1), terms], 1),
            mask=torch.cat([self.mask, torch.ones_like(whitened[..., 0])], 1),
            root=torch.cat([torch.nn.functional.pad(self.root, (0, x.shape[1])), below], 1),
            whitened=torch.cat([self.whitened, whitened], 1),
        )

    def _known(self, terms: Tensor) -> Tensor:
        """(b, p, n): L⁻¹ k."""
        return covariance(self.logs, terms, self.terms)[0] * self.mask.unsqueeze(1) @ self.root.mT


def polynomials(x: Tensor) -> Tensor:
    """(..., d) -> (..., 3 d): Legendre's of degrees 1 to 3, on -0.5 to 0.5."""
    squares = x * x
    return torch.cat([x, 2 * squares - 1 / 6, x * (4 * squares - 0.6)], -1)


def chained(x: Tensor, first: Tensor, second: Tensor, third: Tensor) -> Tensor:
    """The gradient in x, from those in its `polynomials`."""
    return first - 0.6 * third + 4 * x * (second + 3 * x * third)


def scales(logs: Tensor) -> tuple[Tensor, Tensor]:
    """1 / ℓ² (b, 1, d), and aₜ / ℓ² (b, 1, 3 d)."""
    inverse = (2 * logs[:, None, : -CURVES - 1]).exp()
    return inverse, (logs[:, -CURVES - 1 : -1, None].exp() * inverse).flatten(1).unsqueeze(1)


def prior_variance(logs: Tensor, terms: Tensor) -> Tensor:
    return 2 + (terms.square() * scales(logs)[1]).sum(2)


def covariance(
    logs: Tensor, ours: Tensor, theirs: Tensor, known: tuple[Tensor, Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """(b, p, n) between two sets of terms, and s with ∂Matérn/∂x = -5/3 s (x - x') / ℓ².

    `known` is `scales(logs)`, if that is at hand.
    """
    inverse, weights = known or scales(logs)
    x, other = ours[..., : inverse.shape[2]], theirs[..., : inverse.shape[2]]
    pulled = -10 * inverse * x
    squares = (pulled @ other.mT).add_(5 * inverse @ other.square().mT)
    squares = squares.sub_((pulled * x).sum(2, keepdim=True) / 2).clamp_min_(1e-30)
    r, curves = squares.sqrt(), (ours * weights @ theirs.mT).add_(1)
    if is_differentiated(r):
        return curves + (1 + r + squares / 3) * (-r).exp(), (1 + r) * (-r).exp()
    decay = r.neg().exp_()  # in place from here on, as fresh memory costs more than the sums
    slope = r.add_(1).mul_(decay)
    return curves.add_(slope).addcmul_(squares, decay, value=1 / 3), slope


def learnt(
    x: Tensor,
    y: Tensor,
    mask: Tensor,
    spread: Tensor,
    steps: int,
    start: Tuning | None = None,
    is_noisy: bool = False,
) -> tuple[Tuning, Processes]:
    """`tuned` under the usual prior, from its mean or from `start`."""
    prior = Prior.usual(x.shape[2], spread)
    if is_noisy:
        prior = prior._replace(mean=torch.cat([prior.mean[:, :-1], 0 * prior.mean[:, -1:] - 3], 1))
    return tuned(start or Tuning.at(prior), prior, x, y, mask, steps)


def tuned(
    tuning: Tuning, prior: Prior, x: Tensor, y: Tensor, mask: Tensor, steps: int
) -> tuple[Tuning, Processes]:
    """Steps on the posterior density. The processes are those of the last step's start."""
    terms, size = polynomials(x), 64 * x.shape[1] * sum(x.shape[1:])

    def work(logs: Tensor, own: Tensor, y: Tensor, mask: Tensor) -> tuple[Tensor, ...]:
        processes, slope = with_gradient(logs, terms if len(terms) == 1 else own, y, mask)
        return slope, *processes[3:]

    for _ in range(steps):
        logs, each = tuning.logs, terms.expand(len(y), -1, -1)
        slope, *fitted = in_chunks(work, logs, each, y, mask, bytes_each=size, on_cpu=_IN_CACHE)
        tuning = tuning.downhill(slope + 2 * prior.precision * (logs - prior.mean))
    return tuning, Processes(logs, terms, mask, *fitted)


def with_gradient(logs: Tensor, terms: Tensor, y: Tensor, mask: Tensor) -> tuple[Processes, Tensor]:
    """The gradient (b, d + 4) is of the outputs' mean deviance."""
    (processes, slope), (inverse, weights) = _fitted(logs, terms, y, mask), scales(logs)
    dual, x = (
        processes.means.dual / (y.shape[2] * processes.scale).sqrt(),
        terms.chunk(CURVES, 2)[0],
    )
    w = (processes.root.mT @ processes.root).baddbmm_(dual, dual.mT, alpha=-1)  # K⁻¹ - α αᵀ
    by_noise = w.diagonal(dim1=1, dim2=2).mul_(mask).sum(1, keepdim=True) * logs[:, -1:].exp()
    by_curves = ((w @ terms).mul_(terms).sum(1) * weights[:, 0]).unflatten(1, (CURVES, -1))
    w = w.mul_(slope)
    by_lengths = (w @ x).addcmul_(w.sum(2, keepdim=True), x, value=-1).mul_(x).sum(1) * inverse[
        :, 0
    ]
    by_lengths = 10 / 3 * by_lengths + 2 * by_curves.sum(1)
    return processes, torch.cat([by_lengths, by_curves.sum(2), by_noise], 1)


def _fitted(logs: Tensor, terms: Tensor, y: Tensor, mask: Tensor) -> tuple[Processes, Tensor]:
    matrix, slope = covariance(logs, terms, terms)
    diagonal = matrix.mul_(mask.unsqueeze(1)).mul_(mask.unsqueeze(2)).diagonal(dim1=1, dim2=2)
    diagonal.mul_(1 + _JITTER).add_(logs[:, -1:].exp() * mask + (1 - mask))
    root, _ = inverse_root(matrix)
    whitened = root @ (y * mask.unsqueeze(2))
    scale = whitened.square().sum(1, keepdim=True) / mask.sum(1).view(-1, 1, 1) + 1e-200
    return Processes(logs, terms, mask, root, whitened, scale), slope


def inverse_root(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """L⁻¹, and which are sound. One that breaks down gets a tiny one, and so predicts nothing."""
    lower, info = torch.linalg.cholesky_ex(matrix.mT)  # transposed, it is in LAPACK's order
    root = solve_triangular(lower, torch.ones_like(lower[0, 0]).diag(), upper=False)
    root.nan_to_num_(0, 0, 0).mul_((info == 0).view(-1, 1, 1))
    root.diagonal(dim1=1, dim2=2).clamp_min_(1e-8)
    return root, info == 0
