"""What Triad remembers, and the sizes that its searches share."""

from typing import NamedTuple

from torch import Tensor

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


def block_size(dim: int) -> int:
    return max(4, dim // 2)


def quadratic_points(dim: int) -> int:
    """1.3 times a full quadratic's terms while that is cheap, and otherwise 4d."""
    return min(max(4 * dim, min(int(0.65 * (dim + 1) * (dim + 2)), 300)), max(600, dim + 100))
