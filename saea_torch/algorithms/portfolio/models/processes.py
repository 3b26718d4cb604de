"""Gaussian processes of the points near a centre."""

from typing import NamedTuple

import torch
from torch import Tensor

from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.surrogates.process import Processes, Tuning, learnt

_EXTENT = 6  # root-mean-square steps from the centre, in a model's unit of length
_WARM_UP = 100, 3  # with fewer points than the first, tuning is cheap, and takes this many steps


class Frame(NamedTuple):
    """Where a process sees the points: around the centre, in units of their extent."""

    encoding: Encoding
    origin: Tensor  # (features,)
    width: Tensor  # ()

    def of(self, x: Tensor) -> Tensor:
        return (self.encoding.features(x) - self.origin) / self.width

    def points(self, z: Tensor, like: Tensor) -> Tensor:
        return self.encoding.points(self.origin + self.width * z, like)


def untuned(encoding: Encoding, count: int) -> Tuning:
    x = encoding.features(encoding.archive.x[:1])
    return Tuning.usual(x.shape[1], x.new_ones(count))


def local_processes(
    tuning: Tuning, steps: Tensor, y: Tensor, mask: Tensor, spreads: Tensor
) -> tuple[Tuning, Processes, Tensor]:
    """Tuned a little further, with their widths. The steps (b or 1, n, f) are from the centre."""
    squares = (steps.square().mean(2) * mask[: len(steps)]).sum(1) / mask[: len(steps)].sum(1)
    widths = torch.clamp(_EXTENT * squares.sqrt(), 1e-9, 1)
    count = _WARM_UP[1] if steps.shape[1] < _WARM_UP[0] else 1
    return *learnt(steps / widths.view(-1, 1, 1), y, mask, spreads, count, tuning), widths
