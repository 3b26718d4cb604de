"""Triad, the default for one objective. See docs/reference/default.md."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.portfolio import Portfolio, PortfolioState
from saea_torch.algorithms.portfolio.search import Search
from saea_torch.algorithms.portfolio.searches.basins import Basins
from saea_torch.algorithms.portfolio.searches.coarse import Coarse
from saea_torch.algorithms.portfolio.searches.improvement import Improvement
from saea_torch.algorithms.portfolio.searches.labels import Labels
from saea_torch.algorithms.portfolio.searches.local import Local
from saea_torch.algorithms.portfolio.searches.smoothing import Smoothing
from saea_torch.algorithms.protocol.algorithm import Algorithm, Step
from saea_torch.algorithms.protocol.archive import Archive


@dataclass(frozen=True, kw_only=True)
class Triad(Algorithm[PortfolioState]):
    """A `Portfolio` of a local search, expected improvement and screened mutations.

    Args:
        opening: With ripples or noise, and without a good `x0`, the share of a large budget in
            which smoothing samples the whole box. It grows to twice this as the budget falls to 10
            evaluations a variable.
        quick: Leave the search by expected improvement out. That search is for problems in
            which few of many variables matter.
    """

    opening: float = Smoothing.opening
    quick: bool = False

    state_type = PortfolioState
    computes_by_jobs = True
    takes_a_coarse_model, idle_steps = True, Portfolio.idle_steps

    def __post_init__(self) -> None:
        self._check_shares("opening")
        if not isinstance(self.quick, bool):
            raise TypeError(f"quick must be True or False, got {self.quick!r}")

    @property
    def searches(self) -> list[Search[Any]]:
        """Its list, to build a `Portfolio` of your own from."""
        quick = Triad(opening=self.opening, quick=True)._of_one_model
        return [
            Coarse(Portfolio(self._of_one_model), Portfolio(quick), Portfolio([Local()])),
            *self._of_one_model,
        ]

    @property
    def _of_one_model(self) -> list[Search[Any]]:
        processes = [] if self.quick else [Improvement()]
        return [Smoothing(self.opening), Local(), *processes, Basins(), Labels()]

    @cached_property
    def _portfolio(self) -> Portfolio:
        return Portfolio(self.searches)

    def __getstate__(self) -> dict[str, Any]:
        return {"opening": self.opening, "quick": self.quick}

    def design_size(self, dim: int, budget: int) -> int:
        return self._portfolio.design_size(dim, budget)

    def gains_from_a_gpu(self, dim: int) -> bool:
        return self._portfolio.gains_from_a_gpu(dim)

    def start(self, archive: Archive, rng: Random) -> PortfolioState:
        return self._portfolio.start(archive, rng)

    def step(self, state: PortfolioState, archive: Archive, rng: Random) -> Step[PortfolioState]:
        return self._portfolio.step(state, archive, rng)

    def favourite(self, state: PortfolioState, archive: Archive) -> Tensor | None:
        return self._portfolio.favourite(state, archive)

    def restored(self, fields: dict[str, Any], archive: Archive) -> PortfolioState:
        return self._portfolio.restored(fields, archive)
