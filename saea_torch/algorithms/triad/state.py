"""What Triad remembers, and the sizes that its searches share."""

from typing import NamedTuple

from torch import Tensor

from saea_torch.protocol.archive import Archive

SMOOTH, REFINE, PERTURB = range(3)


class TriadState(NamedTuple):
    credit: Tensor  # (rows,): which search proposed each row
    # Smoothing
    mean: Tensor  # (d,)
    covariance: Tensor  # (d, d)
    # The log variances of its model's Hessian and diagonal, and p in noise = distance^p.
    noise_model: Tensor  # (3,)
    # The trust region
    hessian: Tensor  # (d, d)
    # Perturbation
    perturbed: Tensor  # (m,): the row that was last perturbed, then the rows that this gave

    opening: bool = True
    part: int = SMOOTH  # the search whose block this is
    block_end: int = 0

    blur: float = 1.0  # the smoothing model's error, over a typical sample's rise
    samples: int = 0  # smoothing samples since the mean last moved
    finished: int = 0  # evaluations, when it last moved

    radius: float = 0.0  # of the trust region; 0 until it starts
    base: int = 0  # the row at its centre
    leader: int = 0  # the best row, when it last looked
    pace: float = 0.0  # its recent gain per step
    trial: int = -1  # the row of its last step, until that is reviewed
    promise: float = 0.0  # the gain that the model predicted for that step
    length: float = 0.0  # of that step
    support: float = 0.0  # the distance to that model's (d + 1)th nearest point
    margin: float = 0.1  # kept from each constraint, in units of its model's error


def is_due(state: TriadState, archive: Archive) -> bool:
    """Whether the trust region's last step has come back, or is so late that it may be lost."""
    overdue = len(archive) > state.trial + 4 * (archive.dim + len(archive.pending))
    return state.trial >= 0 and (state.trial not in archive.pending or overdue)


def shrinking(archive: Archive) -> float:
    """The radius's factor after a failure. A model of d variables takes about d points to mend."""
    return max(0.5, 1 - 3 * (archive.wanted + len(archive.pending)) ** 0.5 / archive.dim)


def block_size(dim: int) -> int:
    return min(max(4, dim // 2), 20)


def quadratic_points(dim: int, per_variable: int, cheap: int) -> int:
    """How many points to fit: 1.3 times a full quadratic's terms, while that number is cheap."""
    full = int(0.65 * (dim + 1) * (dim + 2))
    return min(max(per_variable * dim, min(full, cheap)), max(600, dim + 100))
