"""A batch of Gaussian processes as plain tensors, and the fit of their hyperparameters.

Shapes: b models, n training points, p query points, d variables, k outputs. Models that share
their points take them as (1, n, d), and then no tensor of (b, n, d) is kept. `covariance` has
the kernel, and `likelihood` the formulas and their names.

`is_fused` allows a compiled kernel, where the device has one. The default method keeps to torch,
so that its first run does not wait for the compiler.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from saea_kernels import fused
from saea_kernels.types import JITTER
from saea_torch._device import CACHE_BYTES, in_chunks
from saea_torch.surrogates import likelihood
from saea_torch.surrogates.covariance import (
    DEGREES,
    covariance,
    gradient_in_logs,
    polynomials,
    prior_variance,
    scales,
)
from saea_torch.surrogates.likelihood import add_noise_, inverse_root
from saea_torch.surrogates.queries import is_differentiated, predict_in_chunks

_LOG_BOUNDS = -16.0, 7.0  # of every hyperparameter, which keep the covariance positive definite
_RPROP_STEPS = 0.03, 0.25, 0.7  # in logarithms: the shortest, the first and the longest
_MOST_FUSED_OUTPUTS = 16  # beyond this, products of matrices serve them better


class PosteriorMean(NamedTuple):
    """The means alone. A point costs O(n), where its variance costs O(n²)."""

    logs: Tensor  # (b, d + 4)
    terms: Tensor  # (b, n, 3 d)
    dual: Tensor  # (b, n, k)

    def __call__(self, x: Tensor, *, is_fused: bool = False) -> Tensor:
        """(b, p, d) -> (b, p, k)."""
        if is_fused and _suits_a_kernel(x, self.dual):
            found = fused("posterior_mean", x.device, *self, polynomials(x))
            if found is not None:
                return found
        own = scales(self.logs)

        def mean(x: Tensor) -> list[Tensor]:
            return [covariance(own, polynomials(x), self.terms)[0] @ self.dual]

        return predict_in_chunks(mean, x, self.logs.shape[:1], max(self.terms.shape[1:]))[0]


class BatchedGP(NamedTuple):
    """Gaussian processes of mean zero. A model's k outputs share all but their scales.

    Saved surrogates store the fields by these names.
    """

    logs: Tensor  # (b, d + 4): the hyperparameters
    terms: Tensor  # (b, n, 3 d): the points' `polynomials`
    mask: Tensor  # (b, n)
    root: Tensor  # (b, n, n): L⁻¹
    whitened: Tensor  # (b, n, k): L⁻¹ y
    scale: Tensor  # (b, 1, k): σ²

    @classmethod
    def fit(cls, logs: Tensor, x: Tensor, y: Tensor, mask: Tensor) -> "BatchedGP":
        """Condition on x (b, n, d) and y (b, n, k), under those hyperparameters."""
        terms = polynomials(x)
        return _condition(logs, terms, covariance(scales(logs), terms, terms)[0], y, mask)

    def take(self, models: Tensor) -> "BatchedGP":
        return BatchedGP(*(t if len(t) == 1 else t[models] for t in self))

    @property
    def means(self) -> PosteriorMean:
        """It costs n² k, so keep it if you call it often."""
        return PosteriorMean(self.logs, self.terms, self.root.mT @ self.whitened)

    def deviance(self) -> Tensor:
        """(b, k): -2 log likelihood, less a constant."""
        return likelihood.deviance(self.scale, 1 / self.root.diagonal(dim1=1, dim2=2), self.mask)

    def left_out(self) -> tuple[Tensor, Tensor]:
        """Each point's value less its prediction from the others, and its variance: (b, n, k)."""
        precision = torch.linalg.vector_norm(self.root, dim=1).square().unsqueeze(2)
        return self.means.dual / precision, self.scale / precision

    def loo_nll(self) -> Tensor:
        """(b, n, k): minus the log density of each point that is left out, by Student's t₄."""
        errors, variances = self.left_out()
        return variances.log() / 2 + 2.5 * (errors.square() / variances / 4).log1p()

    def predict(self, x: Tensor, *, is_fused: bool = False) -> tuple[Tensor, Tensor]:
        """The mean and the variance (b, p, k) at x (b, p, d), without the noise."""
        if is_fused and _suits_a_kernel(x, self.whitened):
            found = fused("posterior", x.device, *self[:5], polynomials(x))
            if found is not None:
                return found[0], found[1].unsqueeze(2) * self.scale
        batch, entries = self.logs.shape[:1], max(self.terms.shape[1:])
        mean, variance = predict_in_chunks(self._predict, x, batch, entries)
        return mean, variance

    def joint_covariance(self, x: Tensor) -> Tensor:
        """That of the posterior (b, p, p) at x (b, p, d), in units of each output's scale."""
        terms = polynomials(x)
        cross = self._whitened_cross(terms)
        posterior = covariance(scales(self.logs), terms, terms)[0] - cross @ cross.mT
        return posterior + torch.full_like(x[..., 0], JITTER).diag_embed()

    def extend(self, x: Tensor, y: Tensor | None = None) -> "BatchedGP":
        """With the points x (b, p, d) too, for O(n² p). Without y, they get its own mean."""
        terms = polynomials(x)
        cross = self._whitened_cross(terms)
        prior = covariance(scales(self.logs), terms, terms)[0]
        prior.diagonal(dim1=1, dim2=2).mul_(1 + JITTER).add_(self.logs[:, -1:].exp())
        corner, _ = inverse_root(prior - cross @ cross.mT)
        new_rows = torch.cat([-corner @ cross @ self.root, corner], 2)
        mean = cross @ self.whitened
        whitened = corner @ (torch.zeros_like(mean) if y is None else y - mean)
        return self._replace(
            terms=torch.cat([self.terms.expand(len(terms), -1, -1), terms], 1),
            mask=torch.cat([self.mask, torch.ones_like(whitened[..., 0])], 1),
            root=torch.cat([torch.nn.functional.pad(self.root, (0, x.shape[1])), new_rows], 1),
            whitened=torch.cat([self.whitened, whitened], 1),
        )

    def _predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        terms = polynomials(x)
        cross = self._whitened_cross(terms)
        variance = prior_variance(scales(self.logs), terms) - cross.square().sum(2)
        return cross @ self.whitened, variance.clamp_min(1e-14).unsqueeze(2) * self.scale

    def _whitened_cross(self, terms: Tensor) -> Tensor:
        """(b, p, n): L⁻¹ k, where k is a point's covariance with the training points."""
        cross, _ = covariance(scales(self.logs), terms, self.terms)
        return cross * self.mask.unsqueeze(1) @ self.root.mT


