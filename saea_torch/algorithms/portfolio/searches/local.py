"""The local search: one descent around the best point, and another that restarts elsewhere."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.descent import CONVERGED, NAME, Descent, TrustRegion
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.merit import first_penalties, merit
from saea_torch.algorithms.portfolio.models.neighbourhood import LocalModel, teaching_rows
from saea_torch.algorithms.portfolio.search import NOW, Context, Search, Start
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.algorithms.protocol.algorithm import Step


class Descents(NamedTuple):
    home: Descent = Descent()  # around the best point
    away: Descent = Descent()  # it goes on while the other has stalled, or workers are to spare
    leader: int = -1  # the best row, when it last looked


@dataclass(frozen=True)
class Local(Search[Descents]):
    name = NAME

    region: TrustRegion = TrustRegion()
    # From an x0 that is near a minimum, far points and wide probes only blur the model.
    polishing: TrustRegion = TrustRegion(
        LocalModel(horizon=5), floor_decay=20, mutation_rate=0, has_a_stencil=True
    )
    near: float = 0.12  # per variable: the farthest minimum that it polishes,
    stencils: int = 3  # if the budget is at least this many times the stencil
    odds: float = 2
    window: int = 3  # evaluations per variable, over which a descent's gain is judged
    crawl: float = 0.02  # it has stalled if that is under this share of its value,
    stall: float = 6e-4  # and, but for a fit, under this share of its earlier gain;
    catching_up: float = 0.1  # or if it is under this share of its lag behind the best point
    ending: float = 0.15  # the share of the budget that is left to finish the best descent

    def prior(self, context: Context) -> float:
        """It opens the run, unless its first points are still out."""
        home = context.state_of(self).home
        is_new = len(home.path) < 2 and not (home.has_stalled or context.archive.pending)
        return NOW if is_new and context.task.best in teaching_rows(context.archive) else self.odds

    def start(self, at: Start, context: Context) -> Descents:
        return Descents()

    def step(self, state: Descents, context: Context, rng: Random) -> Step[Descents]:
        task, archive = context.task, context.archive
        region = self.polishing if self._polishes(context) else self.region
        if state.home.centre < 0:
            if task.best not in teaching_rows(archive):
                yield "design", rng.uniform(archive.wanted, task.dim)
                return state
            radius = self._first_radius(context)
            home = yield from region.begun(_first_centre(task), radius, 0, task, rng)
            has_a_lead = len(archive.given) > 0 or archive.coarse is not None
            is_cold = not (has_a_lead and np.isfinite(context.at.radius))
            return state._replace(home=home._replace(is_cold=is_cold), leader=task.best)
        home, away, _ = state = self._following_the_best(state, task)
        is_ending = task.progress > 1 - self.ending and home.radius > CONVERGED
        is_busy = task.workers > 2 * task.dim and len(home.unseen) > task.dim
        if (is_ending or not home.has_stalled) and not (is_busy and archive.pending):
            return state._replace(home=(yield from self._advanced(region, home, task, rng)))
        if away.centre < 0 or away.has_stalled or self._is_back(away, task):
            return state._replace(away=(yield from self._restart(task, rng)))
        return state._replace(away=(yield from self._advanced(self.region, away, task, rng)))

    def _polishes(self, context: Context) -> bool:
        task, archive = context.task, context.archive
        is_simple = task.has_one_output and archive.lattice is None and archive.coarse is None
        is_near = len(archive.given) > 0 and context.at.radius < self.near
        can_afford_it = archive.budget >= self.stencils * 2 * task.dim
        return is_simple and is_near and can_afford_it and not archive.noisy

    def _is_back(self, away: Descent, task: Task) -> bool:
        gaps = task.x[away.centre] - task.x[task.best]
        return bool(np.sqrt(np.mean(gaps**2)) < self.region.first_radius / 10)

    def _first_radius(self, context: Context) -> float:
        """Among many earlier points, it is about their spacing near the best one."""
        task = context.task
        gaps = np.sort(np.linalg.norm(task.x - task.x[task.best], axis=1)) / task.dim**0.5
        spacing = gaps[task.dim] if len(gaps) > self.window * (task.dim + task.block) else np.inf
        return max(min(context.at.radius, self.region.first_radius, spacing / 2), 1e-6)

    def _advanced(
        self, region: TrustRegion, descent: Descent, task: Task, rng: Random
    ) -> Step[Descent]:
        descent = yield from region.iteration(descent, task, rng)
        has_stalled = descent.has_stalled or descent.radius <= CONVERGED
        return descent._replace(has_stalled=has_stalled or self._gains_little(descent, task))

    def _gains_little(self, descent: Descent, task: Task) -> bool:
        archive, path = task.archive, descent.path
        window = max(self.window, self.window * task.dim // (1 + self.region.probes(task)))
        if len(path) <= window:
            return False
        outputs = archive.raw[[path[len(path) // 4], path[-window], descent.centre, task.best]]
        _, lately, now, best = merit(outputs, descent.penalties, archive)
        if not np.isfinite([lately, now, best]).all():
            return False
        needed = self.crawl * abs(now)  # a value that still falls by factors has not stalled
        if not task.is_a_fit:
            needed = min(needed, self.stall * abs(outputs[0, 0] - outputs[2, 0]))
        lag = (now - best) * archive.feasible[task.best]
        return bool(abs(lately - now) <= max(needed, self.catching_up * lag))

    def _restart(self, task: Task, rng: Random) -> Step[Descent]:
        """Anywhere, or at the best point with a few variables drawn afresh, or near it.

        Its models forget the earlier points, which would lead it back.
        """
        archive, draw, dim, radius = task.archive, rng.numpy, task.dim, self.region.first_radius
        best, point, kind = task.x[task.best], draw.random(dim), draw.integers(3)
        if kind == 0:  # the corners of a box are seldom good
            point = 1 / 2 + draw.uniform(1 / 2, 1) * (point - 1 / 2)
        elif kind == 1:
            point = np.where(draw.permutation(dim) <= draw.integers(task.block // 2), point, best)
        else:
            point = (best + radius * draw.uniform(1, 2) * draw.normal(size=dim)).clip(0, 1)
        if archive.lattice is not None and archive.has_choices:  # one of them takes any label
            point[draw.choice(np.flatnonzero(archive.lattice.categorical))] = draw.random()
        since = len(archive)
        row = int((yield self.name, rng.tensor(point[None]))[0])
        if row < since or archive.has_failed(row):
            return Descent()
        return (yield from self.region.begun(row, radius, since, task, rng))

    def _following_the_best(self, state: Descents, task: Task) -> Descents:
        """A restart that finds the best point becomes the home, which follows any search."""
        (home, away, leader), best, archive = state, task.best, task.archive
        if best == leader and archive.usable[home.centre]:
            return state
        if best == away.centre or best in away.unseen:
            return Descents(away, Descent(), best)
        own, new = merit(archive.raw[[home.centre, best]], home.penalties, archive)
        if best in home.unseen or (own <= new and not home.has_stalled):
            return state._replace(leader=best)
        encoding = Encoding(archive, home.kernel.logarithmic)
        move = np.diff(encoding.on_the_host(task.x[[home.centre, best]]), axis=0)[0, : task.dim]
        length = np.sqrt(abs(move @ home.kernel.metric @ move))
        radius = max(home.radius, min(length / 2, self.region.first_radius * task.dim**0.5))
        home = home._replace(centre=best, radius=float(radius), since=0, has_stalled=False)
        return Descents(home, away, best)


def _first_centre(task: Task) -> int:
    """The best point, unless it is one of a few random ones and `x0` only just misses a limit."""
    archive = task.archive
    rows = np.intersect1d(teaching_rows(archive), np.flatnonzero(archive.usable))
    given = np.intersect1d(rows, archive.given)
    if not (archive.constraints and len(given)) or task.best in given or len(rows) > task.block:
        return task.best
    rivals = np.append(task.best, given)
    return int(rivals[merit(archive.raw[rivals], first_penalties(archive), archive).argmin()])
