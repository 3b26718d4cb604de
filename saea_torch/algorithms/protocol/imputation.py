"""Values that models are given in place of those that are missing."""

import numpy as np
import torch
from torch import Tensor

from saea_torch.search.local import nearest
from saea_torch.surrogates import RBF

NEIGHBOURS = 4  # of a failure
FAILED_NEIGHBOURS = 3  # with so many, it lies in a region of failures
_POINTS = 200  # the newest, which predict a missing output
_MOST_MODELS = 4


def impute_failures(x: Tensor, y: Tensor, failed: Tensor) -> tuple[Tensor, Tensor]:
    """Those of the failed points that lie among failures, with their neighbours' worst values.

    A lone failure is taken for an accident, and left out.
    """
    around = nearest(failed, torch.cat([x, failed]), 1 + NEIGHBOURS)[:, 1:]
    failed = failed[(around >= len(x)).sum(1) >= FAILED_NEIGHBOURS]
    if len(failed) == 0:
        return failed, y[:0]
    return failed, y[nearest(failed, x, 1 + NEIGHBOURS)].amax(1)


def impute_outputs(x: Tensor, y: Tensor, known: np.ndarray) -> Tensor:
    """y (n, k), predicted where it is not known. Outputs that go missing together share a model."""
    if known.all():
        return y
    patterns, groups = np.unique(known, axis=1, return_inverse=True)
    if patterns.shape[1] > _MOST_MODELS:
        patterns, groups = np.reshape(known.all(1), (-1, 1)), np.zeros(known.shape[1], int)

    def indices(mask: np.ndarray) -> Tensor:
        return torch.as_tensor(np.flatnonzero(mask), device=x.device, dtype=torch.int64)

    for group, pattern in enumerate(patterns.T):
        if pattern.any() and not pattern.all():
            rows, columns = indices(pattern)[-_POINTS:], indices(groups == group)
            predicted = RBF("linear").fit_unfused(x[rows], y[rows][:, columns])(x)
            is_known = torch.as_tensor(known[:, groups == group], device=x.device, dtype=torch.bool)
            y = y.index_copy(1, columns, y[:, columns].where(is_known, predicted))
    return y