def _condition(logs: Tensor, terms: Tensor, prior: Tensor, y: Tensor, mask: Tensor) -> BatchedGP:
    root, _ = inverse_root(add_noise_(prior, logs[:, -1:].exp(), mask))
    whitened = root @ (y * mask.unsqueeze(2))
    return BatchedGP(logs, terms, mask, root, whitened, likelihood.likeliest_scale(whitened, mask))


def _suits_a_kernel(x: Tensor, y: Tensor) -> bool:
    return type(x) is Tensor and not is_differentiated(x) and y.shape[2] <= _MOST_FUSED_OUTPUTS


class Prior(NamedTuple):
    """Normal, on the logarithms of the hyperparameters."""

    mean: Tensor  # (b, d + 4)
    precision: Tensor  # (b, d + 4)

    @classmethod
    def usual(cls, dim: int, spread: Tensor, is_noisy: bool = False) -> "Prior":
        """Lengths that grow as √d (Hvarfner et al. 2024), and differ by `spread` (b,) in logs."""
        mean = spread.new_tensor(cls.usual_mean(dim, is_noisy))
        of_lengths = spread.pow(-2).unsqueeze(1).expand(-1, dim)
        precision = torch.cat([of_lengths, spread.new_full((len(spread), DEGREES + 1), 1 / 9)], 1)
        return cls(mean.expand_as(precision), precision)

    @staticmethod
    def usual_mean(dim: int, is_noisy: bool = False) -> list[float]:
        return [0.5 - math.log(dim) / 2] * dim + [-1, -1, -3, -3 if is_noisy else -7]

    def gradient(self, logs: Tensor) -> Tensor:
        """Of -2 log density."""
        return 2 * self.precision * (logs - self.mean)


