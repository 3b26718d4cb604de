"""What is asked of the searches, and the sizes that they share."""

from typing import NamedTuple

import numpy as np
import torch

from saea_torch.algorithms.protocol.archive import GLOBAL_POINTS, Archive

_SAMPLE_SIZES = 4, 20  # evaluations: the least and the most in a search's sample
BATCH_PARTS = 3  # a search's first points teach most, so each gets about one part of a batch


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
        composite = self.archive.composite
        is_a_sum_of_squares = composite is not None and composite.is_a_sum_of_squares
        return is_a_sum_of_squares or self.archive.residuals is not None

    @property
    def is_plain(self) -> bool:
        """Whether there is just one value to minimise, over variables that have an order."""
        return not (self.has_limits or self.is_a_fit or self.archive.has_choices)

    @property
    def is_combinatorial(self) -> bool:
        """Whether it has choices, or other discrete variables under constraints or in a fit."""
        return self.archive.lattice is not None and not self.is_plain

    @property
    def has_one_output(self) -> bool:
        """Whether a model sees only the value, and no constraint or array behind it."""
        return self.archive.composite is None and not self.has_limits

    @property
    def values(self) -> np.ndarray:
        """(rows,): lower is better. Infeasible points come after the rest, and failures last."""
        return self.archive.ranks[:, 0]

    @property
    def best(self) -> int:
        return int(self.values.argmin())

    @property
    def x(self) -> np.ndarray:
        """(rows, d): the archive's points, on the host. Do not write to it."""
        return self.archive.x.cpu().numpy()

    def training_arrays(self, rows: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Points and values for a model of the value, from those rows or from all."""
        archive = self.archive
        is_wanted = is_remembered(archive)
        if rows is not None:
            is_wanted = is_wanted & np.isin(np.arange(len(archive)), rows)
        if (archive.usable | ~archive.modelled).all():  # no failure, and no point outside the box
            rows = np.flatnonzero(archive.usable & is_wanted)
            return self.x[rows], self.values[rows]
        x, y = archive.training_without(torch.from_numpy(np.flatnonzero(~is_wanted)))
        return x.cpu().numpy(), y.cpu().numpy()

    @property
    def known(self) -> int:
        """The points that models can use, or soon will."""
        return int(self.archive.modelled.sum()) + len(self.archive.pending)

    @property
    def progress(self) -> float:
        """The share of the budget that is spent."""
        return min(self.archive.spent / self.archive.budget, 1)

    @property
    def sample_size(self) -> int:
        """The evaluations that a search takes at once when it samples."""
        return int(np.clip(self.dim // 2, *_SAMPLE_SIZES))

    @property
    def workers(self) -> int:
        return self.archive.wanted + len(self.archive.pending)

    @property
    def batch_share(self) -> int:
        return max(BATCH_PARTS, self.workers // BATCH_PARTS)

    @property
    def wanted(self) -> int:
        """The points that a search should propose now."""
        return min(self.archive.wanted, self.batch_share)


def is_remembered(archive: Archive) -> np.ndarray:
    """(rows,): the points that models may use. A long run forgets those that are old and poor."""
    is_kept = np.ones(len(archive), bool)
    if (old := len(archive) - GLOBAL_POINTS) > GLOBAL_POINTS:
        values = archive.ranks[:, 0]
        is_kept[:old] = values[:old] <= np.partition(values, GLOBAL_POINTS)[GLOBAL_POINTS]
    return is_kept
