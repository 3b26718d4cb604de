"""What is asked of the searches, and the sizes that they share."""

from typing import NamedTuple

import numpy as np
import torch

from saea_torch.protocol.archive import GLOBAL_POINTS, Archive, Data

_BLOCK = 4, 20  # evaluations: the least and the most in a search's sample
_PARTS = 3  # of a batch; a search's first points teach most, so each gets about one part
_QUADRATIC_NEEDS = 1.5  # points per variable
_PER_FIT = 10  # evaluations that one fit of Gaussian processes serves


class Task(NamedTuple):
    """A view of the archive, and so always current."""

    archive: Archive

    @property
    def dim(self) -> int:
        return self.archive.dim

    @property
    def has_limits(self) -> bool:
        return self.archive.constraints > 0

    @property
    def is_a_fit(self) -> bool:
        return self.archive.residuals is not None

    @property
    def is_plain(self) -> bool:
        """Whether there is just one value to minimise, over variables that have an order."""
        return not (self.has_limits or self.is_a_fit or self.archive.has_choices)

    @property
    def values(self) -> np.ndarray:
        """(rows,): lower is better. Infeasible points come after the rest, and failures last."""
        return self.archive.ranks[:, 0]

    @property
    def best(self) -> int:
        return int(self.values.argmin())

    def training(self, without: np.ndarray | None = None) -> Data:
        """For local models of the value. A long run forgets points that are old and poor."""
        archive, old = self.archive, len(self.archive) - GLOBAL_POINTS
        if old > GLOBAL_POINTS:
            is_poor = self.values[:old] > np.partition(self.values, GLOBAL_POINTS)[GLOBAL_POINTS]
            without = np.append(
                np.flatnonzero(is_poor), np.zeros(0, int) if without is None else without
            )
        return (
            archive.training()
            if without is None
            else archive.training_without(torch.from_numpy(without))
        )

    @property
    def known(self) -> int:
        """The points that models can use, or soon will."""
        return int(self.archive.modelled.sum()) + len(self.archive.pending)

    @property
    def supports_a_quadratic(self) -> bool:
        """Whether there are enough points for one. Discrete variables may have nothing else."""
        is_discrete = self.archive.lattice is not None and not self.is_plain
        return is_discrete or self.known > _QUADRATIC_NEEDS * self.dim

    @property
    def progress(self) -> float:
        """The share of the budget that is spent."""
        return min(self.archive.spent / self.archive.budget, 1)

    @property
    def block(self) -> int:
        """The evaluations in one sample."""
        return int(np.clip(self.dim // 2, *_BLOCK))

    @property
    def workers(self) -> int:
        return self.archive.wanted + len(self.archive.pending)

    @property
    def shares_batches(self) -> bool:
        return self.workers > _PARTS

    @property
    def wanted(self) -> int:
        """The points that a search should propose now."""
        return min(self.archive.wanted, max(_PARTS, self.workers // _PARTS))

    @property
    def evaluations_per_fit(self) -> int:
        if self.archive.coarse is not None:  # its search waits to pair each fine design
            return _PARTS
        return max(_PARTS, self.workers // _PARTS) if self.shares_batches else _PER_FIT
