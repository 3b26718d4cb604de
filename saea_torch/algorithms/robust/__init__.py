"""Any method, for a problem with cases or scatter.

The default opens in the first case alone, for the design as it is drawn. A refinement then takes
its best design on to all the cases, and to the yield. Any other method simulates every case.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.protocol import states
from saea_torch.algorithms.protocol.algorithm import Algorithm, Step
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.algorithms.robust.every_case import CaseProgress, EveryCase
from saea_torch.algorithms.robust.refinement import Iteration, Refinement, begin_refinement
from saea_torch.algorithms.robust.task import RobustTask
from saea_torch.algorithms.triad import Triad
from saea_torch.formulation.problem import Formulation
from saea_torch.formulation.variation import Variation
from saea_torch.results.robust.designs import STEP, ranked
from saea_torch.storage.records import SAMPLE

_OPENING = 0.25  # of the budget
_SAMPLES = 10, 3  # at the end, if the yield is only reported: at least, and for each that scatters
_SAMPLED_CASES, _MOST_SAMPLES = 3, 0.3  # cases that multiply those; their share of the budget


class RobustState(NamedTuple):
    opening: CaseProgress = CaseProgress()
    refinement: Refinement = Refinement()


@dataclass(frozen=True)
class Robust(Algorithm[RobustState]):
    method: Algorithm
    formulation: Formulation

    state_type = RobustState
    starts_at_once = True
    idle_steps = 4

    def __post_init__(self) -> None:
        variation = self.formulation.space
        assert isinstance(variation, Variation)
        if variation.has_scatter and not isinstance(self.method, Triad):
            raise ValueError("scatter needs the default method.")

    def design_size(self, dim: int, budget: int) -> int:
        return 0

    def gains_from_a_gpu(self, dim: int) -> bool:
        return self.method.gains_from_a_gpu(dim)

    def start(self, archive: Archive, rng: Random) -> RobustState:
        return RobustState()

    def step(self, state: RobustState, archive: Archive, rng: Random) -> Step[RobustState]:
        task = RobustTask.of(self.formulation, archive)
        budget = _search_budget(task)
        is_fixed = task.variation.design.dim == 0
        if is_fixed:
            yield from task.simulate(task.variation.middle, np.arange(task.cases), STEP)
        if task.variation.has_scatter and (is_fixed or archive.spent >= budget):
            if (yield from _sample_the_best(task, rng)):
                return state
            budget = archive.budget
        if is_fixed:
            return state
        if state.refinement.centre >= 0:
            iteration = Iteration(state.refinement, task, budget, rng.numpy)
            return state._replace(refinement=(yield from iteration.run()))

        opening = self._opening(task, budget)
        if self._refines(task) and (row := _first_centre(task, opening)) is not None:
            return RobustState(
                refinement=(yield from begin_refinement(row, task, budget, rng.numpy))
            )
        return state._replace(opening=(yield from opening.step(state.opening, rng)))

    def restored(self, fields: dict[str, Any], archive: Archive) -> RobustState:
        prefix = "opening.state."
        own = {key: value for key, value in fields.items() if not key.startswith(prefix)}
        state = states.like(RobustState(), {"opening.state": None} | own, archive.device)
        if inner := {key.removeprefix(prefix): fields[key] for key in fields if key not in own}:
            task = RobustTask.of(self.formulation, archive)
            designs = self._opening(task, _search_budget(task)).archive
            opening = state.opening._replace(state=self.method.restored(inner, designs))
            return state._replace(opening=opening)
        return state

    def _refines(self, task: RobustTask) -> bool:
        has_more_to_meet = task.cases > 1 or task.variation.min_yield is not None
        return isinstance(self.method, Triad) and has_more_to_meet

    def _opening(self, task: RobustTask, budget: int) -> EveryCase:
        if not self._refines(task):
            return EveryCase(self.method, task, task.cases, budget)
        share = min(int(_OPENING * budget), budget - 2 * task.cases)
        return EveryCase(self.method, task, 1, max(share, 1))


def _first_centre(task: RobustTask, opening: EveryCase) -> int | None:
    """An earlier refinement's end, or the opening's. None if the opening should go on."""
    simulations, table = task.simulations, task.simulations.designs.table
    has_values = simulations.has_values[table] & (table >= 0)
    is_a_step = ((simulations.sources == STEP)[table] & (table >= 0)).any(1)
    counts = has_values.sum(1) * is_a_step
    if counts.any():
        table = np.where(has_values, table, -1)[counts == counts.max()]
        table = np.where(table < 0, table.max(1, keepdims=True), table)
        if task.variation.min_yield is not None:
            return int(table.max())
        return int(ranked(table, simulations.y, simulations.objectives)[0, 0])
    rows, designs = opening.rows[:, 0], opening.archive
    is_usable = simulations.has_values[rows] & simulations.is_nominal[rows]
    has_enough = task.formulation.goal.has_only_limits and designs.feasible.any()
    if not is_usable.any() or not (opening.is_over or has_enough):
        return None
    return int(rows[is_usable][designs.ranks[is_usable, 0].argmin()])


def _search_budget(task: RobustTask) -> int:
    """A yield that is only reported gets samples at the end."""
    variation, budget = task.variation, task.archive.budget
    if not variation.has_scatter or variation.min_yield is not None:
        return budget
    count = (_SAMPLES[0] + _SAMPLES[1] * variation.n_scattered) * min(task.cases, _SAMPLED_CASES)
    return budget - int(min(count, _MOST_SAMPLES * budget, budget - task.cases))


def _sample_the_best(task: RobustTask, rng: Random) -> Step[bool]:
    """In each case where a constraint has least room, and in one more. False if none is best."""
    simulations, variation = task.simulations, task.variation
    table = simulations.designs.complete(simulations.has_values)
    if not len(table):
        return False
    rows = ranked(table, simulations.y, simulations.objectives)[0]
    tightest = np.unique(simulations.y[rows, simulations.objectives :].argmax(0))
    cases = np.append(rng.numpy.permutation(tightest), rng.numpy.integers(task.cases))
    scores = rng.numpy.standard_normal((len(cases), variation.n_scattered))
    yield from task.simulate(variation.as_built(simulations.x[rows[0]], scores), cases, SAMPLE)
    return True
