"""Rival Gaussian processes of the objective near a centre, fitted in one batch."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch.algorithms.features import Features
from saea_torch.protocol.archive import Archive
from saea_torch.surrogates.process import Prior, Processes, Tuning, tuned
from saea_torch.surrogates.taylor import far_to_near

_POINTS, _POINTS_PER_VARIABLE, _MOST_POINTS = 140, 2.5, 440  # more predict better, but cost n³
_WARM_UP = 100  # points; with fewer, a step of tuning is cheap, and a fit takes several
_EXTENT = 6  # root-mean-square steps from the centre, in a model's unit of length


class View(NamedTuple):
    bend: float  # values are seen as log(bend + rise), in median rises above the lowest
    share: float  # of the points, nearest first
    spread: float  # of the lengths' logarithms: if it is large, few variables matter
    logarithmic: bool  # see `Features`


VIEWS = (
    View(30, 1, 1, False),  # plain
    View(1, 1, 1, False),  # warped, for heavy tails
    View(5, 1, 2, True),  # sparse, with sizes on a log scale
    View(5, 0.5, 1, False),  # local
)


class Frame(NamedTuple):
    """Where a process sees the points: around the centre, in units of their extent."""

    features: Features
    origin: Tensor  # (features,)
    width: Tensor  # ()

    def of(self, x: Tensor) -> Tensor:
        return (self.features.of(x) - self.origin) / self.width

    def points(self, z: Tensor, like: Tensor) -> Tensor:
        return self.features.points(self.origin + self.width * z, like)


class Warp(NamedTuple):
    """log(1 + (y - low) / bend), which goes on straight below `low`, standardised."""

    low: Tensor
    bend: Tensor
    mean: Tensor
    spread: Tensor

    def of(self, y: Tensor) -> Tensor:
        rise = (y - self.low) / self.bend
        return (rise.clamp_min(0).log1p() + rise.clamp_max(0) - self.mean) / self.spread


class Model(NamedTuple):
    """The process that a search uses, with the way into its units."""

    processes: Processes
    frame: Frame
    warp: Warp


def untuned(archive: Archive, count: int) -> Tuning:
    size = Features(archive).of(archive.x[:1]).shape[1]
    return Tuning.at(Prior.usual(size, archive.x.new_ones(count)))


def extent(steps: Tensor, mask: Tensor) -> Tensor:
    """(b,), for steps (b, n, f) from the centre: a width that holds most of them."""
    squares = (steps.square().mean(2) * mask).sum(1) / mask.sum(1)
    return (_EXTENT * squares.sqrt()).clamp(1e-9, 1)


def tuning_steps(points: int) -> int:
    return 3 if points < _WARM_UP else 1


def likeliest_view(tuning: Tuning, centre: Tensor, archive: Archive) -> tuple[Tuning, Model]:
    """Tune every view a little. The one that best predicts the points near the centre wins."""
    data = archive.training()
    count = min(int(_POINTS + _POINTS_PER_VARIABLE * archive.dim), _MOST_POINTS)
    scales = Features(archive), Features(archive, logarithmic=True)
    _, near = far_to_near((scales[0].of(data.x) - scales[0].of(centre)).norm(dim=1), count)
    bends, shares, spreads, logarithmic = centre.new_tensor(VIEWS).unsqueeze(2).unbind(1)
    size, y = len(near), data.y[near]
    mask = (centre.new_ones(size).cumsum(0) > (1 - shares) * size - 2).to(y.dtype)  # (views, n)
    plain, logs = (scale.of(data.x[near]) - scale.of(centre) for scale in scales)
    steps = logs.where(logarithmic.unsqueeze(2) > 0, plain)
    widths, warps = extent(steps, mask), _warps(y, mask, bends)

    x, targets = steps / widths.view(-1, 1, 1), warps.of(y).unsqueeze(2)
    prior = Prior.usual(steps.shape[2], spreads[:, 0])
    tuning, processes = tuned(tuning, prior, x, targets, mask, tuning_steps(size))

    # The negative log density of each point that is left out, by Student's t, in units of y.
    misses, variances = (t[..., 0] for t in processes.left_out())
    surprise = variances.log() / 2 + 2.5 * (misses.square() / variances / 4).log1p()
    surprise = surprise + ((warps.bend + y - warps.low) * warps.spread).log()
    best = int(surprise[:, -(size // 2 + 1) :].mean(1).nan_to_num(np.inf).argmin())
    features = scales[VIEWS[best].logarithmic]
    frame = Frame(features, features.of(centre), widths[best])
    warp = Warp(*(part[best] for part in warps))
    return tuning, Model(processes.take(archive.indices([best])), frame, warp)


def _warps(y: Tensor, mask: Tensor, bends: Tensor) -> Warp:
    """One for each view, with parts of (views, 1)."""
    rises, counts = (y - y.min()).expand_as(mask), mask.sum(1, keepdim=True)
    median = rises.where(mask > 0, torch.inf).sort(1).values.gather(1, (counts / 2).long())
    bends = bends * median.maximum(1e-9 * rises.max()).clamp_min(1e-100)
    bent = (rises / bends).log1p()
    mean = (bent * mask).sum(1, keepdim=True) / counts
    spread = (((bent - mean) * mask).square().sum(1, keepdim=True) / counts).sqrt() + 1e-100
    return Warp(y.min().expand_as(mean), bends, mean, spread)
