"""Expected improvement, from BoTorch's numerically safe log form."""

from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from saea_torch._imports import import_quietly


class _UnitVariance(nn.Module):
    """A BoTorch model whose posterior at X is N(X, 1)."""

    num_outputs = 1

    def posterior(self, X: Tensor, **_: Any) -> SimpleNamespace:
        return SimpleNamespace(mean=X, variance=torch.ones_like(X))


def log_expected_improvement(mean: Tensor, variance: Tensor, best: float | Tensor) -> Tensor:
    """log E[max(best - f, 0)] for f ~ N(mean, variance).

    BoTorch sees standard scores, so that its floor on the variance does not depend on the units.
    """
    deviation = variance.clamp_min(torch.finfo(variance.dtype).tiny).sqrt()
    score = (best - mean) / deviation
    analytic = import_quietly("botorch.acquisition.analytic")
    with torch.device(score.device):  # BoTorch would move best_f to the default device
        acquisition = analytic.LogExpectedImprovement(_UnitVariance(), best_f=score.new_zeros(()))
    return acquisition(score.reshape(-1, 1, 1)).view_as(score) + deviation.log()
