"""The greatest expected improvement in a box around the best point (Eriksson et al. 2019).

Its processes learn which variables matter, so it gains before a local model has d points.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.models.expected_improvement import (
    Boxes,
    Rivals,
    Tune,
    climbed,
)
from saea_torch.algorithms.portfolio.regions import SPREAD, SuccessRule, Trials
from saea_torch.algorithms.portfolio.search import Context, Search, Start
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.algorithms.protocol.algorithm import Step
from saea_torch.algorithms.protocol.jobs import Padded, computed
from saea_torch.surrogates.process import Prior

_EXTENT = 6  # root-mean-square steps from the centre, in a process's unit of length
_STARTS = 3  # of the climb for each point


class Variant(NamedTuple):
    """One of the rival processes, which are fitted in one batch."""

    bend: float  # values are seen on a log scale from this many median rises above the lowest
    is_local: bool = False  # whether it takes only the nearer half of the points
    is_sparse: bool = False  # whether it expects few variables to matter, and sizes on a log scale


class View(NamedTuple):
    """The points from far to near, as one variant sees them."""

    encoding: Encoding
    origin: np.ndarray  # (f,): the best point's features
    width: float
    x: np.ndarray  # (n, f): offsets, over the width
    y: np.ndarray  # (n,): warped and standardised
    log_slopes: np.ndarray  # (n,), of the warp
    mask: np.ndarray  # (n,)


class Box(NamedTuple):
    logs: np.ndarray  # (variants, f + 4), as in `Tuning`
    moves: np.ndarray
    radii: np.ndarray  # (2,): of a move in all variables, and in a few
    trials: tuple[Trials, ...] = Trials(), Trials()


@dataclass(frozen=True)
class Improvement(Search[Box]):
    name = "process"

    variants: tuple[Variant, ...] = (
        Variant(30),
        Variant(0.5),
        Variant(3, is_sparse=True),
        Variant(3, is_local=True),
    )
    rule: SuccessRule = SuccessRule(least=0.03)  # finer work is the local search's
    odds: float = 1
    odds_nearby: float = 0.25  # when the run starts near a minimum, which quadratics find sooner
    subset: tuple[int, int] = (3, 20)  # the fewest and the most variables of a move in a few
    first_radius: float = 0.15
    points: int = 140  # beside two for each variable; more predict better, but cost n³

    def prior(self, context: Context) -> float:
        """A model of each output knows more than one of their merit."""
        if context.task.has_limits or context.task.is_a_fit:
            return 0
        return (
            self.odds_nearby if context.task.is_plain and context.at.radius < np.inf else self.odds
        )

    def start(self, at: Start, context: Context) -> Box:
        features = len(Encoding(context.archive).owners)
        logs = np.tile(Prior.usual_mean(features), (len(self.variants), 1))
        return Box(logs, 0 * logs, self.first_radius * np.array([1.0, 2.0]))

    def step(self, state: Box, context: Context, rng: Random) -> Step[Box]:
        """One tuning serves several evaluations."""
        task, archive = context.task, context.archive
        state, best = yield from self._tuned(state, task)
        end = len(archive) + task.evaluations_per_fit
        for _ in range(task.evaluations_per_fit):
            done, waiting = zip(*(own.reviewed(archive) for own in state.trials), strict=True)
            factors = [self.rule.factors(own.gains(archive) > 0, task.dim).prod() for own in done]
            radii = self.rule.restarted(state.radii * factors)
            view, centre = self._views([self.variants[best]], task)[0], task.best
            points = yield from self._proposals(view, state.logs[best], radii, task, rng)
            rows = (yield self.name, rng.tensor(points)).cpu().numpy().reshape(2, -1)
            trials = tuple(waiting[few].and_also(rows[few], centre) for few in range(2))
            state = state._replace(radii=radii, trials=trials)
            if len(archive) >= end:
                break
        return state

    def _views(self, variants: Any, task: Task) -> list[View]:
        x, y = task.training_arrays()
        centre, plain = task.x[task.best], Encoding(task.archive)
        distances = np.linalg.norm(plain.on_the_host(x) - plain.on_the_host(centre), axis=1)
        near = distances.argsort()[: self.points + 2 * min(task.dim, self.points)][::-1]
        x, rises, views = x[near], y[near] - y[near].min(), []
        for variant in variants:
            mask = np.arange(len(near)) > variant.is_local * len(near) / 2 - 3
            encoding = Encoding(task.archive, variant.is_sparse and task.archive.has_wide_ranges)
            origin = encoding.on_the_host(centre)
            offsets = encoding.on_the_host(x) - origin
            width = float(np.clip(_EXTENT * np.sqrt(np.mean(offsets[mask] ** 2)), 1e-9, 1))
            bend = variant.bend * max(np.median(rises[mask]), 1e-9 * rises.max(), 1e-100)
            warped = np.arcsinh(rises / bend)
            spread = warped[mask].std() + 1e-100
            warped, log_slopes = (
                (warped - warped[mask].mean()) / spread,
                -np.log(np.hypot(rises, bend) * spread),
            )
            views.append(View(encoding, origin, width, offsets / width, warped, log_slopes, mask))
        return views

    def _tuned(self, state: Box, task: Task) -> Generator[Any, Any, tuple[Box, int]]:
        """Also gives the variant that best predicts the nearest points."""
        views = self._views(self.variants, task)
        x, y, slopes, mask = (Padded(np.stack(own, 1)) for own in [*zip(*views, strict=True)][3:])
        spreads = np.array([1 + variant.is_sparse for variant in self.variants])
        steps = 3 if len(views[0].y) < 100 else 1  # while it is cheap
        rivals = Rivals(x, y, slopes, mask, spreads, state.logs, state.moves)
        tuned = yield from computed(Tune(steps), rivals)
        return state._replace(logs=tuned.logs, moves=tuned.moves), int(tuned.loo_nll.argmin())

    def _proposals(
        self, view: View, logs: np.ndarray, radii: np.ndarray, task: Task, rng: Random
    ) -> Generator[Any, Any, np.ndarray]:
        """Moves in all the variables, and then as many in a few."""
        archive, encoding, count = task.archive, view.encoding, 1 + task.wanted // 12
        boxes = (self._boxes(count, radii[few], few, task, rng) for few in range(2))
        like, reach = map(np.vstack, zip(*boxes, strict=True))
        z = encoding.on_the_host(like)
        reach = np.pad(reach, ((0, 0), (0, z.shape[1] - task.dim)))
        starts, low, high = (
            ((z + move).clip(0, 1) - view.origin) / view.width
            for move in (reach * rng.numpy.normal(size=reach.shape).clip(-1, 1), -reach, reach)
        )
        lately = np.arange(len(archive))[-task.evaluations_per_fit :]
        unknown = [*sorted(archive.pending)[-self.points // 2 :], *lately[archive.failed[lately]]]
        awaited = (encoding.on_the_host(task.x[unknown]) - view.origin) / view.width
        x, y = view.x[view.mask], view.y[view.mask]
        sets = Padded(x), Padded(y), Padded(np.ones(len(y))), Padded(awaited)
        found = yield from computed(climbed, Boxes(*sets, logs, y.min(), starts, low, high))
        winners = found.scores.reshape(-1, _STARTS).argmax(1) + _STARTS * np.arange(2 * count)
        z = view.origin + view.width * np.nan_to_num(found.x[winners])
        return encoding.in_the_cube(z[:, : task.dim], like[winners])

    def _boxes(
        self, count: int, radius: float, few: int, task: Task, rng: Random
    ) -> tuple[np.ndarray, np.ndarray]:
        """The middles and half widths (count × starts, d). A point's starts share a radius."""
        shape, lattice, draw = (count * _STARTS, task.dim), task.archive.lattice, rng.numpy
        reach = np.full(shape, radius) * draw.lognormal(0, SPREAD, (count, 1)).repeat(_STARTS, 0)
        if few:
            fewest, most = np.log(self.subset)
            sizes = np.exp(draw.uniform(fewest, most, (count, 1))).repeat(_STARTS, 0)
            reach *= draw.random(shape).argsort(1) < np.minimum(sizes, task.dim / 2)
        middles = np.tile(task.x[task.best], (shape[0], 1))
        if lattice is None:
            return middles, reach
        encoding = Encoding(task.archive)
        flips = rng.tensor(reach * lattice.categorical * draw.integers(1 + few, size=shape))
        middles = encoding.moved(rng.tensor(middles), flips, rng).cpu().numpy()
        reach = np.maximum(reach, (reach > 0) * lattice.discrete / lattice.levels)  # a whole step
        return middles, reach * encoding.movable(middles)
