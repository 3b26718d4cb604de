"""A radius that follows the share of its trials that succeed (Rechenberg 1973)."""

from typing import NamedTuple

import numpy as np

from saea_torch.algorithms.protocol.archive import Archive

WIDEST = 0.5  # radius
SPREAD = 0.5  # of the logarithms of the radii in one batch
APART = 0.15  # per variable: points this far from each other lie in different basins
_PACE = 0.3  # what a success adds to the radius's logarithm
_FULL_PACE_TO = 15  # variables; with more, each trial says less


class SuccessRule(NamedTuple):
    rate: float  # the share of successes at which the radius is steady; lower keeps it wider
    least: float = 0.005  # radius, below which it starts wide again

    def bounded(self, radii: np.ndarray) -> np.ndarray:
        return np.where(radii > self.least, np.minimum(radii, WIDEST), WIDEST / 2)

    def factors(self, successes: np.ndarray, dim: int) -> np.ndarray:
        pace = _PACE * min(1, _FULL_PACE_TO / dim)
        return np.exp(pace * (successes - self.rate) / (1 - self.rate))


class Trials(NamedTuple):
    """Points whose results a search has not yet seen."""

    rows: np.ndarray = np.zeros(0, int)
    parents: np.ndarray = np.zeros(0, int)  # the row that each should beat

    def plus(self, rows: np.ndarray, parents: np.ndarray | int) -> "Trials":
        parents = np.broadcast_to(parents, rows.shape)
        return Trials(np.append(self.rows, rows), np.append(self.parents, parents))

    def split(self, archive: Archive) -> tuple["Trials", "Trials"]:
        """Those that have finished, and those that are pending."""
        is_pending = np.isin(self.rows, list(archive.pending))
        finished = Trials(self.rows[~is_pending], self.parents[~is_pending])
        return finished, Trials(self.rows[is_pending], self.parents[is_pending])

    def gains(self, archive: Archive) -> np.ndarray:
        return archive.ranks[self.parents, 0] - archive.ranks[self.rows, 0]
