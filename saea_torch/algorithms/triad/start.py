"""Triad's first evaluations, which find out whether the user's design is worth starting from."""

from typing import NamedTuple

import numpy as np
import torch

from saea_torch._random import Random
from saea_torch.algorithms.triad import trust_region
from saea_torch.algorithms.triad.sizes import block_size
from saea_torch.algorithms.triad.trust_region import TrustRegion, best_row, is_plain
from saea_torch.operators.design import latin_hypercube
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive

_PAIRS = 3  # of opposite points around x0
_PAIR_STEP = 0.12  # per variable
_NEAR = 0.1  # per variable: from a minimum nearer than this, a local search is quicker than smoothing
_AXIS_STEPS = 0.01, 0.1
_AXIS_FACTOR = 1.0
_FIRST_STEP = 0.1
_PLATEAU = 0.4
_BOTH = False


class Start(NamedTuple):
    done: bool = False
    centre: int = -1  # the row of the user's design, or of the point that stands in for it
    pairs: np.ndarray = np.zeros(0, int)  # the rows of the first points, once they are asked for
    distance: float = np.inf  # per variable, from the centre to the minimum that its pairs point to


def first_points(archive: Archive, rng: Random) -> Step[Start]:
    dim, given = archive.dim, [row for row in archive.given if archive.usable[row] or row in archive.pending]
    centre = min(given, key=lambda row: archive.ranks[row, 0], default=-1)
    if archive.usable.sum() > 2 * dim + 2 + 2 * _PAIRS:  # there is enough to go on from
        gaps = (archive.x - archive.x[best_row(archive)]).norm(dim=1).topk(dim + 2, largest=False).values
        return Start(False, best_row(archive), np.array([-1]), min(float(gaps[-1]) / dim**0.5, _NEAR / 2))
    if centre < 0:
        points = latin_hypercube(max(block_size(dim) - len(archive), archive.wanted, 1), dim, rng)
        if not is_plain(archive):  # a local search does best from the middle of the box
            points = torch.cat([0.5 + _FIRST_STEP * (2 * rng.uniform(1, dim) - 1), points[: 2 if not archive.has_choices else None]])
        rows = (yield "design", points).cpu().numpy()
        return Start(False, -1, rows)
    if not is_plain(archive):
        return Start(False, centre, np.array([centre]), _FIRST_STEP / 2)
    x = archive.x[centre]
    moves = torch.minimum(x, 1 - x).clamp_max(_PAIR_STEP) * rng.normal(_PAIRS, dim).sign()
    rows = (yield "design", torch.cat([x + moves, x - moves])).cpu().numpy()
    return Start(False, centre, rows)


def is_waiting(start: Start, archive: Archive) -> bool:
    out = archive.pending & {*start.pairs.tolist(), start.centre}
    return bool(out) and len(archive) < max(out) + 2 * len(archive.pending) + archive.dim


def judged(start: Start, archive: Archive) -> Start:
    """Along v, the odd part of the values is g·v and the even part v·H·v / 2, so they place the minimum."""
    start, y = start._replace(done=True), archive.ranks[:, 0]
    if not is_plain(archive):
        if start.centre < 0 or not archive.usable[start.centre]:
            return start._replace(centre=best_row(archive), distance=_FIRST_STEP)
        return start
    if start.centre < 0 or np.isfinite(start.distance) or start.centre != best_row(archive):
        return start
    rises = (y[start.pairs] - y[start.centre]).reshape(2, -1)
    odd, even = np.sqrt(np.mean((rises[0] - rises[1]) ** 2)) / 2, rises.mean()
    step = float((archive.x[int(start.pairs[0])] - archive.x[start.centre]).norm())
    distance = step * odd / (2 * even) if even > 0 else np.inf
    return start._replace(distance=distance if distance < _NEAR else np.inf)


def outward(start: Start, trust: TrustRegion, archive: Archive, rng: Random) -> Step[TrustRegion]:
    """Start the trust region at the centre, with a step along each axis."""
    length = float(np.clip(_AXIS_FACTOR * start.distance, *_AXIS_STEPS))
    trust = trust.at(start.centre, length * archive.dim**0.5, archive)
    if archive.usable.sum() <= 2 * archive.dim + 2 + 2 * _PAIRS + block_size(archive.dim):
        points = trust_region.along_the_axes(trust, length, archive, rng)
        if _BOTH and is_plain(archive):
            points = torch.cat([points, (2 * archive.x[start.centre] - points).clamp(0, 1)])
        yield "design", points
    return trust


def is_on_a_plateau(archive: Archive) -> bool:
    """Whether many of the first points gave the very same value, which leaves nothing to smooth."""
    counts = np.unique(archive.ranks[archive.usable, 0], return_counts=True)[1]
    return archive.lattice is None and counts.max() >= max(3, _PLATEAU * counts.sum())
