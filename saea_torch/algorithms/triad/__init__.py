"""Triad, this library's own method: three searches on one archive. See docs/triad.md."""

from dataclasses import dataclass

import numpy as np
import torch

from saea_torch._random import Random
from saea_torch.algorithms.archive import Archive
from saea_torch.algorithms.base import Algorithm, Step
from saea_torch.algorithms.triad import constrained
from saea_torch.algorithms.triad.perturbation import perturb
from saea_torch.algorithms.triad.smoothing import smooth
from saea_torch.algorithms.triad.state import TriadState, block_size
from saea_torch.algorithms.triad.trust_region import refine

_SMOOTH, _REFINE, _PERTURB = range(3)
_UNCREDITED = -1
_RANDOM_TURNS = 0.25
_RANDOM_SHARES = (0.1, 0.4, 0.5)
_CONSTRAINED_SHARES = (0.4, 0.4, 0.2)


@dataclass(frozen=True, kw_only=True)
class Triad(Algorithm[TriadState]):
    """A smoothing opening, and then blocks of evaluations for whichever search has gained most.

    Args:
        opening: The largest share of the budget that goes to smoothing before the others start.
    """

    opening: float = 0.35

    state_type = TriadState

    def __post_init__(self) -> None:
        self._check_shares("opening")

    def design_size(self, dim: int, budget: int) -> int:
        return block_size(dim)

    def start(self, archive: Archive, rng: Random) -> TriadState:
        x, none = archive.training(max(archive.dim, 4)).x, archive.best(0)
        return TriadState(x.mean(0), x.new_zeros(archive.dim, archive.dim), x[0], none, none)

    def step(self, state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
        before, opening_length = len(archive), max(1.0, self.opening * archive.budget)
        opening = state.opening and before < opening_length and not archive.simulates_constraints
        if not opening and before >= state.block_end:
            part = _next_part(state, archive, rng)
            state = state._replace(
                opening=False, part=part, block_end=before + block_size(archive.dim)
            )
        if state.part == _SMOOTH and archive.simulates_constraints:
            yield from constrained.explore(archive, rng)
        elif state.part == _REFINE and archive.constraints:
            state = yield from constrained.refine(state, archive, rng)
        elif state.part == _SMOOTH:
            state = yield from smooth(state, opening_length, archive, rng)
        else:
            state = yield from (refine if state.part == _REFINE else perturb)(state, archive, rng)
        credit = state.credit.new_full((len(archive),), _UNCREDITED)
        credit[: len(state.credit)] = state.credit
        credit[before:] = _UNCREDITED if opening else state.part
        return state._replace(credit=credit)


def _next_part(state: TriadState, archive: Archive, rng: Random) -> int:
    """The search that has lately improved the best value most per evaluation, or one at random."""
    if state.radius == 0:
        return _REFINE
    y = archive.y[: len(state.credit)]
    gains = -y.cummin(0).values.diff(prepend=y[:1])
    age = torch.arange(len(y), 0, -1, device=y.device, dtype=y.dtype)
    parts = torch.arange(3, device=y.device, dtype=torch.int64).unsqueeze(1)
    weights = (state.credit == parts) * (-age / (3 * archive.dim + 10)).exp()
    rates = (weights @ gains / (weights.sum(1) + 1)).cpu().numpy()
    if rng.numpy.random() < _RANDOM_TURNS or not rates.any():
        shares = _CONSTRAINED_SHARES if archive.simulates_constraints else _RANDOM_SHARES
        return int(rng.numpy.choice(3, p=shares))
    return int(np.argmax(rates))
