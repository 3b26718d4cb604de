"""Under limits: a Gaussian process of each output, and steps by SQP on their means.

Each output learns its own few variables, so a design can be feasible before there are d points.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.models.processes import Frame, local_processes, untuned
from saea_torch.algorithms.portfolio.regions import SPREAD, RatioRule, SuccessRule
from saea_torch.algorithms.portfolio.search import Context, Start
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive
from saea_torch.search import sqp
from saea_torch.surrogates.process import Tuning
from saea_torch.surrogates.taylor import Taylors, far_to_near
from saea_torch.surrogates.warps import bent

_COSTLY = 1000  # outputs × variables, from which one expansion serves two points


class Walk(NamedTuple):
    tuning: Tuning  # of every output
    radius: float  # per variable
    centre: int = -1


@dataclass(frozen=True)
class Constrained:
    name = "processes of the outputs"

    opens_above: int = 30  # variables; with fewer, a trust region's first d points cost little
    early: int = 4  # evaluations per variable, in which it learns faster than quadratics do
    late_odds: float = 0.2
    rule: SuccessRule = SuccessRule(rate=0.3, full_pace_to=25, widest=0.3)
    points: int = 100  # beside one for each variable; more predict better, but cost n³ an output
    models: int = 72  # at most
    bend: float = 10  # outputs are seen on a log scale beyond this many median sizes
    careful: float = 0.3  # the share of steps that aim to be feasible, and their share of a radius
    margin: float = 0.3  # of the other steps from each constraint, in model errors
    first_points: int = 8  # and one more for each eight variables
    fading: float = 0.8  # of a price, at each step; slower keeps steps from leaving a limit
    probing: float = 0.7  # the chance of a probe after a failure
    staying: float = 0.7  # the chance that a new fit keeps its centre, and does not go to the best

    def prior(self, context: Context) -> float:
        task, lattice = context.task, context.archive.lattice
        if not task.has_limits or task.is_a_fit or (lattice is not None and lattice.discrete.all()):
            return 0
        return 1 if task.known < self.early * task.dim or lattice else self.late_odds

    def opens(self, task: Task) -> bool:
        """Whether it should have the first turns."""
        archive = task.archive
        is_short = task.dim > min(self.opens_above, archive.budget / (2 * self.early))
        is_for_it = task.has_limits and not (task.is_a_fit or archive.lattice)
        return is_for_it and is_short

    def start(self, at: Start, context: Context) -> Walk:
        tuning = untuned(Encoding(context.archive), 1 + context.archive.constraints)
        return Walk(tuning, self.rule.widest / 2)

    def step(self, state: Walk, context: Context, rng: Random) -> Step[Walk]:
        """One fit serves several steps. Points are compared by value plus priced violations."""
        task, archive = context.task, context.archive
        count = self.first_points + task.dim // self.first_points + 2 - task.known
        if state.centre < 0 and count > 0:
            moves = min(context.at.radius, state.radius) * rng.normal(count, task.dim).sign()
            yield "design", (archive.x[task.best] + moves).clamp(0, 1)
            if archive.coarse is not None:
                return state._replace(centre=task.best)
        known = archive.outputs_by_row()[0]
        stays = state.centre in known and rng.numpy.random() < self.staying
        centre = state.centre if stays else int(known[task.values[known].argmin()])
        models = _Models(self, state.tuning, centre, archive)
        end = len(archive) + task.evaluations_per_fit
        radius, failed, prices = state.radius, False, np.zeros(len(models.equalities))
        for _ in range(task.evaluations_per_fit):
            points, forecasts, needed = self._trials(models, centre, radius, failed, task, rng)
            rows = (yield self.name, points).cpu().tolist()
            prices, news = np.maximum(needed, self.fading * prices), models.updated()
            if centre not in archive.outputs_by_row()[0]:  # it was withdrawn
                break
            measured = models.measured(compared := [centre, *news])
            merits = models.merit(measured, prices)
            merits[1:][~archive.usable[news]] = np.inf
            for row, expected in zip(rows, forecasts, strict=True):
                if expected is None or row in archive.pending:
                    continue
                ratio = -np.inf  # it failed, or was there before
                if row in news:
                    place = 1 + news.index(row)
                    models.errors += (1 - self.fading) * (
                        abs(measured[place] - expected) - models.errors
                    )
                    predicted = merits[0] - models.merit(expected, prices)
                    ratio = (merits[0] - merits[place]) / max(predicted, 1e-100)
                if (failed := ratio < RatioRule.poor) or ratio > RatioRule.good:
                    radius *= float(self.rule.factors(np.array(not failed), task.dim))
            radius = float(np.clip(radius, 1e-6, self.rule.widest))
            centre = compared[merits.argmin()]
            if len(archive) >= end:
                break
        return Walk(models.tuning, radius, centre)

    def _trials(
        self, models: "_Models", row: int, radius: float, failed: bool, task: Task, rng: Random
    ) -> tuple[Tensor, list[np.ndarray | None], np.ndarray]:
        """Steps of various lengths, their outputs or None for a probe, and the prices they need."""
        taylors, frame, draw = models.around(row), models.frame, rng.numpy
        centre = task.archive.x[row]
        here, width, rules = frame.of(centre), float(frame.width), task.archive.rules

        def point(moves: np.ndarray) -> Tensor:
            return frame.points(here + rng.tensor(moves), centre)

        problem = sqp.Subproblem(
            taylors, models.equalities, models.tolerances, rules=rules and rules.around(point)
        )
        corner = frame.encoding.features(centre).cpu().numpy()
        moving = np.pad(frame.encoding.continuous(centre), (0, len(corner) - task.dim))
        is_costly = len(taylors.constant) * task.dim > _COSTLY
        moves, forecasts, prices = [], [], np.zeros(len(models.equalities))
        for turn in range(max(task.wanted, 1 + is_costly)):
            length = radius * draw.lognormal(0, SPREAD / 2) / width
            is_careful = draw.random() < self.careful
            low, high = (
                moving * np.minimum(room / width, 2 * length) for room in (corner, 1 - corner)
            )
            reach = length * task.dim**0.5 * (self.careful if is_careful else 1)
            solution = problem.solve(0 * low, -low, high, reach, 2 if is_careful else self.margin)
            is_a_probe = not is_careful and (failed or turn > 0) and draw.random() < self.probing
            scatter = length * moving * draw.normal(size=len(low))
            moves.append(
                self.careful * (solution.step + 2**0.5 * scatter) if is_a_probe else solution.step
            )
            forecasts.append(None if is_a_probe else taylors.values(solution.step))
            prices = np.maximum(prices, solution.prices)
        return point(np.array(moves)), forecasts, prices


class _Models:
    """Of the objective and the constraints that are nearest to failing, around a row."""

    def __init__(self, search: Constrained, tuning: Tuning, centre: int, archive: Archive) -> None:
        self._archive, encoding = archive, Encoding(archive, archive.has_wide_ranges)
        rows, (x, y) = archive.outputs_by_row()
        origin, z = encoding.features(archive.x[centre]), encoding.features(x)
        _, near = far_to_near((z - origin).norm(dim=1), search.points + archive.dim)
        y, nearest = y[near], (archive.dim + search.first_points) // 2
        kept = _nearest_to_failing(y[:, 1:], nearest, search.models - 1, archive)
        self._columns = columns = archive.indices(np.append(0, 1 + kept))
        self._zero = torch.cat([y[-1, :1], y.new_zeros(len(kept))])
        self._bend = search.bend * (y[:, columns] - self._zero).abs().quantile(1 / 2, 0) + 1e-100
        self._mean = self._warped(y).mean(0)
        self.equalities = archive.equalities[kept]
        self.tolerances = archive.tolerances[kept] / self._bend[1:].cpu().numpy()
        own, self._processes, widths = local_processes(
            Tuning(*(part[columns] for part in tuning)),
            (z[near] - origin)[None],
            self._targets(y),
            x.new_ones(len(columns), len(near)),
            x.new_full((len(columns),), 2),  # few variables matter to each
        )
        self.frame = Frame(encoding, origin, widths[0])
        self.tuning = Tuning(
            *(a.index_copy(0, columns, b) for a, b in zip(tuning, own, strict=True))
        )
        misses = self._processes.left_out()[0][:, -(nearest // 2 + 1) :, 0]
        self.errors = misses.abs().quantile(1 / 2, 1).cpu().numpy()
        self.known, self._added = set(rows.tolist()), list[int]()
        self._means = self._processes.means

    def merit(self, outputs: np.ndarray, prices: np.ndarray) -> np.ndarray:
        return sqp.merit(outputs, prices, self.equalities, self.tolerances)

    def measured(self, rows: list[int]) -> np.ndarray:
        return self._warped(self._archive.outputs_at(rows)).cpu().numpy()

    def updated(self) -> list[int]:
        """Take in the results that are new, and give their rows."""
        archive = self._archive
        if news := sorted(set(archive.outputs_by_row()[0].tolist()) - self.known):
            self.known.update(news)
            self._added += news
            x = self.frame.of(archive.x[archive.indices(self._added)])
            y = self._targets(archive.outputs_at(self._added))
            self._means = self._processes.extended_means(x[None], y)
        return news

    def around(self, row: int) -> Taylors:
        here = self.frame.of(self._archive.x[row])
        gradient, curvature = (t.cpu().numpy() for t in self._means.expansion(here))
        no_pairs = np.zeros((0, len(here))), np.zeros((len(gradient), 0))
        return Taylors(self.measured([row])[0], gradient, curvature / 2, *no_pairs, self.errors)

    def _warped(self, y: Tensor) -> Tensor:
        return bent(y[:, self._columns] - self._zero, self._bend) / self._bend

    def _targets(self, y: Tensor) -> Tensor:
        return (self._warped(y) - self._mean).mT.unsqueeze(2)


def _nearest_to_failing(g: Tensor, nearest: int, most: int, archive: Archive) -> np.ndarray:
    """Columns of g (n, m), whose last rows are nearest. One two deviations away needs no model."""
    worst = g[-nearest:].amax(0) / (g.std(0, correction=0) + 1e-100)
    closeness = np.where(archive.equalities, np.inf, worst.cpu().numpy())
    kept = np.sort((-closeness).argsort()[:most])
    return kept[closeness[kept] >= min(-2, closeness.max())]
