"""A trust region on models of every output in every case, with guard bands for the scatter.

An iteration simulates its step only in the cases where the models' errors may cost most, and with
scatter at samples that are about to fail. Now and then a step is simulated in all the cases, which
makes it fit to be the answer. The run closes with several such steps, each more careful than the
last. This file keeps the books on the host; `subproblem` does the arithmetic.
"""

from typing import NamedTuple

import numpy as np

from saea_torch.algorithms.protocol.algorithm import Step
from saea_torch.algorithms.robust.moves import Moves, known_planes
from saea_torch.algorithms.robust.subproblem import Risks, Scatter, Subproblem
from saea_torch.algorithms.robust.task import OTHER_CASE, RobustTask
from saea_torch.results.robust import yields
from saea_torch.results.robust.designs import STEP
from saea_torch.storage.records import SAMPLE
from saea_torch.surrogates.case_models import CaseKernel, CaseModels

_FIRST_RADIUS = 0.06  # per variable
_FLOOR_DECAY = 4.0  # radius >= first · exp(-this · progress), until the close
_GROWTH = 1.5  # after a gain, radius = this · the step's length
_SHRINK = 0.7  # of the radius, after a failed step
_TRIALS = 3  # the latest, which are compared with the centre
_WARM_UP = 8  # fits in each of the first two iterations, while the kernel is untuned
_VARIABLES_PER_PROBE = 10  # and for each sample; an iteration has at least two probes
_MOST_CASES = 3  # in which a step is simulated,
_LEAST_COST = 0.2  # each with at least this share of the first one's cost
_BLIND_SHARE, _BLIND_WIDTH = 0.25, 1.5  # of the samples are drawn at random, so much wider
_BETWEEN_CHECKS = 8  # simulations for each case, between steps that are tried in all
_CLOSING_ITERATIONS = 6
_MOST_SAMPLES = 40_000  # of a Monte Carlo
# These two are as usual, at the start of the close, and at its end.
_MARGINS = 0.5, 2, 4  # from each limit, in the models' standard deviations
_AIMS = 0.9, 0.9, 0.45  # of the failures that `min_yield` allows
_WIDEST_AIM = 0.03  # the share of failures that an aim scales, at most


class Refinement(NamedTuple):
    kernel: CaseKernel = CaseKernel.usual(0, 0)
    centre: int = -1  # a row of its design, or -1 before the start
    radius: float = 0.0  # in the kernel's metric
    trials: np.ndarray = np.zeros(0, int)  # a row of each step that is not yet reviewed
    iterations: int = 0
    began: float = 0.0  # the budget that was spent by then
    checked: float = 0.0  # and by the time that a step last met every limit in all the cases


