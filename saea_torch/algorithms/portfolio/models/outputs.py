"""Models of all the outputs near a centre: one process, and a warp for each output.

Shapes: r regions, n points, d variables, m outputs. Each region may be solved from c starts, so
steps come as (r c, ...). An output y is modelled as asinh((y - zero) / scale).
"""

import torch
from torch import Tensor

from saea_torch.search.linearising import Expansion
from saea_torch.surrogates.local_process import LocalProcess

# Each warp's scale, in spreads of the nearest values, and whether its zero lies below them all,
# which makes it a logarithm. The plain values compete with these.
_WARPS = (10, True), (2, True), (0.5, True), (2, False)
_STRAIGHT = 1e6  # spreads
_ERROR_SAMPLES = 10
_LARGEST = 50.0  # of a warped value


class WarpedModels:
    def __init__(self, process: LocalProcess, y: Tensor, is_exact: bool) -> None:
        """y (r, n, m) ends with the nearest point's values. If `is_exact` it is the centre, where
        they hold exactly. Otherwise they are noisy, and the models' errors include that noise."""
        self.process, mask = process, process.mask.mT
        dim = process.metric.shape[1]
        self._centre = y[:, -1:]
        self._is_exact = is_exact
        rises = (y - self._centre).mul_(mask)
        near = rises[:, -2 * dim :]
        count = mask[:, -2 * dim :].sum(1, keepdim=True)
        spread = (near.abs().sqrt_().sum(1, keepdim=True) / count).square()  # heavy tails aside
        spread = spread + 1e-9 * rises.abs().amax(1, keepdim=True) + 1e-150
        lowest, points = near.amin(1, keepdim=True), mask.sum(1, keepdim=True)

        # The likeliest warp: -2 log likelihood per point, with the warp's own slope.
        self._scale, self._at_centre = _STRAIGHT * spread, torch.zeros_like(spread)
        self.whitened = process.root @ (rises / spread)
        least = self.whitened.square().sum(1, keepdim=True).add_(1e-300).log_()
        self.whitened /= _STRAIGHT
        for width, is_logarithmic in _WARPS:
            scale = width * spread
            shift = 1 - lowest / scale if is_logarithmic else torch.zeros_like(scale)
            u = torch.addcdiv(shift, rises, scale)
            slope = u.square().add_(1).sqrt_()
            # asinh, which torch does not vectorise
            warped = u.abs().add_(slope).log_().copysign_(u)
            whitened = process.root @ (warped - warped[:, -1:])
            deviance = (width**2 * whitened.square().sum(1, keepdim=True)).add_(1e-300).log_()
            deviance += 2 * (process.mask @ slope.log_()) / points
            is_better = deviance < least
            least = least.minimum(deviance)
            self._scale = scale.where(is_better, self._scale)
            self._at_centre = warped[:, -1:].where(is_better, self._at_centre)
            self.whitened = whitened.where(is_better, self.whitened)
        self.dual = process.root.mT @ self.whitened

        origin = process.at(torch.zeros_like(process.metric[:, :1]))
        self.at_the_centre = origin, process.pairs(origin, process.points)
        self._offset = -(self.at_the_centre[1].covariance @ self.dual) * is_exact
        self.spread = spread / self.stretch  # (r, 1, m), of the nearest warped values
        samples = mask[:, -_ERROR_SAMPLES:].sum(1, keepdim=True)
        self.errors = self.whitened[:, -_ERROR_SAMPLES:] / samples.sqrt()

    @property
    def stretch(self) -> Tensor:
        """(r, 1, m): an output's slope in its warped value, at the centre."""
        return self._scale * self._at_centre.cosh()

    @property
    def relative_error(self) -> Tensor:
        """(r,): of predicting each of the nearest points from the further ones."""
        process, near = self.process, slice(-self.process.metric.shape[1] - 1, None)
        pivots = process.root.diagonal(dim1=1, dim2=2)[:, near, None]
        misses = (self.whitened[:, near] / (pivots + 1e-300)).square().sum(1, keepdim=True)
        misses = (misses / process.mask[..., near].sum(2, keepdim=True)).sqrt()
        return (misses / self.spread + 1e-3).log().mean((1, 2)).exp()

    def cv_error(self, weights: Tensor) -> Tensor:
        """(r,): the mean log of the weighted errors at the nearest points, each left out."""
        process, near = self.process, slice(-2 * self.process.metric.shape[1], None)
        precisions = process.root[..., near].square().sum(1) + 1e-300
        errors = (self.dual[:, near].abs() @ weights.abs().mT)[..., 0] / precisions
        mask = process.mask[:, 0, near]
        return ((errors + 1e-300).log() * mask).sum(1) / mask.sum(1)

    def values(self, steps: Tensor) -> Tensor:
        process = self.process
        points = process.at(steps.reshape(len(self.dual), -1, steps.shape[2]))
        change = self._change(process.pairs(points, process.points).covariance)
        return self._unwarp(change).view(*steps.shape[:2], -1)

    def expansion(self, step: Tensor) -> Expansion:
        process, lead = self.process, (len(self.dual), len(step) // len(self.dual))
        points = process.at(step.unflatten(0, lead))
        pairs = process.pairs(points, process.points)
        change = self._change(pairs.covariance)
        warped = self._at_centre + change
        stretch, bend = self._scale * warped.cosh(), self._scale * warped.sinh()
        slopes = process.covariance_slopes(points, process.points, pairs).mT
        slopes = slopes @ self.dual.unsqueeze(1)  # (r, c, d, m)
        variance = process.variance(points, pairs)
        deviation = (variance if self._is_exact else variance + process.noise(points)).sqrt()
        self.deviations = deviation[..., 0]  # (r, c), at the latest expansion
        errors = (deviation * stretch).unsqueeze(2) * self.errors.unsqueeze(1)

        def hessian(weights: Tensor) -> Tensor:
            weights = weights.unflatten(0, lead)
            own = process.hessian(points, pairs, (weights * stretch) @ self.dual.mT)
            return (own + slopes * (weights * bend).unsqueeze(2) @ slopes.mT).flatten(0, 1)

        values = self._unwarp(change).flatten(0, 1).unsqueeze(1)
        stretched = slopes * stretch.unsqueeze(2)
        return Expansion(values, stretched.flatten(0, 1), errors.flatten(0, 1), hessian)

    def _change(self, covariance: Tensor) -> Tensor:
        """Of the warped values, from the centre's."""
        return torch.baddbmm(self._offset, covariance, self.dual).clamp_(-_LARGEST, _LARGEST)

    def _unwarp(self, change: Tensor) -> Tensor:
        """By sinh(a + t) - sinh(a) = 2 cosh(a + t / 2) sinh(t / 2), which keeps small changes."""
        half = change / 2
        return self._centre + 2 * self._scale * (self._at_centre + half).cosh() * half.sinh()
