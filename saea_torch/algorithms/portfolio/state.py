"""The portfolio's state: the opening's, the schedule's, and each search's own."""

from typing import NamedTuple

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.schedule import Turns
from saea_torch.algorithms.portfolio.searches import SEARCHES, Context, Processes, Region, Sampling
from saea_torch.algorithms.portfolio.searches.basins import Basins
from saea_torch.algorithms.portfolio.start import Start
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive


class TriadState(NamedTuple):
    start: Start
    turns: Turns
    smoothing: Sampling
    trust_region: Region
    basins: Basins
    processes: Processes

    def context(self, archive: Archive) -> Context:
        return Context(archive, self.turns.credit, self)

    def after_a_step_of(self, k: int, archive: Archive, rng: Random) -> Step["TriadState"]:
        search = SEARCHES[k]
        own = yield from search.step(getattr(self, search.name), self.context(archive), rng)
        return self._replace(**{search.name: own})
