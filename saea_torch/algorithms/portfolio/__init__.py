"""Triad: rival models and searches on one archive. See docs/reference/default.md."""

from dataclasses import dataclass

from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.portfolio import opening, schedule, start, views
from saea_torch.algorithms.portfolio.schedule import Turns
from saea_torch.algorithms.portfolio.searches import SEARCHES, Processes, Region, Sampling, noise
from saea_torch.algorithms.portfolio.searches.basins import Basins
from saea_torch.algorithms.portfolio.searches.constrained import Constrained
from saea_torch.algorithms.portfolio.searches.improvement import Improvement
from saea_torch.algorithms.portfolio.searches.noise import Noise
from saea_torch.algorithms.portfolio.searches.smoothing import Smoothing
from saea_torch.algorithms.portfolio.searches.trust_region import TrustRegion
from saea_torch.algorithms.portfolio.start import Start
from saea_torch.algorithms.portfolio.state import TriadState
from saea_torch.algorithms.portfolio.task import best_row, block_size, is_plain
from saea_torch.operators.design import latin_hypercube
from saea_torch.protocol.algorithm import Algorithm, Step
from saea_torch.protocol.archive import Archive


@dataclass(frozen=True, kw_only=True)
class Triad(Algorithm[TriadState]):
    """Gaussian processes, quadratics and RBFs, with the budget shared out by their gains.

    Args:
        opening: Without a good `x0`, the share of a large budget in which smoothing samples the
            whole box. It grows to twice this as the budget falls to 10 evaluations a variable.
        quick: Leave the Gaussian processes out. It then thinks several times faster, and often
            needs more evaluations.
    """

    opening: float = 0.3
    quick: bool = False

    state_type = TriadState

    def __post_init__(self) -> None:
        self._check_shares("opening")
        if not isinstance(self.quick, bool):
            raise TypeError(f"quick must be True or False, got {self.quick!r}")

    def design_size(self, dim: int, budget: int) -> int:
        return 2  # the rest depends on whether there is an x0

    def gains_from_a_gpu(self, dim: int) -> bool:
        return False  # its matrices are small, and it often waits for them

    def start(self, archive: Archive, rng: Random) -> TriadState:
        return TriadState(
            Start(),
            Turns(),
            Sampling(Smoothing.around(archive.x[0], opening.FIRST_SIGMA), Noise()),
            Region(TrustRegion.waiting(archive)),
            Basins(),
            Processes(
                Improvement(views.untuned(archive, len(views.VIEWS))),
                Constrained(views.untuned(archive, 1 + archive.constraints)),
            ),
        )

    def step(self, state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
        """Give the next evaluations to the search that has lately gained most."""
        before = len(archive)
        while not state.start.done:
            state = yield from opening.begun(state, self.opening, self.quick, archive, rng)
            if len(archive) > before:
                return state
        context = state.context(archive)
        if archive.noisy and (
            own := (yield from SEARCHES[0].through_noise(state.smoothing, context, rng))
        ):
            return state._replace(smoothing=own)
        if start.is_led_by_the_coarse_model(archive) and not context.region.radius:
            return (yield from opening.near_the_coarse_minimum(state, archive, rng))

        turns = state.turns.crediting(before, archive)
        if before >= turns.end:
            radii = context.region.radius, state.processes.constrained.radius
            turns = schedule.next_turn(
                turns, state.smoothing.gaussian, radii, self.quick, archive, rng
            )
        if start.should_spread_out(archive, rng):
            count = max(block_size(archive.dim), archive.wanted)
            yield "design", latin_hypercube(count, archive.dim, rng)
            return state
        state = yield from state.after_a_step_of(turns.search, archive, rng)
        return state._replace(turns=turns.crediting(before, archive))

    def favourite(self, state: TriadState, archive: Archive) -> Tensor | None:
        if state.smoothing.noise.faint and is_plain(archive):
            return archive.x[best_row(archive)]
        return noise.favourite(state.smoothing.gaussian, archive) if state.start.done else None
