"""The local search: one descent around the best point, and another that restarts elsewhere."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.models.local_model import first_penalties, merit, training_rows
from saea_torch.algorithms.portfolio.search import NOW, Context, Search, Start
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.algorithms.portfolio.trust_region import NAME, DescentState, TrustRegion
from saea_torch.algorithms.protocol.algorithm import Step

_PRIOR = 2
_FIRST_RADIUS = 0.08  # per variable
_CONVERGED = 1e-8  # a radius
_POLISHING_RADIUS = 0.12  # per variable: the farthest minimum that it polishes,
_POLISHING_BUDGET = 6  # with at least this many evaluations for each variable
_WINDOW = 3  # evaluations per variable, over which a descent's gain is judged
_STALL_OF_VALUE = 0.02  # it has stalled if that is under this share of its value,
_STALL_OF_GAIN = 6e-4  # and, but for a fit, under this share of its earlier gain;
_STALL_OF_LAG = 0.1  # or if it is under this share of its lag behind the best point
_ENDING = 0.15  # the share of the budget that is left to finish the best descent


class Descents(NamedTuple):
    main: DescentState = DescentState()  # around the best point
    restart: DescentState = (
        DescentState()
    )  # it goes on while the other has stalled, or workers are to spare
    best: int = -1  # the best row, when it last looked


@dataclass(frozen=True)
class Local(Search[Descents]):
    name = NAME

    def prior(self, context: Context) -> float:
        """It opens the run, unless its first points are still pending."""
        main = context.state_of(self).main
        is_new = len(main.path) < 2 and not (main.has_stalled or context.archive.pending)
        return NOW if is_new and context.task.best in training_rows(context.archive) else _PRIOR

    def start(self, at: Start, context: Context) -> Descents:
        return Descents()

    def step(self, state: Descents, context: Context, rng: Random) -> Step[Descents]:
        task, archive, at = context.task, context.archive, context.at
        region = TrustRegion(task, rng, _is_worth_polishing(at, task))
        if state.main.centre < 0:
            if task.best not in training_rows(archive):
                yield "design", rng.uniform(archive.wanted, task.dim)
                return state
            row, radius = _first_centre(task), _first_radius(at, task)
            main = yield from region.begin(row, radius, since=0, is_cold=not at.is_warm)
            return state._replace(main=main, best=task.best)

        state = _follow_the_best(state, task)
        main, restart = state.main, state.restart
        is_ending = task.progress > 1 - _ENDING and main.radius > _CONVERGED
        has_spare_workers = task.workers > 2 * task.dim and len(main.unseen) > task.dim
        if (is_ending or not main.has_stalled) and not (has_spare_workers and archive.pending):
            return state._replace(main=(yield from _advance(main, region)))
        region = TrustRegion(task, rng)
        if restart.centre < 0 or restart.has_stalled or _is_back_at_the_best(restart, task):
            return state._replace(restart=(yield from _new_restart(region)))
        return state._replace(restart=(yield from _advance(restart, region)))


def _is_worth_polishing(at: Start, task: Task) -> bool:
    archive = task.archive
    x0_is_near = at.is_warm and archive.coarse is None and at.radius < _POLISHING_RADIUS
    is_smooth = task.has_one_output and archive.lattice is None and not archive.noisy
    return x0_is_near and is_smooth and archive.budget >= _POLISHING_BUDGET * task.dim


def _first_centre(task: Task) -> int:
    """The best point, unless it is one of a few random ones and `x0` only just misses a limit."""
    archive = task.archive
    rows = np.intersect1d(training_rows(archive), np.flatnonzero(archive.usable))
    given = np.intersect1d(rows, archive.given)
    is_a_lucky_point = task.best not in given and len(rows) <= task.sample_size
    if not (task.has_limits and len(given) and is_a_lucky_point):
        return task.best
    rivals = np.append(task.best, given)
    return int(rivals[merit(archive.raw[rivals], first_penalties(archive), archive).argmin()])


def _first_radius(at: Start, task: Task) -> float:
    """Among many earlier points, it is about their spacing near the best one."""
    radius = min(at.radius, _FIRST_RADIUS)
    if len(task.archive) > _WINDOW * (task.dim + task.sample_size):
        gaps = np.sort(np.linalg.norm(task.x - task.x[task.best], axis=1)) / task.dim**0.5
        radius = min(radius, gaps[task.dim] / 2)
    return max(radius, 1e-6)


def _is_back_at_the_best(restart: DescentState, task: Task) -> bool:
    gaps = task.x[restart.centre] - task.x[task.best]
    return bool(np.sqrt(np.mean(gaps**2)) < _FIRST_RADIUS / 10)


def _advance(descent: DescentState, region: TrustRegion) -> Step[DescentState]:
    descent = yield from region.iterate(descent)
    if descent.radius <= _CONVERGED or _gains_little(descent, region):
        return descent._replace(has_stalled=True)
    return descent


def _gains_little(descent: DescentState, region: TrustRegion) -> bool:
    task, archive, path = region.task, region.task.archive, descent.path
    window = max(_WINDOW, _WINDOW * task.dim // (1 + region.probes))  # iterations
    if len(path) <= window:
        return False
    outputs = archive.raw[[path[len(path) // 4], path[-window], descent.centre, task.best]]
    _, lately, now, best = merit(outputs, descent.penalties, archive)
    if not np.isfinite([lately, now, best]).all():
        return False
    needed = _STALL_OF_VALUE * abs(now)  # a value that still falls by factors has not stalled
    if not task.is_a_fit:
        needed = min(needed, _STALL_OF_GAIN * abs(outputs[0, 0] - outputs[2, 0]))
    if archive.feasible[task.best]:
        needed = max(needed, _STALL_OF_LAG * (now - best))
    return bool(abs(lately - now) <= needed)


def _new_restart(region: TrustRegion) -> Step[DescentState]:
    """Its models forget the earlier points, which would lead it back."""
    task, archive, draw = region.task, region.task.archive, region.rng.numpy
    best, dim = task.x[task.best], task.dim
    point = draw.random(dim)
    match draw.integers(3):
        case 0:  # anywhere, but the corners of a box are seldom good
            point = 1 / 2 + draw.uniform(1 / 2, 1) * (point - 1 / 2)
        case 1:  # the best point, with a few variables drawn afresh
            is_redrawn = draw.permutation(dim) <= draw.integers(task.sample_size // 2)
            point = np.where(is_redrawn, point, best)
        case _:  # near the best point
            point = (best + _FIRST_RADIUS * draw.uniform(1, 2) * draw.normal(size=dim)).clip(0, 1)
    if archive.lattice is not None and archive.has_choices:  # one of them takes any label
        point[draw.choice(np.flatnonzero(archive.lattice.categorical))] = draw.random()
    since = len(archive)
    row = int((yield NAME, point[None])[0])
    if row < since or archive.failed[row]:
        return DescentState()
    return (yield from region.begin(row, _FIRST_RADIUS, since))


def _follow_the_best(state: Descents, task: Task) -> Descents:
    """A restart that finds the best point becomes the main descent, which follows any search."""
    main, restart = state.main, state.restart
    archive, best = task.archive, task.best
    if best == state.best and archive.usable[main.centre]:
        return state
    if best == restart.centre or best in restart.unseen:
        return Descents(restart, DescentState(), best)
    own, new = merit(archive.raw[[main.centre, best]], main.penalties, archive)
    if best in main.unseen or (own <= new and not main.has_stalled):
        return state._replace(best=best)
    ends = Encoding(archive, main.kernel.logarithmic).encode(task.x[[main.centre, best]])
    move = (ends[1] - ends[0])[: task.dim]
    length = np.sqrt(abs(move @ main.kernel.metric @ move))
    radius = max(main.radius, min(length / 2, _FIRST_RADIUS * task.dim**0.5))
    main = main._replace(centre=best, radius=float(radius), since=0, has_stalled=False)
    return Descents(main, restart, best)
