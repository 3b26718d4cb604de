"""A list of searches on one archive, and the schedule that shares out the budget."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.opening import Opening, OpeningState
from saea_torch.algorithms.portfolio.schedule import Schedule, ScheduleState
from saea_torch.algorithms.portfolio.search import Context, Search, hook, is_a_search
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.algorithms.protocol import states
from saea_torch.algorithms.protocol.algorithm import Algorithm, Step
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.operators.design import latin_hypercube


class PortfolioState(NamedTuple):
    opening: OpeningState
    schedule: ScheduleState
    searches: tuple[Any, ...] = ()  # each one's own, once the opening is over


@dataclass(frozen=True)
class Portfolio(Algorithm[PortfolioState]):
    """Searches that share all their evaluations. Those that have lately gained most get the next.

    Args:
        searches: Each is a `Search`. `Triad().searches` has the default's.
    """

    searches: Sequence[Search[Any]]
    schedule: Schedule = field(default=Schedule(), kw_only=True)
    opening: Opening = field(default=Opening(), kw_only=True)

    state_type = PortfolioState
    idle_steps = 4  # a search may use a turn only to look at its results

    def __post_init__(self) -> None:
        object.__setattr__(self, "searches", tuple(self.searches))
        for kind in (search for search in self.searches if isinstance(search, type)):
            raise TypeError(f"A search is an object, so write {kind.__name__}().")
        if not self.searches or not all(map(is_a_search, self.searches)):
            raise TypeError("A Portfolio needs searches, each with a name, prior, start and step.")

    @property
    def takes_a_coarse_model(self) -> bool:
        return any(getattr(search, "takes_a_coarse_model", False) for search in self.searches)

    def design_size(self, dim: int, budget: int) -> int:
        return 2  # the opening makes the rest

    def gains_from_a_gpu(self, dim: int) -> bool:
        return False  # its matrices are small, and it often waits for them

    def start(self, archive: Archive, rng: Random) -> PortfolioState:
        return PortfolioState(OpeningState(), ScheduleState.of(len(self.searches)))

    def step(self, state: PortfolioState, archive: Archive, rng: Random) -> Step[PortfolioState]:
        before = len(archive)
        while not state.searches:
            opening = yield from self.opening.step(state.opening, Task(archive), rng)
            state = self._begun(state._replace(opening=opening), archive)
            if len(archive) > before:
                return state
        context = self._context(state, archive)
        if self.opening.is_on_a_plateau(context):
            count = max(context.task.block, archive.wanted)
            yield "design", latin_hypercube(count, archive.dim, rng)
            return state
        shares = self.schedule.shares(context)
        if not shares.any():  # all wait for results, or none suits the problem
            yield "design", latin_hypercube(1, archive.dim, rng)
            return state
        k = self.schedule.choose(state.schedule, shares)
        steps = self.searches[k].step(state.searches[k], context, rng)
        if not isinstance(steps, Generator):
            raise TypeError(f"The step of {self.searches[k].name} must yield its name and points.")
        own = yield from steps
        schedule, searches = state.schedule.after(k, shares, before, len(archive)), state.searches
        if at := hook(self.searches[k], "new_start")(searches[k], own, context):
            state = self._begun(state._replace(opening=state.opening._replace(start=at)), archive)
        searches = state.searches
        return PortfolioState(state.opening, schedule, (*searches[:k], own, *searches[k + 1 :]))

    def favourite(self, state: PortfolioState, archive: Archive) -> Tensor | None:
        context = self._context(state, archive)
        pairs = zip(self.searches, state.searches, strict=False)
        found = (hook(search, "favourite")(own, context) for search, own in pairs)
        return next((point for point in found if point is not None), None)

    def restored(self, fields: dict[str, Any], archive: Archive) -> PortfolioState:
        """A search's first state shows which form its saved one has."""
        fresh = PortfolioState(OpeningState(), ScheduleState.of(len(self.searches)))
        opening = states.like(fresh.opening, fields, archive.device, "opening.")
        template = self._begun(fresh._replace(opening=opening), archive)
        state = states.like(template, fields, archive.device)
        for name in fields.keys() - states.flattened(state).keys():
            raise states.Mismatch(f"it has the field {name!r}")
        return state

    def _begun(self, state: PortfolioState, archive: Archive) -> PortfolioState:
        if not state.opening.is_over:
            return state
        context = self._context(state, archive)
        return state._replace(searches=tuple(s.start(context.at, context) for s in self.searches))

    def _context(self, state: PortfolioState, archive: Archive) -> Context:
        credit = state.schedule.credit
        credit = np.pad(credit, (0, len(archive) - len(credit)), constant_values=-1)
        return Context(Task(archive), state.opening.start, credit, self.searches, state.searches)