def begin_refinement(
    row: int, task: RobustTask, budget: int, draw: np.random.Generator
) -> Step[Refinement]:
    """With the row's design in every case, and with a sample of it in each."""
    variation, x = task.variation, task.simulations.x[row]
    began = task.archive.spent
    yield from task.simulate(x, np.arange(task.cases), OTHER_CASE)
    if variation.min_yield is not None:
        count = min(task.cases + len(variation.quantiles), (budget - task.archive.spent) // 4)
        scores = _BLIND_WIDTH * draw.standard_normal((max(int(count), 0), variation.n_scattered))
        cases = np.arange(len(scores)) % task.cases
        yield from task.simulate(variation.as_built(x, scores), cases, SAMPLE)
    kernel = task.simulations.features.first_kernel()
    radius = _FIRST_RADIUS * variation.design.dim**0.5
    return Refinement(kernel, row, radius, began=began, checked=task.archive.spent)


class Iteration:
    def __init__(
        self, state: Refinement, task: RobustTask, budget: int, draw: np.random.Generator
    ) -> None:
        self.state, self.task, self.budget, self.draw = state, task, budget, draw
        variation = task.variation
        self.has_bands = variation.min_yield is not None
        self.probes = max(2, variation.design.dim // _VARIABLES_PER_PROBE)
        self.samples = (
            max(1, variation.n_scattered // _VARIABLES_PER_PROBE) if self.has_bands else 0
        )
        self.size = min(task.cases, _MOST_CASES) + self.probes + self.samples  # in simulations

        length = max(budget - state.began, 1)
        self.progress = 1 - self.left / length
        self.close = min(2 * task.cases + _CLOSING_ITERATIONS * self.size, length / 2 + task.cases)
        self.is_closing = self.left <= self.close
        self.is_last = self.left < task.cases + 2 * self.size

    @property
    def left(self) -> int:
        return int(self.budget - self.task.archive.spent)

    def run(self) -> Step[Refinement]:
        task, state, draw = self.task, self.state, self.draw
        rows, radii, pending = self._starts()
        if not len(rows):
            return (yield from self._leave_the_failures(pending))
        scores = self._normal_scores()
        problem, radii = self._subproblem(rows[-1], radii, scores)
        would_repeat_a_step = 0 < len(pending) == len(state.trials)
        stretch = 2 ** draw.uniform(-2, 0.5) if would_repeat_a_step else 1
        moves = Moves(task, problem, rows[-1], stretch, draw)
        best, solution = moves.solve(rows, radii, may_give_up=self.progress > 1 / 2)
        risks = problem.risks(solution, best)
        binding = np.bincount(risks.outputs, risks.weights, problem.models.outputs)
        state = state._replace(
            kernel=problem.models.next_kernel(np.sqrt(binding) + 1e-12),
            centre=int(rows[best]),
            radius=float(radii[best]),
            iterations=state.iterations + 1,
        )

        tries_a_label = self.progress < 2 / 3 and state.iterations % 3 == 0
        x = moves.design(state.centre, state.radius, solution, best, tries_a_label)
        costs = np.bincount(risks.cases, risks.costs, task.cases)
        cases = self._costliest_cases(costs)
        (row,) = yield from task.simulate(x, cases[:1], STEP)
        x = task.simulations.x[row]
        state = state._replace(trials=np.append(pending, row))
        if self._check_is_due():
            chances = np.bincount(risks.cases, risks.chances + risks.weights, task.cases)
            if (yield from self._passes_in(np.argsort(-chances, kind="stable"), row)):
                state = state._replace(checked=task.archive.spent)
        elif not self.has_bands:
            yield from task.simulate(x, cases[1 : 1 + self._affordable(len(cases))], OTHER_CASE)
        if self.has_bands:
            yield from self._sample(x, cases[1:], risks, scores)

        cases = draw.choice(task.cases, self._affordable(self.probes), p=costs / costs.sum())
        for case, count in zip(*np.unique(cases, return_counts=True), strict=True):
            x = moves.probes(row, case, count, state.radius)
            yield from task.simulate(x, np.full(len(x), case), "robust probe")
        return state

    def _starts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows that could be the next centre, the radius of each, and the pending trials."""
        state, simulations = self.state, self.task.simulations
        pending = list(self.task.archive.pending)
        is_pending = np.array(
            [np.isin(simulations.designs.rows_of(row), pending).any() for row in state.trials], bool
        )
        rows = np.append(state.centre, state.trials[~is_pending][-_TRIALS:])
        lengths = state.kernel.lengths(simulations.offsets(rows, state.centre))
        radii = np.maximum(_GROWTH * lengths, _SHRINK * state.radius)
        if len(rows) == 1:  # no step has failed
            radii[0] = state.radius
        first = _FIRST_RADIUS * self.task.variation.design.dim**0.5
        floor = 1e-7 if self.is_closing else first * np.exp(-_FLOOR_DECAY * self.progress)
        works = np.array([not self._failed_cases(row).size for row in rows])
        return rows[works], radii[works].clip(floor, 3 * first), state.trials[is_pending]

    def _leave_the_failures(self, pending: np.ndarray) -> Step[Refinement]:
        """The centre fails in some cases. Try there the nearest design that has never failed and
        that works in the first of them, or else any design, further and further away."""
        task, state, simulations = self.task, self.state, self.task.simulations
        design, table = task.variation.design, simulations.designs.table
        cases = self._failed_cases(state.centre)
        rows = table[~(simulations.has_failed[table] & (table >= 0)).any(1), cases[0]]
        rows = rows[(rows >= 0) & simulations.has_values[rows]]
        if len(rows):
            lengths = state.kernel.lengths(simulations.offsets(rows, state.centre))
            x = simulations.x[rows[lengths.argmin()]]
        else:
            unit = design.to_unit(task.variation.design_of(simulations.x[[state.centre]]))
            reach = state.radius / design.dim**0.5
            low, high = (unit - reach).clip(min=0), (unit + reach).clip(max=1)
            x = task.allowed_near(self.draw.uniform(low, high))
            state = state._replace(radius=min(1.3 * state.radius, design.dim**0.5))
        rows = yield from task.simulate(x, cases, STEP)
        return state._replace(trials=np.append(pending, rows[0]))

    def _failed_cases(self, row: int) -> np.ndarray:
        """Of that row's design."""
        rows = self.task.simulations.designs.rows_of(row)
        return np.flatnonzero(self.task.simulations.has_failed[rows] & (rows >= 0))

    def _scheduled(self, usual: float, first: float, last: float) -> float:
        """The usual value, or in the close one on the way from the first to the last."""
        if not self.is_closing:
            return usual
        end = self.task.cases + self.size
        way = np.clip((self.close - self.left) / max(self.close - end, 1), 0, 1)
        return first + (last - first) * (1 if self.left <= end else way**2)

    @property
    def _allowed_failures(self) -> float:
        share = 1 - (self.task.variation.min_yield or 0)
        return share - (1 - self._scheduled(*_AIMS)) * min(share, _WIDEST_AIM)

    def _normal_scores(self) -> np.ndarray:
        """Of the Monte Carlo's samples, which are enough for some of them to fail."""
        failures, least = (300, 10 * yields.PILOT) if self.is_closing else (20, yields.PILOT)
        count = int(np.clip(failures / self._allowed_failures, least, _MOST_SAMPLES))
        return yields.normal_scores(count if self.has_bands else 0, self.task.variation.n_scattered)

    def _subproblem(
        self, origin: int, radii: np.ndarray, scores: np.ndarray
    ) -> tuple[Subproblem, np.ndarray]:
        """With radii that keep the close among the samples."""
        task, kernel, simulations = self.task, self.state.kernel, self.task.simulations
        if self.has_bands:
            samples = simulations.scatter(origin, scores)
            counts_errors = self.is_closing or self.progress > 1 / 2
            scatter = Scatter(samples, scores[:, -1] * counts_errors, 1 - self._allowed_failures)
            reach, margin = yields.usual_length(samples, kernel), 0.0
            if self.is_closing and self.state.iterations > _CLOSING_ITERATIONS:
                radii = radii.clip(max=max(reach, 1e-7))
        else:
            scatter, reach, margin = None, 0.0, self._scheduled(*_MARGINS)
        for _ in range(1 + _WARM_UP if self.state.iterations < 2 else 1):
            data = simulations.near(origin, kernel, max(radii[-1] / 2, reach))
            models = CaseModels(data, kernel, task.archive.device)
            if self.state.iterations < 2:
                kernel = models.next_kernel(np.ones(models.outputs))
        planes = known_planes(task, origin, scatter)
        reach += radii.max()
        shrinks = self.has_bands or not self.is_closing
        return Subproblem(models, simulations, reach, planes, scatter, margin, shrinks), radii

    def _costliest_cases(self, costs: np.ndarray) -> np.ndarray:
        """The costliest first. Those in which designs have lately failed come before all."""
        simulations, lately = self.task.simulations, slice(-3 * self.size, None)
        failed = simulations.cases[lately][simulations.has_failed[lately]]
        costs = costs + costs.max() * np.isin(np.arange(len(costs)), failed)
        cases = np.argsort(-costs, kind="stable")[:_MOST_CASES]
        return cases[costs[cases] >= _LEAST_COST * costs.max()]

    def _check_is_due(self) -> bool:
        """Whether to simulate the step in all the cases."""
        cases, checked = self.task.cases, self.state.checked
        if self.left < cases - 1:
            return False
        if self.is_closing:
            has_an_answer = self.budget - checked <= self.close
            is_cheap = self.has_bands and cases <= 2 * self.size
            return self.is_last or is_cheap or not has_an_answer
        if self.task.formulation.goal.has_only_limits and not self.has_bands:
            return True
        is_time = self.task.archive.spent - checked >= _BETWEEN_CHECKS * cases + 4 * self.size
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

    def _affordable(self, count: int) -> int:
        """As many of those as leave enough to simulate a design in every case."""
        spare = self.left - self.task.cases
        return min(count, spare) if spare >= 0 else count

    def _sample(
        self, x: np.ndarray, cases: np.ndarray, risks: Risks, scores: np.ndarray
    ) -> Step[None]:
        """Among the worst samples of the rows at risk, and first of those in these cases."""
        task, draw = self.task, self.draw
        count = self._affordable(max(self.samples, len(cases)) + int(draw.random() < _BLIND_SHARE))
        banded = slice(len(risks.cases) - len(risks.tails), None)
        picks = []
        for k in range(count):
            weights = risks.costs[banded]
            if k < len(cases) and cases[k] in risks.cases[banded]:
                weights = weights * (risks.cases[banded] == cases[k])
            picks.append(draw.choice(len(weights), p=weights / weights.sum()))
        chosen = scores[risks.tails[picks, draw.integers(risks.tails.shape[1], size=count)]]
        cases = risks.cases[banded][picks]

        # The models cannot know of a cliff, or of a case that is more sensitive than the others.
        blind = int(_BLIND_SHARE * count + draw.random())
        chosen[count - blind :] = _BLIND_WIDTH * draw.standard_normal((blind, chosen.shape[1]))
        sampled = task.simulations.cases[task.simulations.sources == SAMPLE]
        latest = np.full(task.cases + 1, -1)
        latest[sampled] = np.arange(len(sampled))
        cases[count - blind :] = np.resize(latest[:-1].argsort(kind="stable"), blind)
        yield from task.simulate(task.variation.as_built(x, chosen), cases, SAMPLE)
