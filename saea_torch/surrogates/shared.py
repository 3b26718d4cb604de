"""Gaussian processes of many outputs on the same points, which share one factorisation."""

import numpy as np
import torch
from torch import Tensor

from saea_torch.surrogates.matern import MaternProcess

_MIXTURES = 12  # of the outputs, that the kernel is tuned on; more say little more


def mix_outputs(y: Tensor) -> Tensor:
    """(..., n, k) -> (..., n, at most 12). Random sums of outputs have the covariance of all."""
    if y.shape[-1] <= _MIXTURES:
        return y
    weights = y.new_tensor(np.random.default_rng(0).standard_normal((y.shape[-1], _MIXTURES)))
    return y @ (weights / (torch.linalg.vector_norm(y, dim=-2).unsqueeze(-1) + 1e-150))


class SharedProcess(MaternProcess):
    """A `MaternProcess` of thousands of outputs, y (..., n, k), with one kernel for them all.

    Each output has its own mean and variance. The kernel is tuned on a few random sums of them, so
    a fit costs n³ + n² k. Predictions have the shape (..., m, k).
    """

    _several_outputs = True

    def _tuning_targets(self, y: Tensor) -> Tensor:
        return mix_outputs(y)
