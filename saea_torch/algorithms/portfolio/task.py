"""The sizes and the tests that Triad's searches share."""

import numpy as np

from saea_torch.protocol.archive import Archive

_LEAST_PART = 3  # points, of a batch
_POINTS_PER_STEP = 10  # a constraint with fewer values than that is a count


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


def is_held_by_a_count(archive: Archive) -> bool:
    """Whether the best point is at the limit of a cheap constraint that takes only a few values."""
    if not archive.cheap_constraints or archive.lattice:
        return False
    rows, outputs = archive.outputs_by_row()
    excess = outputs.y[:, -archive.cheap_constraints :]
    steps = (excess.sort(0).values.diff(dim=0) != 0).sum(0)
    binds = excess[int(archive.ranks[rows, 0].argmin())] == 0
    return bool((binds & (steps < len(rows) // _POINTS_PER_STEP)).any())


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
