"""One Gaussian process of a run's outputs, with intervals that are calibrated on the run.

Shapes: n training points, p query points, f features, k outputs, which share their length scales.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from saea_torch._device import plain_torch
from saea_torch.surrogates.covariance import DEGREES, polynomials, scales
from saea_torch.surrogates.likelihood import inverse_root
from saea_torch.surrogates.process import (
    BatchedGP,
    PosteriorMean,
    Prior,
    Tuning,
    fit_hyperparameters,
)
from saea_torch.surrogates.queries import is_differentiated, predict_in_chunks
from saea_torch.surrogates.shared import mix_outputs
from saea_torch.surrogates.warps import Warp

FEWEST_POINTS = 5

_TUNING_POINTS = 250  # a step costs n³
_TRIAL_STEPS, _LATER_STEPS = 16, 9  # for every pair of scales, and then for the likeliest
_SPREAD = 2.5  # of the logarithms of the length scales, in the prior
_APART = 0.01  # of the widest gap: nearer points say nothing about the rest of the box
_FAR_APART = 0.1  # likewise, for the broad shape
_STRAIGHT = 1e6  # a bend this far beyond the values leaves them as they are
_NEAR_ZERO = 0.03  # of the larger values: a tighter bend is flattered by points on a limit

_CLUSTER_COUNTS = 4, 16, 64  # besides leaving out single points
_KNOTS = 32
_BANDWIDTH = 1.5  # in the logarithm of the variance
_LEAST_FACTOR = 0.25
_INFLATION = 2.5  # of the deviation: a search picks its points, so they flatter the model
_TAILS = 4  # degrees of freedom of the errors' t distribution


class GPData(NamedTuple):
    """All that is saved of a model, under these names. The rest follows from it."""

    points: Tensor  # (n, f), each the furthest from those before it
    values: Tensor  # (n, k)
    logs: Tensor  # (1, f + 4), as in `BatchedGP`
    ratios: Tensor  # (f,): high / low - 1 of each feature that goes on a log scale, or else 0
    zero: Tensor  # (1, k); these two are as in `Warp`
    bend: Tensor


class _SplitMean(NamedTuple):
    """The posterior mean in two parts. The cubics are summed over the training points in advance,
    which leaves a quarter of the products of matrices. It is not differentiable."""

    stretch: Tensor  # (f,): √5 / ℓ
    centres: Tensor  # (n, f): the stretched training points
    lengths: Tensor  # (n,): their squared norms
    dual: Tensor  # (n, k): K⁻¹ y
    slopes: Tensor  # (3 f, k): of the `polynomials`

    @classmethod
    def of(cls, means: PosteriorMean) -> "_SplitMean":
        metric, term_variances = scales(means.logs)
        terms, dual = means.terms[0], means.dual[0]
        stretch = (5 * metric[0, 0]).sqrt()
        centres = terms[:, : len(stretch)] * stretch
        slopes = term_variances[0].T * (terms.T @ dual)
        return cls(stretch, centres, centres.square().sum(1), dual, slopes)

    def at(self, x: Tensor) -> list[Tensor]:
        return [self.trend(x) + self.matern(self.squares(x))]

    def trend(self, x: Tensor) -> Tensor:
        return polynomials(x) @ self.slopes + self.dual.sum(0)

    def squares(self, x: Tensor) -> Tensor:
        """(p, n): the squared distances r², after stretching."""
        u = x * self.stretch
        own = u.square().sum(1, keepdim=True)
        return (own + self.lengths).addmm_(u, self.centres.T, alpha=-2)

    def matern(self, squares: Tensor) -> Tensor:
        """(p, k): the part from (1 + r + r² / 3) exp(-r). It overwrites the squares."""
        r = squares.clamp_min_(0).sqrt()
        return squares.div_(3).add_(r).add_(1).mul_(r.neg_().exp_()) @ self.dual


class CalibratedGP:
    """It takes features z (p, f), and gives the outputs (p, k) in their own units."""

    def __init__(self, data: GPData) -> None:
        self.data = data
        self._has_log_scales = bool(data.ratios.any())
        with plain_torch(data.points.device):
            self.warp = Warp.fit(data.values, data.zero, data.bend)
            self._points = self._scaled(data.points)
            targets = self.warp.apply(data.values)
            mask = data.points.new_ones(1, len(data.points))
            self._process = BatchedGP.fit(data.logs, self._points[None], targets[None], mask)
            self._posterior_mean = self._process.means
            self._split_mean = _SplitMean.of(self._posterior_mean)
            misses = self._process.left_out()[0][0]
            self.left_out = self.warp.invert(targets - misses)  # (n, k): each from the others
            self.skill = 1 - misses.square().mean(0)  # (k,): R² on the scale that is modelled

    def __call__(self, z: Tensor) -> Tensor:
        x = self._scaled(z)
        if is_differentiated(x):
            return self.warp.invert(self._posterior_mean(x[None])[0])
        return self.warp.invert(predict_in_chunks(self._split_mean.at, x, (), len(self._points))[0])

    def interval(self, z: Tensor, level: float) -> tuple[Tensor, Tensor]:
        """The two ends of where a new evaluation should lie."""
        mean, variance = (t[0] for t in self._process.predict(self._scaled(z)[None]))
        scale, noise = self._process.scale[0], self.data.logs[0, -1].exp()
        factor = self._factor_at(variance[:, 0] / scale[0, 0] + noise)
        deviation = (factor * (_INFLATION**2 * variance + noise * scale)).sqrt()
        half_width = stats.t.ppf((1 + level) / 2, _TAILS) * deviation
        return self.warp.invert(mean - half_width), self.warp.invert(mean + half_width)

    def unexplained_share(self, z: Tensor) -> float:
        """Of the first output's variance over the samples z: the mean square error by
        cross-validation, plus the posterior's mean variance.

        Each point's error counts by the share of the samples that are nearest to it, so that it
        speaks of their region, and not of the corner where a search has put most of its points.
        """
        x, inverse_lengths = self._scaled(z), scales(self.data.logs).metric[0].sqrt()
        nearest = torch.cdist(x * inverse_lengths, self._points * inverse_lengths).argmin(1)
        missed = (self.data.values - self.left_out)[nearest, 0].square().mean()
        mean, variance = (t[0] for t in self._process.predict(x[None]))
        low, middle, high = (self.warp.invert(mean + k * variance.sqrt())[:, 0] for k in (-1, 0, 1))
        return float((missed + ((high - low) / 2).square().mean()) / middle.var())

    def thinned(self, ratios: Tensor) -> "CalibratedGP":
        """A model of the broad shape, from points that are far apart in the features that matter.

        A crowd of points resolves fine detail, such as a kink at the optimum. The short length
        scales that this takes make a model forget the rest of the box.
        """
        points, values = self.data.points, self.data.values
        relevance = scales(self.data.logs).metric[0, 0].sqrt().clamp(max=1)
        weighted = (points * relevance).numpy()
        rows = farthest_points(weighted, np.arange(1), _TUNING_POINTS, _FAR_APART)
        return fit_gp(points[rows], values[rows], ratios, relevance)

    def predict_perturbed(self, z: Tensor, changed: Iterable[Tensor]) -> Iterator[Tensor]:
        """The predictions at each of several samples (p, f), which differ from z in few columns.

        The distances to the training points are updated for those columns, which costs p n for
        each sample, where a whole prediction costs p n f.
        """
        mean, x = self._split_mean, self._scaled(z)
        squares, trend = mean.squares(x), mean.trend(x)
        slopes = mean.slopes.unflatten(0, (DEGREES, -1))
        moved = torch.empty_like(squares)
        for other in changed:
            columns = (other != z).any(0).nonzero()[:, 0]
            old, new = x[:, columns], _on_log_scales(other[:, columns], self.data.ratios[columns])
            shift = (polynomials(new) - polynomials(old)) @ slopes[:, columns].flatten(0, 1)
            old, new = old * mean.stretch[columns], new * mean.stretch[columns]
            torch.add(squares, (new.square() - old.square()).sum(1, keepdim=True), out=moved)
            moved.addmm_(new - old, mean.centres[:, columns].T, alpha=-2)
            yield self.warp.invert(trend + shift + mean.matern(moved))

    def _scaled(self, z: Tensor) -> Tensor:
        return _on_log_scales(z, self.data.ratios) if self._has_log_scales else z

    def _factor_at(self, variances: Tensor) -> Tensor:
        """(p, k): by how much the relative variances (p,) have proved too small."""
        knots, factors = self._calibration
        place = ((variances.log() - knots[0]) / (knots[1] - knots[0])).clamp(0, _KNOTS - 1)
        below = place.detach().long().clamp(0, _KNOTS - 2)
        return factors[below].lerp(factors[below + 1], (place - below).unsqueeze(1))

    @cached_property
    def _calibration(self) -> tuple[Tensor, Tensor]:
        """Logarithms of the relative variance (knots,), and the factor at each (knots, k).

        Leaving out large and small clusters tests the model far from its points and near them.
        The factor is √(E[e⁴] / 3) of the standardised errors e that have about that variance. It
        is their variance if they are normal, and more if they have heavy tails.
        """
        with plain_torch(self._points.device):
            errors, variances, weights = map(torch.cat, zip(*self._held_out(), strict=True))
            logs = variances.log()
            span = logs.max() - logs.min() + 1e-6
            knots = logs.min() + span * logs.new_tensor(np.linspace(0, 1, _KNOTS))
            nearness = -((knots.unsqueeze(1) - logs) / _BANDWIDTH).square() / 2
            squares = errors.square() / variances.unsqueeze(1) / self._process.scale[0]
            moments = (nearness + weights.log()).softmax(1) @ squares.square()
            return knots, (moments / 3).sqrt().clamp_min(_LEAST_FACTOR)

    def _held_out(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each clustering: every point's error (n, k) and relative variance (n,) when its
        cluster is left out, and its weight (n,), by which each cluster counts once.

        With B the blocks of K⁻¹ that are within clusters, they are B⁻¹ K⁻¹ y and diag B⁻¹.
        """
        root, dual, points = self._process.root[0], self._posterior_mean.dual[0], self.data.points
        precision = root.T @ root
        own = precision.diagonal()
        yield dual / own.unsqueeze(1), 1 / own, torch.ones_like(own)
        for count in (count for count in _CLUSTER_COUNTS if count < len(points)):
            cluster = torch.cdist(points, points[:count]).argmin(1)
            is_together = cluster.unsqueeze(1) == cluster
            (block_root,), is_sound = inverse_root((precision * is_together)[None])
            if is_sound:
                errors = block_root.T @ (block_root @ dual)
                yield errors, block_root.square().sum(0), 1 / is_together.sum(1).to(dual.dtype)


