"""What Triad remembers, and the sizes that its searches share."""

from typing import NamedTuple

from torch import Tensor

from saea_torch.algorithms.archive import Archive

FIRST_SPREAD = 0.22


class TriadState(NamedTuple):
    mean: Tensor  # (d,): of the smoothing samples
    hessian: Tensor  # (d, d): the trust region's
    centre: Tensor  # (d,): the trust region's, when it last looked
    perturbed: Tensor  # (m,): the row that was last perturbed, then the rows that this gave
    credit: Tensor  # (rows,): which search proposed each row
    opening: bool = True
    part: int = 0  # the search whose block this is
    block_end: int = 0
    spread: float = FIRST_SPREAD  # σ of the smoothing samples
    samples: int = 0  # smoothing samples since the mean last moved
    finished: int = 0  # evaluations, when it last moved
    radius: float = 0.0  # of the trust region; 0 until it starts
    trial: int = -1  # the row of its last step, until that is reviewed
    base: int = 0  # the row that the step started from
    promise: float = 0.0  # the gain that the model predicted
    length: float = 0.0
    margin: float = 0.1  # kept from each constraint, in units of its model's error


def is_awaited(state: TriadState, archive: Archive) -> bool:
    """Whether the trust region's last step is still out, and not so long that it may be lost."""
    overdue = len(archive) > state.trial + 4 * (archive.dim + len(archive.pending))
    return state.trial in archive.pending and not overdue


def shrinking(archive: Archive) -> float:
    """The radius's factor after a failure. A model of d variables takes about d points to mend."""
    return max(0.5, 1 - 3 * (archive.wanted + len(archive.pending)) ** 0.5 / archive.dim)


def block_size(dim: int) -> int:
    return max(4, dim // 2)


def quadratic_points(dim: int) -> int:
    """1.3 times a full quadratic's terms while that is cheap, and otherwise 4d."""
    return min(max(4 * dim, min(int(0.65 * (dim + 1) * (dim + 2)), 300)), max(600, dim + 100))
