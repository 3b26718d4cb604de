"""A trust region on models of every output in every case, with guard bands for the scatter.

An iteration simulates its step only in the cases where the models' doubt may cost most, and with
scatter at samples that are about to fail. Now and then a step is simulated in all the cases, which
makes it fit to be the answer. The run closes with several such steps, each more careful than the
last. This file keeps the books on the host; `subproblem` does the arithmetic.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.protocol.algorithm import Step
from saea_torch.algorithms.robust.every_case import OTHER_CASE
from saea_torch.algorithms.robust.moves import Moves, cheap_constraints, edge_of_failure
from saea_torch.algorithms.robust.subproblem import Scatter, Stakes, Subproblem
from saea_torch.algorithms.robust.task import RobustTask
from saea_torch.results.designs import STEP
from saea_torch.results.robust import yields
from saea_torch.storage.records import SAMPLE
from saea_torch.surrogates.case_models import CaseKernel, CaseModels

PROBE = "robust probe"
_TRIALS = 3  # the latest, which are compared with the centre
_FAILURES = 20, 300  # samples that should fail in a Monte Carlo: usually, and at the close
_MOST_SAMPLES = 40_000
_WIDEST_AIM = 0.03  # the share of failures that an aim scales, at most


class RobustRegion(NamedTuple):
    kernel: CaseKernel = CaseKernel.usual(0, 0)
    centre: int = -1  # a row of its design, or -1 before the start
    radius: float = 0.0  # in the kernel's metric
    trials: np.ndarray = np.zeros(0, int)  # a row of each step that is not yet reviewed
    iterations: int = 0
    began: float = 0.0  # the budget that was spent by then
    checked: float = 0.0  # and by the time that a step last met every limit in all the cases


@dataclass(frozen=True)
class Refinement:
    first_radius: float = 0.06  # per variable
    floor_decay: float = 4.0  # radius >= first · exp(-this · progress), until the close
    growth: float = 1.5  # after a gain, radius = this · the step's length
    shrink: float = 0.7  # of the radius, after a failed step
    probe_length: float = 0.3  # in radii
    variables_per_probe: int = 10  # and for each sample; an iteration has at least two probes
    most_cases: int = 3  # in which a step is simulated,
    least_stake: float = 0.2  # each with at least this share of the first one's stake
    exploration: float = 0.25  # the share of the samples that are drawn blindly,
    width: float = 1.5  # with so many times the scatter
    between_checks: int = 8  # simulations for each case, between steps that are tried in all
    closing: int = 6  # iterations
    # These two are as usual, at the start of the close, and at its end.
    margins: tuple[float, ...] = (0.5, 2, 4)  # from each limit, in the models' standard deviations
    aims: tuple[float, ...] = (0.9, 0.9, 0.45)  # of the failures that `min_yield` allows
    warm_up: int = 8  # fits in each of the first two iterations, while the kernel is untuned

    def begun(self, row: int, task: RobustTask, budget: int, rng: Random) -> Step[RobustRegion]:
        """With the row's design in every case, and with a sample of it in each."""
        variation, x, began = task.variation, task.simulations.x[row], task.archive.spent
        yield from task.simulate(x, np.arange(task.cases), OTHER_CASE)
        if variation.min_yield is not None:
            count = min(task.cases + len(variation.quantiles), (budget - task.archive.spent) // 4)
            shape = max(int(count), 0), variation.scattered
            scores = self.width * rng.numpy.standard_normal(shape)
            cases = np.arange(len(scores)) % task.cases
            yield from task.simulate(variation.built(x, scores), cases, SAMPLE)
        kernel = task.simulations.features.first_kernel()
        radius = self.first_radius * variation.design.dim**0.5
        return RobustRegion(kernel, row, radius, began=began, checked=task.archive.spent)

    def iteration(
        self, region: RobustRegion, task: RobustTask, budget: int, rng: Random
    ) -> Step[RobustRegion]:
        return _Iteration(self, region, task, budget, rng.numpy).run()


class _Iteration:
    def __init__(
        self,
        settings: Refinement,
        region: RobustRegion,
        task: RobustTask,
        budget: int,
        draw: np.random.Generator,
    ) -> None:
        self.settings, self.region, self.task, self.draw = settings, region, task, draw
        self._budget, variation = budget, task.variation
        self.has_bands = variation.min_yield is not None
        self.probes = max(2, variation.design.dim // settings.variables_per_probe)
        self.samples = max(1, variation.scattered // settings.variables_per_probe) * self.has_bands
        self.size = min(task.cases, settings.most_cases) + self.probes + self.samples

        length = max(budget - region.began, 1)
        self.progress = 1 - self.left / length
        self.close = min(2 * task.cases + settings.closing * self.size, length / 2 + task.cases)
        self.is_closing = self.left <= self.close
        self.is_last = self.left < task.cases + 2 * self.size

    @property
    def left(self) -> int:
        return int(self._budget - self.task.archive.spent)

    def run(self) -> Step[RobustRegion]:
        task, region, settings = self.task, self.region, self.settings
        rows, radii, waiting = self._starts()
        if not len(rows):
            return (yield from self._way_out(waiting))
        scores = self._scores()
        problem, kernel, radii = self._subproblem(rows[-1], radii, scores)
        has_news = len(waiting) < len(region.trials) or not len(waiting)
        stretch = 1 if has_news else 2 ** self.draw.uniform(-2, 0.5)  # or it is the same step again
        moves = Moves(task, problem, rows[-1], kernel, stretch)
        solution = moves.solved(rows, radii)
        is_out_of_reach = self.progress > 1 / 2 and problem.is_out_of_reach(solution)
        if is_out_of_reach or task.formulation.goal.has_only_limits:
            problem.seek_room()
            solution = moves.solved(rows, radii)
        best = moves.best_of(rows, solution)
        stakes = problem.stakes(solution, best)
        region = region._replace(
            kernel=problem.tuned(stakes),
            centre=int(rows[best]),
            radius=float(radii[best]),
            iterations=region.iterations + 1,
        )

        tries_a_label = self.progress < 2 / 3 and region.iterations % 3 == 0
        x = moves.design(region.centre, region.radius, solution, best, tries_a_label, self.draw)
        cases = self._cases_at_stake(stakes)
        (row,) = yield from task.simulate(x, cases[:1], STEP)
        x, region = task.simulations.x[row], region._replace(trials=np.append(waiting, row))
        if self._check_is_due():
            risks = np.bincount(stakes.cases, stakes.chances + stakes.weights, task.cases)
            if (yield from self._passes_in(np.argsort(-risks, kind="stable"), row)):
                region = region._replace(checked=task.archive.spent)
        elif not self.has_bands:
            yield from task.simulate(x, cases[1 : 1 + self._room(len(cases))], OTHER_CASE)
        if self.has_bands:
            yield from self._sample(x, cases[1:], stakes, scores)

        costs = np.bincount(stakes.cases, stakes.costs, task.cases)
        cases = self.draw.choice(task.cases, self._room(self.probes), p=costs / costs.sum())
        for case, count in zip(*np.unique(cases, return_counts=True), strict=True):
            x = moves.probes(row, case, count, settings.probe_length * region.radius, self.draw)
            yield from task.simulate(x, np.full(len(x), case), PROBE)
        return region

    def _starts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows that could be the next centre, the radius of each, and the pending trials."""
        region, settings, simulations = self.region, self.settings, self.task.simulations
        pending, designs = list(self.task.archive.pending), simulations.designs
        is_out = np.array(
            [np.isin(designs.rows_of(row), pending).any() for row in region.trials], bool
        )
        rows = np.append(region.centre, region.trials[~is_out][-_TRIALS:])
        lengths = region.kernel.lengths(simulations.offsets(rows, region.centre))
        first = settings.first_radius * self.task.variation.design.dim**0.5
        radii = np.maximum(settings.growth * lengths, settings.shrink * region.radius)
        radii[0] = region.radius * (settings.shrink if len(rows) > 1 else 1)
        floor = 1e-7 if self.is_closing else first * np.exp(-settings.floor_decay * self.progress)
        works = np.array([not self._failures(row).any() for row in rows])
        return rows[works], radii[works].clip(floor, 3 * first), region.trials[is_out]

    def _way_out(self, waiting: np.ndarray) -> Step[RobustRegion]:
        """The centre fails in some cases. Try there the nearest design that has never failed and
        that works in the first of them, or else any design, further and further away."""
        task, region, simulations = self.task, self.region, self.task.simulations
        cases, design = np.flatnonzero(self._failures(region.centre)), task.variation.design
        table = simulations.designs.table
        rows = table[~(simulations.has_failed[table] & (table >= 0)).any(1), cases[0]]
        rows = rows[(rows >= 0) & simulations.has_values[rows]]
        if len(rows):
            lengths = region.kernel.lengths(simulations.offsets(rows, region.centre))
            x = simulations.x[rows[lengths.argmin()]]
        else:
            unit = design.to_unit(task.variation.design_of(simulations.x[[region.centre]]))
            reach = region.radius / design.dim**0.5
            low, high = (unit - reach).clip(min=0), (unit + reach).clip(max=1)
            x = task.allowed_near(self.draw.uniform(low, high))
            region = region._replace(radius=min(1.3 * region.radius, design.dim**0.5))
        rows = yield from task.simulate(x, cases, STEP)
        return region._replace(trials=np.append(waiting, rows[0]))

    def _failures(self, row: int) -> np.ndarray:
        """(k,): the cases in which that row's design has failed."""
        simulations = self.task.simulations
        rows = simulations.designs.rows_of(row)
        return simulations.has_failed[rows] & (rows >= 0)

    def _by_care(self, values: tuple[float, ...]) -> float:
        """The usual one, or at the close one between the other two."""
        if not self.is_closing:
            return values[0]
        end = self.task.cases + self.size
        way = np.clip((self.close - self.left) / max(self.close - end, 1), 0, 1)
        return values[1] + (values[2] - values[1]) * (1 if self.left <= end else way**2)

    @property
    def _allowed_failures(self) -> float:
        share = 1 - (self.task.variation.min_yield or 0)
        return share - (1 - self._by_care(self.settings.aims)) * min(share, _WIDEST_AIM)

    def _scores(self) -> np.ndarray:
        count = np.clip(_FAILURES[self.is_closing] / self._allowed_failures, yields.PILOT, None)
        count = min(max(count, 10 * yields.PILOT * self.is_closing), _MOST_SAMPLES)
        return yields.normal_scores(int(count) * self.has_bands, self.task.variation.scattered)

    def _subproblem(
        self, origin: int, radii: np.ndarray, scores: np.ndarray
    ) -> tuple[Subproblem, CaseKernel, np.ndarray]:
        """With its models' kernel, and with radii that keep the close among the samples."""
        task, settings, kernel = self.task, self.settings, self.region.kernel
        simulations, scatter, reach = task.simulations, None, 0.0
        if self.has_bands:
            samples = simulations.scatter(origin, scores)
            errors = scores[:, -1] * (self.is_closing or self.progress > 1 / 2)
            scatter = Scatter(samples, errors, 1 - self._allowed_failures)
            reach = yields.usual_length(samples, kernel)
            if self.is_closing and self.region.iterations > settings.closing:
                radii = radii.clip(max=max(reach, 1e-7))
        for _ in range(1 + settings.warm_up * (self.region.iterations < 2)):
            data = simulations.near(origin, kernel, max(radii[-1] / 2, reach))
            models = CaseModels(data, kernel, task.archive.device)
            if self.region.iterations < 2:
                kernel = models.tuned(models.tensor(np.ones(models.outputs)))
        edge = edge_of_failure(simulations, origin, scatter)
        planes = np.vstack([cheap_constraints(task, origin), edge])
        problem = Subproblem(models, simulations, radii.max() + reach, planes, scatter)
        if not self.has_bands:
            problem.keep_a_margin(self._by_care(settings.margins), not self.is_closing)
        return problem, models.kernel, radii

    def _cases_at_stake(self, stakes: Stakes) -> np.ndarray:
        """The costliest first. Those in which designs have lately failed come before all."""
        simulations, settings = self.task.simulations, self.settings
        costs = np.bincount(stakes.cases, stakes.costs, self.task.cases)
        lately = slice(-3 * self.size, None)
        failed = simulations.cases[lately][simulations.has_failed[lately]]
        costs[failed[failed >= 0]] += costs.max()
        cases = np.argsort(-costs, kind="stable")[: settings.most_cases]
        return cases[costs[cases] >= settings.least_stake * costs.max()]

    def _check_is_due(self) -> bool:
        """Whether to simulate the step in all the cases."""
        cases, since = self.task.cases, self.task.archive.spent - self.region.checked
        if self.left < cases - 1:
            return False
        if self.is_closing:
            has_an_answer = self._budget - self.region.checked <= self.close
            return self.is_last or not has_an_answer or (self.has_bands and cases <= 2 * self.size)
        if self.task.formulation.goal.has_only_limits and not self.has_bands:
            return True
        is_time = since >= self.settings.between_checks * cases + 4 * self.size
        return is_time and self.left > 2 * self.close

    def _passes_in(self, cases: np.ndarray, row: int) -> Step[bool]:
        """It stops at the first miss, unless no other design could be simulated in all of them."""
        task = self.task
        cases = cases[task.simulations.designs.rows_of(row)[cases] < 0]
        while True:
            has_missed = task.simulations.misses(task.simulations.designs.rows_of(row))
            if not len(cases) or (has_missed and self.left >= task.cases):
                return not has_missed
            batch, cases = np.split(cases, [task.archive.wanted])
            yield from task.simulate(task.simulations.x[row], batch, OTHER_CASE)

    def _room(self, count: int) -> int:
        """As many of those as leave enough to simulate a design in every case."""
        spare = self.left - self.task.cases
        return min(count, spare) if spare >= 0 else count

    def _sample(
        self, x: np.ndarray, cases: np.ndarray, stakes: Stakes, scores: np.ndarray
    ) -> Step[None]:
        """Among the worst samples of the rows at stake, and first of those in these cases."""
        task, settings, draw = self.task, self.settings, self.draw
        count = self._room(max(self.samples, len(cases)) + (draw.random() < settings.exploration))
        banded = slice(len(stakes.cases) - len(stakes.tails), None)
        of_rows, picks = stakes.cases[banded], []
        for k in range(count):
            weights = stakes.costs[banded]
            if k < len(cases) and cases[k] in of_rows:
                weights = weights * (of_rows == cases[k])
            picks.append(draw.choice(len(weights), p=weights / weights.sum()))
        chosen = scores[stakes.tails[picks, draw.integers(stakes.tails.shape[1], size=count)]]
        cases = of_rows[picks]

        # The models cannot know of a cliff, or of a case that is more sensitive than the others.
        blind = int(settings.exploration * count + draw.random())
        chosen[count - blind :] = settings.width * draw.standard_normal((blind, chosen.shape[1]))
        sampled = task.simulations.cases[task.simulations.sources == SAMPLE]
        latest = np.full(task.cases + 1, -1)
        latest[sampled] = np.arange(len(sampled))
        cases[count - blind :] = np.resize(latest[:-1].argsort(kind="stable"), blind)
        yield from task.simulate(task.variation.built(x, chosen), cases, SAMPLE)
