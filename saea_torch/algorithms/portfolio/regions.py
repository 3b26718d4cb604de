"""How far a search may step: a rule for a radius, and the trials that it waits for."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from saea_torch.algorithms.protocol.archive import Archive

SPREAD = 0.5  # of the logarithms of the radii in one batch
APART = 0.15  # per variable: points this far from each other lie in different basins


@dataclass(frozen=True)
class SuccessRule:
    """The radius is steady when a set share of the trials succeeds (Rechenberg 1973)."""

    rate: float = 0.2  # that share; lower keeps the radius wider
    pace: float = 0.3  # what a success adds to its logarithm
    full_pace_to: int = 15  # variables; with more, each trial says less
    widest: float = 0.5
    least: float = 0.005  # for a search that then starts wide again

    def restarted(self, radii: np.ndarray) -> np.ndarray:
        return np.where(radii > self.least, np.minimum(radii, self.widest), self.widest / 2)

    def factors(self, successes: np.ndarray, dim: int) -> np.ndarray:
        pace = self.pace * min(1, self.full_pace_to / dim)
        return np.exp(pace * (successes - self.rate) / (1 - self.rate))


class Trials(NamedTuple):
    """Points whose results a search has not yet seen."""

    rows: np.ndarray = np.zeros(0, int)
    parents: np.ndarray = np.zeros(0, int)  # the row that each should beat

    def and_also(self, rows: np.ndarray, parents: np.ndarray | int) -> "Trials":
        return Trials(*map(np.append, self, np.broadcast_arrays(rows, parents)))

    def reviewed(self, archive: Archive) -> tuple["Trials", "Trials"]:
        """Those whose results are in, and the rest."""
        is_out = np.isin(self.rows, list(archive.pending))
        return Trials(*(part[~is_out] for part in self)), Trials(*(part[is_out] for part in self))

    def gains(self, archive: Archive) -> np.ndarray:
        return archive.ranks[self.parents, 0] - archive.ranks[self.rows, 0]