def fit_gp(
    points: Tensor, values: Tensor, ratios: Tensor, relevance: Tensor | None = None
) -> CalibratedGP:
    """On the likeliest scales: plain features or those by `ratios`, and a warp for each output.

    Args:
        relevance: (f,): the inverse length scales to expect, if some are known.
    """
    z, y = points[:_TUNING_POINTS], values[:_TUNING_POINTS]
    warps = _candidate_warps(values)
    targets, log_slopes = warps.apply(y), warps.log_slope(y).sum(1)
    mask = z.new_ones(3, len(z))
    prior = Prior.usual(z.shape[1], z.new_full((3,), _SPREAD))
    if relevance is not None:
        mean = torch.cat([relevance.log(), prior.mean[0, len(relevance) :]])
        prior = prior._replace(mean=mean.expand(3, -1))

    trials = []
    for tried in [0 * ratios, ratios] if ratios.any() else [ratios]:
        x = _on_log_scales(z, tried)[None]
        tuning = fit_hyperparameters(x, mix_outputs(targets), mask, prior, _TRIAL_STEPS)
        deviances = BatchedGP.fit(tuning.logs, x, targets, mask).deviance() - 2 * log_slopes
        trials.append((deviances, tried, x, tuning))  # deviances is (3 warps, k)
    deviances, ratios, x, tuning = min(trials, key=lambda trial: float(trial[0].amin(0).sum()))

    best_of_each = deviances.argmin(0).view(1, 1, -1)
    warp = Warp(*(part.take_along_dim(best_of_each, 0)[0] for part in warps))
    best_of_all = deviances.sum(1).argmin(0, keepdim=True)
    start = Tuning(*(part[best_of_all] for part in tuning))
    prior = Prior(*(part[:1] for part in prior))
    tuning = fit_hyperparameters(
        x, mix_outputs(warp.apply(y)[None]), mask[:1], prior, _LATER_STEPS, start
    )
    return CalibratedGP(GPData(points, values, tuning.logs, ratios, warp.zero, warp.bend))


