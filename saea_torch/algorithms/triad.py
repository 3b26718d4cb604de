"""Triad, the default for one objective. See docs/reference/default.md."""

from dataclasses import dataclass
from typing import Any

from saea_torch.algorithms.portfolio import BasePortfolio, Portfolio
from saea_torch.algorithms.portfolio.search import Search
from saea_torch.algorithms.portfolio.searches.basins import Basins
from saea_torch.algorithms.portfolio.searches.coarse import Coarse
from saea_torch.algorithms.portfolio.searches.improvement import Improvement
from saea_torch.algorithms.portfolio.searches.labels import Labels
from saea_torch.algorithms.portfolio.searches.local import Local
from saea_torch.algorithms.portfolio.searches.smoothing import Smoothing


@dataclass(frozen=True, kw_only=True)
class Triad(BasePortfolio):
    """A portfolio of a local search, expected improvement and screened mutations.

    Args:
        opening: With ripples or noise, and without a good `x0`, the share of a large budget in
            which smoothing samples the whole box. It grows to twice this as the budget falls to 10
            evaluations a variable.
        quick: Leave the search by expected improvement out. That search is for problems in
            which few of many variables matter.
    """

    opening: float = 0.3
    quick: bool = False

    computes_by_jobs = True

    def __post_init__(self) -> None:
        self._check_shares("opening")
        if not isinstance(self.quick, bool):
            raise TypeError(f"quick must be True or False, got {self.quick!r}")

    @property
    def searches(self) -> list[Search[Any]]:  # type: ignore[override]
        """Its list, to build a `Portfolio` of your own from."""
        quick: list[Search[Any]] = [Smoothing(self.opening), Local(), Basins(), Labels()]
        own = quick if self.quick else [*quick[:2], Improvement(), *quick[2:]]
        return [Coarse(Portfolio(own), Portfolio(quick), Portfolio([Local()])), *own]
