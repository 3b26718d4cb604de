"""Triad's first evaluations, which find out whether the user's design is worth starting from."""

from typing import NamedTuple

import numpy as np
import torch

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.task import best_row, block_size, has_plateaus, is_plain
from saea_torch.operators.design import latin_hypercube
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive

_PAIRS, _PAIR_STEP = 3, 0.12  # of opposite points around x0, and their distance per variable
_NEAR = 0.4  # per variable: from a minimum that seems nearer, a local search beats smoothing
_ASSUMED = 0.05  # the distance, where it cannot be measured
_LOCAL_STEP = 0.1  # per variable, of a local search that has no x0
_MIDDLE = 0.5  # the share of each range that the first points span: corners teach little
_BEFORE_COARSE = 6  # first points, where a coarse model may make more of them needless
_SETTLED = 5  # designs from the coarse search, by which it is near its minimum
_PLATEAU = 0.4  # the share of the points that must tie with the best
_SPREAD_OUT = 0.1  # the share of the budget that looks for the edges of a plateau


class Start(NamedTuple):
    done: bool = False
    centre: int = -1  # the row of the user's design, or of the point that stands in for it
    rows: np.ndarray = np.zeros(0, int)  # of the first points, once they are asked for
    distance: float = np.inf  # per variable, from the centre to a minimum; infinite if none is near


def is_well_known(archive: Archive) -> bool:
    """Whether earlier results are enough to go on from."""
    return archive.usable.sum() > 2 * archive.dim + 2 + 2 * _PAIRS + block_size(archive.dim)


def first_points(archive: Archive, rng: Random) -> Step[Start]:
    dim = archive.dim
    if is_well_known(archive):
        best = best_row(archive)
        gaps = (archive.x - archive.x[best]).norm(dim=1).topk(dim + 2, largest=False).values
        return Start(False, best, np.array([best]), min(float(gaps[-1]) / dim**0.5, _ASSUMED))
    given = [row for row in archive.given if archive.usable[row] or row in archive.pending]
    centre = min(given, key=lambda row: archive.ranks[row, 0], default=-1)
    if centre >= 0 and not is_plain(archive):
        return Start(False, centre, np.array([centre]), _LOCAL_STEP / 2)
    if centre >= 0:
        x = archive.x[centre]
        moves = torch.minimum(x, 1 - x).clamp_max(_PAIR_STEP) * rng.normal(_PAIRS, dim).sign()
        points = torch.cat([x + moves, x - moves])
    else:
        count = block_size(dim) if archive.suggested is None else _BEFORE_COARSE
        points = latin_hypercube(max(count - len(archive), archive.wanted), dim, rng)
        points = 0.5 + _MIDDLE * (points - 0.5) if is_plain(archive) else points
    if centre < 0 and not is_plain(archive):  # a local search does best from inside the box
        inside = 0.5 + _LOCAL_STEP * (2 * rng.uniform(1, dim) - 1)
        points = torch.cat([inside, points if archive.has_choices else points[:2]])
    return Start(False, centre, (yield "design", points).cpu().numpy())


def is_waiting(start: Start, archive: Archive) -> bool:
    out = archive.pending & {*start.rows.tolist(), start.centre}
    return bool(out) and len(archive) < max(out) + 2 * len(archive.pending) + archive.dim


def judged(start: Start, archive: Archive) -> Start:
    """Along v, the values' odd part g·v and their even part v·H·v / 2 place the minimum."""
    start, y = start._replace(done=True), archive.ranks[:, 0]
    if not is_plain(archive) and (start.centre < 0 or not archive.usable[start.centre]):
        return start._replace(centre=best_row(archive), distance=_LOCAL_STEP)
    if np.isfinite(start.distance) or start.centre != best_row(archive):
        return start
    rises = (y[start.rows] - y[start.centre]).reshape(2, -1)
    odd, even = np.sqrt(np.mean((rises[0] - rises[1]) ** 2)) / 2, rises.mean()
    step = float((archive.x[int(start.rows[0])] - archive.x[start.centre]).norm())
    if step == 0:  # it lies in a corner, and has beaten all the rest
        return start._replace(distance=_ASSUMED)
    distance = float(step * odd / (2 * even)) if even > 0 else np.inf
    return start._replace(distance=distance if distance < _NEAR else np.inf)


def is_led_by_the_coarse_model(archive: Archive) -> bool:
    return len(archive.suggested or ()) >= _SETTLED and best_row(archive) in (
        archive.suggested or ()
    )


def should_spread_out(archive: Archive, rng: Random) -> bool:
    """Where the first points tie, or now and then where so many do that no model has a lead."""
    if has_plateaus(archive) and len(archive) < _SPREAD_OUT * archive.budget:
        return True
    values = archive.ranks[archive.usable, 0]
    ties = (values == values.min(initial=np.inf)).sum()
    return ties >= max(3, _PLATEAU * len(values)) and rng.numpy.random() < 0.5
