"""A list of searches on one archive. A schedule shares the budget among them."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.opening import Opening, is_on_a_plateau, opening_step
from saea_torch.algorithms.portfolio.schedule import Schedule, budget_shares
from saea_torch.algorithms.portfolio.search import Context, Search, is_a_search, with_defaults
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.algorithms.protocol import states
from saea_torch.algorithms.protocol.algorithm import Algorithm, Step
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.operators.design import latin_hypercube


class PortfolioState(NamedTuple):
    opening: Opening
    schedule: Schedule
    searches: tuple[Any, ...] = ()  # the state of each, once the opening is over


class BasePortfolio(Algorithm[PortfolioState]):
    """The loop of a portfolio. A subclass supplies the `searches`."""

    searches: Sequence[Search[Any]]

    state_type = PortfolioState
    idle_steps = 4  # a search may use a turn only to look at its results

    @property
    def takes_a_coarse_model(self) -> bool:
        return any(with_defaults(search).takes_a_coarse_model for search in self.searches)

    def design_size(self, dim: int, budget: int) -> int:
        return 2  # the opening makes the rest

    def gains_from_a_gpu(self, dim: int) -> bool:
        return False  # its matrices are small, and it often waits for them

    def start(self, archive: Archive, rng: Random) -> PortfolioState:
        return PortfolioState(Opening(), Schedule.of(len(self.searches)))

    def step(self, state: PortfolioState, archive: Archive, rng: Random) -> Step[PortfolioState]:
        before = len(archive)
        while not state.searches:
            opening = yield from opening_step(state.opening, Task(archive), rng)
            state = self._with_opening(state, opening, archive)
            if len(archive) > before:
                return state
        context = self._context(state, archive)
        if is_on_a_plateau(context):
            count = max(context.task.sample_size, archive.wanted)
            yield "design", latin_hypercube(count, archive.dim, rng)
            return state
        shares = budget_shares(context)
        if not shares.any():  # all wait for results, or none suits the problem
            yield "design", latin_hypercube(1, archive.dim, rng)
            return state

        k = state.schedule.choose(shares)
        search = with_defaults(context.searches[k])
        steps = search.step(state.searches[k], context, rng)
        if not isinstance(steps, Generator):
            raise TypeError(f"The step of {search.name} must yield its name and points.")
        own = yield from steps
        if start := search.new_start(state.searches[k], own, context):
            state = self._with_opening(state, state.opening._replace(start=start), archive)
        return state._replace(
            schedule=state.schedule.after(k, shares, before, len(archive)),
            searches=(*state.searches[:k], own, *state.searches[k + 1 :]),
        )

    def favourite(self, state: PortfolioState, archive: Archive) -> Tensor | None:
        context = self._context(state, archive)
        for search, own in zip(context.searches, state.searches, strict=False):
            if (point := with_defaults(search).favourite(own, context)) is not None:
                return point
        return None

    def restored(self, fields: dict[str, Any], archive: Archive) -> PortfolioState:
        """A search's first state shows which form its saved one has."""
        fresh = PortfolioState(Opening(), Schedule.of(len(self.searches)))
        opening = states.like(fresh.opening, fields, archive.device, "opening.")
        state = states.like(self._with_opening(fresh, opening, archive), fields, archive.device)
        if unknown := fields.keys() - states.flattened(state).keys():
            raise states.Mismatch(f"it has the field {min(unknown)!r}")
        return state

    def _with_opening(
        self, state: PortfolioState, opening: Opening, archive: Archive
    ) -> PortfolioState:
        """If that opening is over, every search starts where it ended."""
        state = state._replace(opening=opening)
        if not opening.is_over:
            return state
        context = self._context(state, archive)
        first_states = (search.start(opening.start, context) for search in context.searches)
        return state._replace(searches=tuple(first_states))

    def _context(self, state: PortfolioState, archive: Archive) -> Context:
        credit = state.schedule.credit_of(len(archive))
        return Context(Task(archive), state.opening.start, credit, self.searches, state.searches)


@dataclass(frozen=True)
class Portfolio(BasePortfolio):
    """Searches that share all their evaluations. Those that have lately gained most get the next.

    Args:
        searches: Each is a `Search`. `Triad().searches` has the default's.
    """

    searches: Sequence[Search[Any]]

    def __post_init__(self) -> None:
        object.__setattr__(self, "searches", tuple(self.searches))
        for search in self.searches:
            if isinstance(search, type):
                raise TypeError(f"A search is an object, so write {search.__name__}().")
        if not self.searches or not all(map(is_a_search, self.searches)):
            raise TypeError("A Portfolio needs searches, each with a name, prior, start and step.")
