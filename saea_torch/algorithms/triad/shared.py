"""The sizes and the tests that Triad's searches share."""

import numpy as np

from saea_torch.protocol.archive import Archive

_LEAST_PART = 3  # points, of a batch


def is_plain(archive: Archive) -> bool:
    """Whether there is just one value to minimise, over variables that have an order."""
    return not (archive.constraints or archive.residuals or archive.has_choices)


def has_plateaus(archive: Archive) -> bool:
    """Whether several of the first points, which are spread out, have the very same value."""
    first = archive.ranks[archive.usable, 0][: max(8, block_size(archive.dim))]
    counts = np.unique(first, return_counts=True)[1]
    return (
        is_plain(archive)
        and not archive.lattice
        and counts.max(initial=0) >= max(3, 0.4 * len(first))
    )


def best_row(archive: Archive) -> int:
    return int(archive.ranks[:, 0].argmin())


def block_size(dim: int) -> int:
    """The evaluations that a search gets at a time."""
    return min(max(4, dim // 2), 20)


def shares_batches(archive: Archive) -> bool:
    """Whether there are enough workers for several searches to have points out at once."""
    return archive.wanted + len(archive.pending) > _LEAST_PART


def part_of_a_batch(archive: Archive) -> int:
    """A search's first points teach most, so it gets about a third of the workers."""
    return max(_LEAST_PART, (archive.wanted + len(archive.pending)) // 3)


def wanted(archive: Archive) -> int:
    """The points that a search should propose now."""
    return min(archive.wanted, part_of_a_batch(archive))


def evaluations_per_fit(archive: Archive) -> int:
    """Of Gaussian processes: more where a fit is dear."""
    if shares_batches(archive):
        return part_of_a_batch(archive)
    return 8 if archive.dim < 40 or len(archive) < 150 else 12


def quadratic_points(dim: int, per_variable: float, cheap: int) -> int:
    """How many points to fit: 1.3 times a full quadratic's terms, while that number is cheap."""
    full = int(0.65 * (dim + 1) * (dim + 2))
    return min(max(int(per_variable * dim), min(full, cheap)), max(600, dim + 100))
