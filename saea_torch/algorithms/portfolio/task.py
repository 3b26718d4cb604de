"""What is asked of the searches, and the sizes that they share."""

from typing import NamedTuple

import numpy as np
import torch

from saea_torch.algorithms.protocol.archive import GLOBAL_POINTS, Archive

_BLOCK = 4, 20  # evaluations: the least and the most in a search's sample
_PARTS = 3  # of a batch; a search's first points teach most, so each gets about one part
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
        composite = self.archive.composite
        return self.archive.residuals is not None or bool(
            composite and composite.is_a_sum_of_squares
        )

    @property
    def is_plain(self) -> bool:
        """Whether there is just one value to minimise, over variables that have an order."""
        return not (self.has_limits or self.is_a_fit or self.archive.has_choices)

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
        """Points and values for a model of the value, from those rows or from all.

        A long run forgets the points that are old and poor.
        """
        archive, is_wanted = self.archive, is_remembered(self.archive)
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
        return max(_PARTS, self.workers // _PARTS) if self.shares_batches else _PER_FIT


def is_remembered(archive: Archive) -> np.ndarray:
    """(rows,): all but the points of a long run that are old and poor."""
    found, old = np.ones(len(archive), bool), len(archive) - GLOBAL_POINTS
    if old > GLOBAL_POINTS:
        values = archive.ranks[:, 0]
        found[:old] = values[:old] <= np.partition(values, GLOBAL_POINTS)[GLOBAL_POINTS]
    return found
