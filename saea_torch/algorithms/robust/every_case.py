"""Any method, on the worst values of each design over some cases."""

import copy
from typing import Any, NamedTuple

import numpy as np
import torch

from saea_torch._device import plain_torch
from saea_torch._random import Random
from saea_torch.algorithms.protocol.algorithm import Algorithm, Step
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.algorithms.protocol.filling import can_start, more_design
from saea_torch.algorithms.robust.task import OTHER_CASE, RobustTask
from saea_torch.formulation.problem import Formulation
from saea_torch.storage.records import GIVEN


class CaseProgress(NamedTuple):
    state: Any = None  # the method's, once it has started
    outputs: int = 0  # how many it started with
    seen: int = 0  # designs
    awaited: np.ndarray = np.zeros(0, int)  # those whose values came too late for it


class EveryCase:
    """The method has an archive of its own, with a design for each simulation of the first case."""

    rows: np.ndarray  # (designs, cases): the simulations of each, or -1

    def __init__(self, method: Algorithm, task: RobustTask, cases: int, budget: int) -> None:
        """It simulates the first `cases` cases, until the run has spent `budget`."""
        self._method, self._task, self._cases, self._budget = method, task, cases, budget
        outer = task.archive
        if "designs" not in outer.cache:
            formulation = Formulation(task.variation.design, task.formulation.goal, task.region)
            device = torch.device("cpu") if method.computes_by_jobs else outer.device
            outer.cache["designs"] = Archive(formulation, budget // cases, device)
        self.archive: Archive = outer.cache["designs"]
        self._awaited: set[int] = set()
        self._refresh()

    @property
    def is_over(self) -> bool:
        return self._task.archive.spent >= self._budget

    def step(self, progress: CaseProgress, rng: Random) -> Step[CaseProgress]:
        method, archive = self._method, self.archive
        rng = copy.copy(rng)
        rng.device = archive.device
        new = np.arange(progress.seen, len(archive))  # such as x0, or all when a case is new
        yield from self._simulate_missing_cases(
            new[archive.ranks[new, 0].argsort(kind="stable")], OTHER_CASE
        )
        outputs = archive.raw.shape[1]
        self._awaited = set(archive.pending)
        if progress.state is None or progress.outputs != outputs:
            state = yield from self._run_generation(self._start(rng))
        else:
            state = progress.state
            late = np.append(progress.awaited, new)
            if len(late := late[archive.usable[late]]):
                state = method.adopt(state, archive.indices(late), archive)
            state = yield from self._run_generation(method.step(state, archive, rng))
        return CaseProgress(state, outputs, len(archive), np.array(sorted(self._awaited), int))

    def _start(self, rng: Random) -> Step[Any]:
        if can_start(self._method, self.archive):
            return self._method.start(self.archive, rng)
        yield "design", more_design(self._method, self.archive, rng)
        return None

    def _run_generation(self, steps: Step[Any]) -> Step[Any]:
        """The method's generation. It gives the next state, or None if the budget cuts it short."""
        task, answer = self._task, None
        while True:
            try:
                asked = steps.send(answer)
            except StopIteration as end:
                return end.value
            if isinstance(asked, list):  # jobs, for the engine
                answer = yield asked
                continue
            source, points = asked[0], torch.as_tensor(asked[1]).cpu().numpy()
            room = -(-int(self._budget - task.archive.spent) // self._cases)
            room = room if room > 0 else self.archive.wanted  # nothing has succeeded yet
            x = task.allowed_near(points[:room])
            rows = yield from task.simulate(x, np.zeros(len(x), int), source)
            self._refresh()
            designs = self.rows[:, 0].searchsorted(rows)
            yield from self._simulate_missing_cases(designs, source)
            self._awaited |= self.archive.pending & set(designs.tolist())
            if len(points) > room:
                return None
            answer = self.archive.indices(designs)

    def _simulate_missing_cases(self, designs: np.ndarray, source: str) -> Step[None]:
        lines, cases = np.nonzero(self.rows[designs] < 0)
        x = self._task.simulations.x[self.rows[designs[lines], 0]]
        if len((yield from self._task.simulate(x, cases, source))):
            self._refresh()

    def _refresh(self) -> None:
        outer, simulations, archive = self._task.archive, self._task.simulations, self.archive
        firsts, designs = np.flatnonzero(simulations.cases == 0), simulations.designs
        is_nominal = simulations.is_nominal[firsts]
        self.rows = np.tile(firsts[:, None], self._cases)
        lines = designs.of_rows[firsts[is_nominal]]
        self.rows[is_nominal, 1:] = designs.table[lines, 1 : self._cases]

        y = simulations.y[np.where(self.rows < 0, firsts[:, None], self.rows)].max(1)
        y = np.column_stack([y[:, : simulations.objectives].max(1), y[:, simulations.objectives :]])
        pending = np.flatnonzero(np.isin(self.rows, list(outer.pending)).any(1))
        y[pending] = y[~is_nominal] = np.nan
        design = self._task.variation.design
        unit = design.to_unit(self._task.variation.design_of(simulations.x[firsts])).clip(0, 1)
        archive.wanted = -(-outer.wanted // self._cases)
        archive.given = np.flatnonzero(np.isin(firsts, outer.given)).tolist()
        archive.free_rows = int((simulations.sources[firsts] == GIVEN).sum())
        archive.forget(0)  # a told point may have moved
        with plain_torch(archive.device):
            archive.refresh(unit, y, pending.tolist(), is_nominal)
