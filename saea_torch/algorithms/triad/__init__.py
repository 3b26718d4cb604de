"""Triad, this library's own method: three searches on one archive. See docs/triad.md."""

from dataclasses import dataclass

from saea_torch._random import Random
from saea_torch.algorithms.triad import constrained
from saea_torch.algorithms.triad.allocation import next_block
from saea_torch.algorithms.triad.perturbation import perturb
from saea_torch.algorithms.triad.smoothing import smooth
from saea_torch.algorithms.triad.state import REFINE, SMOOTH, TriadState, block_size
from saea_torch.algorithms.triad.trust_region import refine
from saea_torch.protocol.algorithm import Algorithm, Step
from saea_torch.protocol.archive import Archive

_FIRST_SIGMA = 0.2
_UNCREDITED = -1  # the design, and points that the user gave


@dataclass(frozen=True, kw_only=True)
class Triad(Algorithm[TriadState]):
    """A smoothing opening, and then blocks of evaluations for whichever search has gained most.

    Args:
        opening: The share of a large budget that goes to smoothing before the others start. It
            grows to twice this as the budget falls to 10 evaluations a variable.
    """

    opening: float = 0.3

    state_type = TriadState

    def __post_init__(self) -> None:
        self._check_shares("opening")

    def design_size(self, dim: int, budget: int) -> int:
        return block_size(dim)

    def start(self, archive: Archive, rng: Random) -> TriadState:
        x, none = archive.training(max(archive.dim, 4)).x, archive.best(0)
        return TriadState(
            credit=none,
            mean=x.mean(0),
            covariance=x.new_full((archive.dim,), _FIRST_SIGMA**2).diag(),
            noise_model=x.new_tensor([1, 2, 4]),
            hessian=x.new_zeros(archive.dim, archive.dim),
            perturbed=none,
        )

    def step(self, state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
        before, budget = len(archive), archive.budget
        opening_length = max(1.0, self.opening * (budget + min(budget, 10 * archive.dim)))
        opening = state.opening and before < opening_length and not archive.simulates_constraints
        if not opening and before >= state.block_end:
            part, length = next_block(state, archive, rng)
            state = state._replace(opening=False, part=part, block_end=before + length)
        if state.part == SMOOTH and archive.simulates_constraints:
            yield from constrained.explore(archive, rng)
        elif state.part == REFINE and archive.constraints:
            state = yield from constrained.refine(state, archive, rng)
        elif state.part == SMOOTH:
            state = yield from smooth(state, opening_length, archive, rng)
        else:
            state = yield from (refine if state.part == REFINE else perturb)(state, archive, rng)
        credit = state.credit.new_full((len(archive),), _UNCREDITED)
        credit[: len(state.credit)] = state.credit
        credit[before:] = state.part
        return state._replace(credit=credit)