def farthest_points(
    z: np.ndarray, kept: np.ndarray, limit: int, apart: float = _APART
) -> np.ndarray:
    """Rows of z, each the furthest from those before it, and then the rest of the rows `kept`."""
    rows = [int(kept[0]) if len(kept) else 0]
    z = z - z[rows[0]]
    squares = np.square(z).sum(1)
    gaps = np.sqrt(squares)
    least = apart * gaps.max()
    while len(rows) < min(limit, len(z)) and (gaps.max() > least or len(rows) < 4 * FEWEST_POINTS):
        gaps[rows[-1]] = -1
        rows.append(row := int(gaps.argmax()))
        gaps = np.minimum(gaps, np.sqrt(np.abs(squares + squares[row] - 2 * (z @ z[row]))))
    return np.append(rows, np.setdiff1d(kept, rows)[: limit // 2]).astype(int)


def _candidate_warps(y: Tensor) -> Warp:
    """(3, 1, k), for y (n, k): plain, a signed logarithm, and a logarithm of the rises."""
    low, size = y.amin(0), y.abs().amax(0) + 1e-100
    rise = _quantile(y - low, 0.3).maximum(1e-6 * size)
    least = _quantile(y.abs(), 0.05).maximum(1e-12 * size)
    signed = least.maximum(_NEAR_ZERO * _quantile(y.abs(), 0.9))
    bends = torch.stack([_STRAIGHT * size, (1e-6 * least).where(low > 0, signed), rise])
    zeros = torch.stack([low, 0 * low, low - rise])
    return Warp.fit(y, zeros.unsqueeze(1), bends.unsqueeze(1))


def _quantile(y: Tensor, share: float) -> Tensor:
    """Of each column. torch's own refuses a large tensor."""
    return y.new_tensor(np.quantile(y.numpy(), share, axis=0))


def _on_log_scales(z: Tensor, ratios: Tensor) -> Tensor:
    """Features of -0.5 to 0.5 keep that range."""
    safe = ratios.where(ratios > 0, 1)
    logarithms = (1 + safe * (z + 0.5)).clamp_min(1e-3).log() / safe.log1p() - 0.5
    return logarithms.where(ratios > 0, z)
