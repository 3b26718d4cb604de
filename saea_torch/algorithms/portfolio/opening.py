"""The first evaluations, which find out whether there is a design worth starting from."""

from typing import NamedTuple

import numpy as np
import torch

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.models.coarse_to_fine import LEAST_PAIRS
from saea_torch.algorithms.portfolio.search import Context, Start
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.algorithms.protocol.algorithm import Step
from saea_torch.operators.design import latin_hypercube

_PAIRS = 3  # of opposite points around x0; more place the minimum better
_RADIUS = 0.12  # per variable: to those points
_WIDTH = 0.4  # of the first points around the middle, since corners teach little
_NEAR = 0.4  # per variable: from a minimum that seems nearer, a local search is best
_TIES = 0.4  # the share of the points that have one value, on a plateau
_PLATEAU_BUDGET = 0.1  # the share that looks for the edges of a first plateau


class Opening(NamedTuple):
    start: Start = Start()
    rows: np.ndarray = np.zeros(0, int)  # of the first points, once they are asked for
    is_over: bool = False


def opening_step(opening: Opening, task: Task, rng: Random) -> Step[Opening]:
    archive, centre = task.archive, opening.start.centre
    if len(opening.rows) == 0:
        return (yield from _first_points(task, rng))
    before = len(archive)
    awaited = archive.pending & {*opening.rows.tolist(), centre}
    if awaited and before < max(awaited) + 2 * len(archive.pending) + task.dim:
        yield "design", latin_hypercube(archive.wanted, task.dim, rng)
        if len(archive) > before:
            return opening
    radius = _distance_to_a_minimum(opening, task)
    if radius == np.inf and centre >= 0:  # x0 is poor, so look around first
        yield "design", latin_hypercube(task.sample_size, task.dim, rng)
    is_supplied = len(archive.given) > 0 or archive.coarse is not None
    start = Start(task.best, radius, is_warm=is_supplied and radius < np.inf)
    return opening._replace(start=start, is_over=True)


def is_on_a_plateau(context: Context) -> bool:
    """Whether so many values tie that no model can help, and points should be spread out."""
    task = context.task
    values = task.values[task.archive.usable]
    if task.is_plain and not task.archive.lattice and task.progress < _PLATEAU_BUDGET:
        first = values[: 2 * task.sample_size]
        ties = np.unique(first, return_counts=True)[1].max(initial=0)
        if ties > max(2, _TIES * len(first)):
            return True
    ties = (values == values.min(initial=np.inf)).sum()
    spread_out = (context.credit < 0).sum()
    return ties > max(2, _TIES * len(values)) and 2 * spread_out < len(values)


def _first_points(task: Task, rng: Random) -> Step[Opening]:
    archive, dim = task.archive, task.dim
    earlier_results = archive.usable.sum() if archive.constraints else archive.modelled.sum()
    if earlier_results > 2 * (dim + 1 + _PAIRS) + task.sample_size:
        gaps = (archive.x - archive.x[task.best]).norm(dim=1).sort().values
        radius = min(float(gaps[dim + 1]) / dim**0.5, _RADIUS / 2)
        return Opening(Start(task.best, radius), np.array([task.best]))
    given = [row for row in archive.given if archive.usable[row] or row in archive.pending]
    centre = min(given, key=lambda row: task.values[row], default=-1)
    if given and not task.is_plain:
        return Opening(Start(centre, _RADIUS / 2), np.array([centre]))
    if given:
        x = archive.x[centre]
        moves = torch.minimum(x, 1 - x).clamp_max(_RADIUS) * rng.normal(_PAIRS, dim).sign()
        points = torch.cat([x + moves, x - moves])
    elif task.is_plain and task.known >= task.sample_size:
        return Opening(Start(), np.array([task.best]))
    else:
        points = _around_the_middle(task, rng)
    return Opening(Start(centre), (yield "design", points).cpu().numpy())


def _around_the_middle(task: Task, rng: Random) -> torch.Tensor:
    archive, count = task.archive, 2
    if archive.coarse is not None:  # enough to show how the two models relate
        count = min(LEAST_PAIRS - 1 - task.known, archive.budget // 3)
    elif archive.has_choices:
        count = max(task.sample_size - task.known, count)
    points = latin_hypercube(max(count, archive.wanted), task.dim, rng)
    if not archive.has_choices:
        points = 1 / 2 + _WIDTH * (points - 1 / 2)
    innermost = 1 / 2 + _RADIUS * (2 * rng.uniform(1, task.dim) - 1)
    return torch.cat([innermost, points])


def _distance_to_a_minimum(opening: Opening, task: Task) -> float:
    """Along v, the values' odd part g·v and their even part v·H·v / 2 place it."""
    centre, x = opening.start.centre, task.archive.x
    if np.isfinite(opening.start.radius) or not task.is_plain:
        return min(opening.start.radius, _RADIUS)
    if centre != task.best:
        return np.inf
    step = float((x[int(opening.rows[0])] - x[centre]).norm())
    if step == 0:  # it lies in a corner, and has beaten all the rest
        return _RADIUS / 2
    rises = (task.values[opening.rows] - task.values[centre]).reshape(2, -1)
    odd = np.sqrt(np.mean((rises[0] - rises[1]) ** 2)) / 2
    even = rises.mean()
    distance = float(step * odd / (2 * even)) if even > 0 else np.inf
    return distance if distance < _NEAR else np.inf
