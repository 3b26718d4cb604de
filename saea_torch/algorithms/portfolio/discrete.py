"""Rounding a step, and trying other labels, by solving a local model from several starts."""

from collections.abc import Generator
from typing import Any

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.merit import merit
from saea_torch.algorithms.portfolio.models.local_step import Found
from saea_torch.algorithms.portfolio.models.neighbourhood import Neighbourhood

_ROUNDINGS = 8  # that are compared
_STAGES = 3  # the ordered discrete variables are fixed in this many groups, with a solve after each
_LABELS = 24  # that are compared
_CAUTION = 4  # a violation costs this many times its multiplier


def rounded(
    local: Neighbourhood, point: np.ndarray, radius: float, rng: Random, may_be_known: bool = False
) -> Generator[Any, Any, np.ndarray]:
    """The point (d,) on allowed values, with its other variables adapted to them.

    The coarsest variables are rounded first, so that the finer ones can make up for them. The
    nearest values may break a constraint or be known, so the other roundings are dithered.
    """
    lattice = local.archive.lattice
    if lattice is None:
        return point
    loose = np.flatnonzero(lattice.discrete & (abs(lattice.space.snap(point) - point) > 1e-9))
    if not len(loose := loose[lattice.levels[loose].argsort(kind="stable")]):
        return point
    points, held = np.tile(point, (_ROUNDINGS, 1)), lattice.discrete.copy()
    held[loose] = False
    stages = min(len(loose), _STAGES if local.archive.constraints else 1)
    for group in np.array_split(loose, stages):
        dither = rng.numpy.uniform(-1 / 2, 1 / 2, points.shape) / lattice.levels
        dither[0] = 0
        points[:, group] = lattice.space.snap((points + dither).clip(0, 1))[:, group]
        held[group] = True
        found = yield from local.solved(np.full(len(points), radius / 2), points, held)
        points = local.points(found.steps, points)
    merits = _merits(local, found)
    if not may_be_known:
        merits[local.encoding.is_known(rng.tensor(points)).cpu().numpy()] = np.inf
    return points[merits.argmin()]


def other_labels(
    local: Neighbourhood, radius: float, optimism: float, count: int, rng: Random
) -> Generator[Any, Any, np.ndarray]:
    """The points (count, d) whose labels may gain most once the other variables have adapted.

    Each has one label that the centre has not. `optimism` is in standard
    deviations; without any, the centre's own labels compete too.
    """
    lattice, draw = local.archive.lattice, rng.numpy
    assert lattice is not None
    owners, places = lattice.labels
    others = np.flatnonzero(abs(places - local.centre[owners]) * lattice.levels[owners] >= 1 / 2)
    tried = draw.permutation(others)[: max(_LABELS, count)]
    starts = np.tile(local.centre, (len(tried) + 1, 1))
    starts[np.arange(len(tried)), owners[tried]] = places[tried]
    found = yield from local.solved(np.full(len(starts), radius), starts)
    hopes = optimism * found.deviations * (1 / 2 + draw.random(len(starts)))
    scores = _merits(local, found) - hopes
    points, order = local.points(found.steps, starts), scores[: -1 if optimism else None].argsort()
    if count > 1:  # one poor try must not rule a label out
        order[count - 1 :][:1] = found.deviations[:-1].argmax()
    return points[order[:count]]


def _merits(local: Neighbourhood, found: Found) -> np.ndarray:
    return merit(found.predicted, _CAUTION * found.multipliers.max(0), local.archive)
