"""A Gaussian process of every figure, near a centre, for a batch of runs.

Shapes: r runs, n points, f features, of which the first d can move, and m figures. All figures
share one kernel. So a prediction is a weighted sum of the data, and no figure needs a solve.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from saea_torch.algorithms.portfolio.models.processes import local_processes
from saea_torch.surrogates.process import (
    CURVES,
    Processes,
    Tuning,
    chained,
    covariance,
    polynomials,
    scales,
)
from saea_torch.surrogates.shared import mixed

_JUDGES = 20  # the nearest points, whose errors choose each figure's scale
_ROUNDING = 1e-7  # of an array's largest entry: a smaller one may be noise, so it tunes no kernel
_LARGEST = 2e2  # of a warped figure, so that its square stays finite
_BEND = 3  # a figure that changes its sign is on a log scale beyond this many of its usual sizes


class FigureModels(NamedTuple):
    processes: Processes
    y: Tensor  # (r, n, m), warped, less `zero`
    zero: Tensor  # (r, 1, m)
    bends: Tensor  # (r, 1, m): a figure y is seen as asinh(y / bend)
    width: Tensor  # (r, 1, 1): the features' unit

    @classmethod
    def fit(
        cls, tuning: Tuning, z: Tensor, y: Tensor, mask: Tensor, sizes: Sequence[int] = ()
    ) -> tuple[Tuning, "FigureModels", Tensor]:
        """The points z (r, n, f) are from the centre, which is last. `sizes` are of the arrays that
        y is made of. Also gives the log of the typical error (r,)."""
        near = y[:, -_JUDGES:]
        least, usual = near.abs().amin(1, keepdim=True), near.abs().mean(1, keepdim=True) + 1e-100
        has_one_sign = near.amin(1, keepdim=True) * near.amax(1, keepdim=True) > 0
        bends = (least / _BEND).where(has_one_sign, _BEND * usual)
        plain, bent = y - y[:, -1:], (y / bends).asinh_()
        bent = bent.sub_(bent[:, -1:].clone())
        parts = usual.split(list(sizes) or usual.shape[2], 2)
        is_real = torch.cat([own > _ROUNDING * own.amax(2, keepdim=True) for own in parts], 2)
        ones = torch.ones_like(z[:, 0, 0])
        tuning, processes, width = local_processes(
            tuning, z, mixed(bent * mask.unsqueeze(2) * is_real), mask, ones
        )
        precision = processes.root[:, :, -_JUDGES:].mT @ processes.root
        left_out = precision / precision[:, :, -_JUDGES:].diagonal(dim1=1, dim2=2).unsqueeze(2)
        left_out = left_out * mask[:, -_JUDGES:, None] * mask.unsqueeze(1)
        errors = (left_out @ plain).abs().mean(1, keepdim=True)
        bent_errors = ((left_out @ bent).abs() * near.hypot(bends)).mean(1, keepdim=True)
        is_bent, straight = bent_errors < errors, 1e6 * y.abs().amax(1, keepdim=True) + 1e-100
        bends = bends.where(is_bent, straight)
        warped, zero = bent.where(is_bent, plain.div_(straight)), (y[:, -1:] / bends).asinh()
        misfit = (errors.minimum(bent_errors) / usual + 1e-9).log().mean((1, 2))
        return tuning, cls(processes, warped, zero, bends, width.view(-1, 1, 1)), misfit

    def extended(self, z: Tensor, y: Tensor) -> "FigureModels":
        """With the points z (r, p, f) too."""
        warped = torch.cat([self.y, (y / self.bends).asinh() - self.zero], 1)
        return self._replace(processes=self.processes.extended(z / self.width), y=warped)

    def around(self, centre: Tensor, figures: Tensor, radius: Tensor, dim: int) -> "Around":
        """For steps from the centre (r, f), where it gives these figures (r, m) exactly."""
        here = Around(
            self,
            centre.unsqueeze(1) / self.width,
            radius.view(-1, 1, 1) / self.width,
            0 * self.zero,
        )
        exact = (figures.unsqueeze(1) / self.bends).asinh()
        return here._replace(offset=exact - here.warped(0 * centre[:, None, :dim]))


class Around(NamedTuple):
    """The predicted figures, as a function of steps in radii."""

    models: FigureModels
    centre: Tensor  # (r, 1, f)
    radius: Tensor  # (r, 1, 1)
    offset: Tensor  # (r, 1, m)

    def values(self, steps: Tensor) -> Tensor:
        return self.models.bends * self.warped(steps).clamp(-_LARGEST, _LARGEST).sinh()

    def warped(self, steps: Tensor) -> Tensor:
        logs, terms = self.models.processes[:2]
        return (
            self._predicted(covariance(logs, polynomials(self._at(steps)), terms)[0]) + self.offset
        )

    def linear(self, step: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        (logs, terms, mask, root, *_), dim = self.models.processes, step.shape[1]
        x, (inverse, weights) = self._at(step.unsqueeze(1)), scales(logs)
        cross_cov, slope = covariance(logs, polynomials(x), terms)
        gaps = x - terms[..., : x.shape[2]]
        curves = (terms * weights).chunk(CURVES, 2)
        grad_k = chained(x, *curves) - 5 / 3 * slope.mT * gaps * inverse
        found = self._predicted(torch.cat([cross_cov, self.radius * grad_k[..., :dim].mT], 1))
        warped, slopes = (found[:, :1] + self.offset).clamp(-_LARGEST, _LARGEST), found[:, 1:]
        values, stretch = self.models.bends * warped.sinh(), self.models.bends * warped.cosh()

        def curvature(weights: Tensor) -> Tensor:
            pulls, of_the_warp = (
                weights * stretch[:, 0],
                slopes * (weights.unsqueeze(1) * values) @ slopes.mT,
            )
            dual = root.mT @ (root @ (self.models.y @ pulls.unsqueeze(2) * mask.unsqueeze(2)))
            decay = (-(5 * (gaps.square() * inverse).sum(2, keepdim=True)).sqrt()).exp()
            pulled = (gaps * inverse)[..., :dim]
            own = dual.mT @ (4 * curves[1] + 24 * x * curves[2]) - 5 / 3 * slope @ dual * inverse
            hessian = 25 / 3 * (dual * decay * pulled).mT @ pulled + own[:, 0, :dim].diag_embed()
            return self.radius.square() * hessian + of_the_warp

        return values, slopes * stretch, curvature

    def _at(self, steps: Tensor) -> Tensor:
        return self.centre + self.radius * pad(steps, (0, self.centre.shape[2] - steps.shape[2]))

    def _predicted(self, cross_cov: Tensor) -> Tensor:
        root, mask = self.models.processes.root, self.models.processes.mask.unsqueeze(1)
        return ((cross_cov * mask) @ root.mT @ root * mask) @ self.models.y
