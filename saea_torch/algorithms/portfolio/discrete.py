"""Rounding a step, and trying other labels, by solving a local model from several starts."""

from collections.abc import Generator
from typing import Any

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.models.local_model import LocalModel, merit
from saea_torch.algorithms.portfolio.models.local_step import StepResult

ROUNDINGS = 8  # that are compared
STAGES = 3  # the ordered discrete variables are fixed in this many groups, with a solve after each
_LABELS = 24  # that are compared
_CAUTION = 4  # a violation costs this many times its multiplier


def round_step(
    model: LocalModel, point: np.ndarray, radius: float, rng: Random, may_be_known: bool = False
) -> Generator[Any, Any, np.ndarray]:
    """The point (d,) on allowed values, with its other variables adapted to them.

    The coarsest variables are rounded first, so that the finer ones can make up for them. The
    nearest values may break a constraint or be known, so the other roundings are dithered.
    """
    lattice = model.archive.lattice
    if lattice is None:
        return point
    unrounded = np.flatnonzero(lattice.discrete & (abs(lattice.space.snap(point) - point) > 1e-9))
    if not len(unrounded):
        return point
    unrounded = unrounded[lattice.levels[unrounded].argsort(kind="stable")]
    points = np.tile(point, (ROUNDINGS, 1))
    held = lattice.discrete.copy()
    held[unrounded] = False
    stages = min(len(unrounded), STAGES if model.archive.constraints else 1)
    for group in np.array_split(unrounded, stages):
        dithered = points + dither(points.shape, lattice.levels, rng.numpy)
        points[:, group] = lattice.space.snap(dithered.clip(0, 1))[:, group]
        held[group] = True
        result = yield from model.solve(np.full(len(points), radius / 2), points, held)
        points = model.points(result.steps, points)
    merits = _merits(model, result)
    if not may_be_known:
        merits[model.encoding.is_known(rng.tensor(points)).cpu().numpy()] = np.inf
    return points[merits.argmin()]


def dither(shape: tuple[int, ...], levels: np.ndarray, draw: np.random.Generator) -> np.ndarray:
    """Up to half a step in each variable, and nothing for the first point."""
    moves = draw.uniform(-1 / 2, 1 / 2, shape) / levels
    moves[0] = 0
    return moves


def other_labels(
    model: LocalModel, radius: float, optimism: float, count: int, rng: Random
) -> Generator[Any, Any, tuple[np.ndarray, StepResult]]:
    """The points (count, d) whose labels may gain most once the other variables have adapted.

    Each has one label that the centre has not. `optimism` is in standard deviations; without any,
    the centre's own labels compete too.
    """
    lattice, draw = model.archive.lattice, rng.numpy
    assert lattice is not None
    owners, places = lattice.labels
    others = np.flatnonzero(abs(places - model.centre[owners]) * lattice.levels[owners] >= 1 / 2)
    tried = draw.permutation(others)[: max(_LABELS, count)]
    starts = np.tile(model.centre, (len(tried) + 1, 1))  # the last keeps the centre's labels
    starts[np.arange(len(tried)), owners[tried]] = places[tried]
    result = yield from model.solve(np.full(len(starts), radius), starts)
    bonuses = optimism * result.deviations * (1 / 2 + draw.random(len(starts)))
    scores = _merits(model, result) - bonuses
    order = (scores[:-1] if optimism else scores).argsort()[:count]
    if 1 < count == len(order):  # one poor try must not rule a label out
        order[-1] = result.deviations[:-1].argmax()
    return model.points(result.steps, starts)[order], result


def _merits(model: LocalModel, result: StepResult) -> np.ndarray:
    return merit(result.predicted, _CAUTION * result.multipliers.max(0), model.archive)
