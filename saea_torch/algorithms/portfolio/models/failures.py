"""A plane between the latest failures and the designs that worked, for steps to slide along."""

import numpy as np
from scipy.optimize import nnls
from torch import Tensor

from saea_torch.algorithms.portfolio.encoding import Encoding

_LATELY = 8  # evaluations, of which two must have failed; fewer are taken for accidents
_BOLDNESS = 0.25  # of the gap, from the side that works; more gains faster, and fails more
_FIRM = 1e3  # the weight that makes each side's shares add up to 1


def edge_of_failure(encoding: Encoding) -> tuple[Tensor, float] | None:
    """The plane of widest margin, as (normal, level): z · normal <= level works."""
    archive = encoding.archive
    rows = np.flatnonzero(archive.failed | archive.usable)[-_LATELY * archive.dim :]
    fails = archive.failed[rows]
    if fails[-_LATELY:].sum() < 2 or fails.all():
        return None
    z = encoding.features(archive.x[archive.indices(rows)])[:, : archive.dim].cpu().numpy()
    signed = (z - z[-1]) * np.where(fails, 1, -1)[:, None]
    # The nearest points of the two convex hulls.
    matrix = np.vstack([signed.T, _FIRM * fails, _FIRM * ~fails])
    shares = nnls(matrix, np.append(0 * z[0], [_FIRM, _FIRM]), maxiter=_LATELY * matrix.size)[0]
    normal = shares @ signed
    normal /= np.linalg.norm(normal) + 1e-300
    works, breaks = (z[~fails] @ normal).max(), (z[fails] @ normal).min()
    level = float(works + _BOLDNESS * (breaks - works))
    return (archive.x.new_tensor(normal), level) if works < breaks else None