class Tuning(NamedTuple):
    """Rprop's state. It is kept from one fit to the next, so a step or two is enough."""

    logs: Tensor  # (b, d + 4)
    moves: Tensor  # (b, d + 4): the last step

    @classmethod
    def at(cls, prior: Prior) -> "Tuning":
        return cls(prior.mean.clone(), torch.zeros_like(prior.mean))

    def descend(self, gradient: Tensor) -> "Tuning":
        moves = rprop(self.moves, gradient, _RPROP_STEPS)
        return Tuning((self.logs + moves).clamp(*_LOG_BOUNDS), moves)


def rprop(last: Tensor, gradient: Tensor, sizes: tuple[float, float, float]) -> Tensor:
    """The next step downhill: 1.2 times the last if the gradient keeps its sign, or else half."""
    shortest, first, longest = sizes
    direction = -gradient.nan_to_num().sign()
    size = last.abs() * (0.85 + 0.35 * direction * last.sign())
    return direction * size.clamp(shortest, longest).where(last != 0, first)


def fit_hyperparameters(
    x: Tensor,
    y: Tensor,
    mask: Tensor,
    prior: Prior,
    steps: int,
    start: Tuning | None = None,
    *,
    is_fused: bool = False,
) -> Tuning:
    """Steps of Rprop up the posterior density, from `start` or else from the prior's mean."""
    tuning, terms = start or Tuning.at(prior), polynomials(x)
    for _ in range(steps):
        gradient = _deviance_gradient(tuning.logs, terms, y, mask, is_fused)
        tuning = tuning.descend(gradient + prior.gradient(tuning.logs))
    return tuning


def with_gradient(logs: Tensor, terms: Tensor, y: Tensor, mask: Tensor) -> tuple[BatchedGP, Tensor]:
    """The fitted models, and the gradient (b, d + 4) of their outputs' mean deviance."""
    own = scales(logs)
    prior, slope = covariance(own, terms, terms)
    gp = _condition(logs, terms, prior, y, mask)
    dual = gp.means.dual / (y.shape[2] * gp.scale).sqrt()
    by_covariance = likelihood.deviance_by_covariance(gp.root, dual)
    trace = by_covariance.diagonal(dim1=1, dim2=2).mul_(mask).sum(1, keepdim=True)
    by_kernel = gradient_in_logs(own, terms, slope, by_covariance)
    return gp, torch.cat([by_kernel, trace * logs[:, -1:].exp()], 1)


def _deviance_gradient(
    logs: Tensor, terms: Tensor, y: Tensor, mask: Tensor, is_fused: bool
) -> Tensor:
    if is_fused and y.shape[2] <= _MOST_FUSED_OUTPUTS:
        found = fused("deviance", logs.device, logs, terms, y, mask)
        if found is not None:
            return found[1]

    def of_chunk(logs: Tensor, own: Tensor, y: Tensor, mask: Tensor) -> tuple[Tensor]:
        return with_gradient(logs, terms if len(terms) == 1 else own, y, mask)[1:]

    count, dim = terms.shape[1], terms.shape[2] // DEGREES
    data, size = (logs, terms.expand(len(y), -1, -1), y, mask), 64 * count * (count + dim)
    return in_chunks(of_chunk, *data, bytes_each=size, on_cpu=CACHE_BYTES // 4)[0]
