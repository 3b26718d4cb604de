"""The arithmetic of the search by expected improvement, for a batch of runs.

Shapes: r runs, v rival processes of each, n points from far to near, f features, p starts. Points
are offsets from the best one, in units of a process's width.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from saea_torch.search.acquisition import Acquisition, climb
from saea_torch.surrogates.covariance import polynomials
from saea_torch.surrogates.process import BatchedGP, Prior, Tuning, with_gradient

_CLIMB = 6  # iterations; more would only chase the model's errors


class Rivals(NamedTuple):
    """A job's arrays. The function gets each with r in front."""

    x: Any  # (n, v, f)
    y: Any  # (n, v): the values under each one's warp
    log_slopes: Any  # (n, v), of those warps
    mask: Any  # (n, v)
    spreads: Any  # (v,): the prior's deviation of the log length scales
    logs: Any  # (v, f + 4), as in `Tuning`
    moves: Any


class Tuned(NamedTuple):
    logs: Any
    moves: Any
    loo_nll: Any  # (v,): minus the log density of the nearer points, each left out in turn


@dataclass(frozen=True)
class Tune:
    steps: int

    def __call__(self, rivals: Rivals) -> Tuned:
        lead = rivals.spreads.shape
        x, y, log_slopes, mask = (part.transpose(1, 2).flatten(0, 1) for part in rivals[:4])
        prior, terms = Prior.usual(x.shape[2], rivals.spreads.flatten()), polynomials(x)
        tuning = Tuning(rivals.logs.flatten(0, 1), rivals.moves.flatten(0, 1))
        for _ in range(self.steps):
            processes, slope = with_gradient(tuning.logs, terms, y.unsqueeze(2), mask)
            tuning = tuning.downhill(slope + prior.gradient(tuning.logs))
        is_shared = rivals.mask.amin(2, keepdim=True).mT
        losses = (processes.loo_nll()[..., 0] - log_slopes).unflatten(0, lead)
        loo_nll = losses.where(is_shared > 0, 0).sum(2)
        logs, moves = (part.unflatten(0, lead) for part in tuning)
        return Tuned(logs, moves, loo_nll.nan_to_num(torch.inf))


class Boxes(NamedTuple):
    x: Any  # (n, f)
    y: Any  # (n,), warped
    mask: Any  # (n,): ones
    awaited: Any  # (q, f): it believes its own predictions there, and so looks elsewhere
    logs: Any  # (f + 4,)
    best: Any  # (): the lowest value, warped
    starts: Any  # (p, f)
    low: Any  # (p, f)
    high: Any  # (p, f)


class Climbed(NamedTuple):
    x: Any  # (p, f)
    scores: Any  # (p,): the log expected improvement


def climbed(boxes: Boxes) -> Climbed:
    processes = BatchedGP.fit(boxes.logs, boxes.x, boxes.y.unsqueeze(2), boxes.mask)
    if boxes.awaited.shape[1]:
        processes = processes.extended(boxes.awaited)
    acquisition = Acquisition(processes, boxes.best.unsqueeze(1))
    return Climbed(*climb(acquisition, boxes.starts, boxes.low, boxes.high, _CLIMB))
