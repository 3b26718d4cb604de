"""Regression models as batched torch modules.

Shapes: `...` is any batch of models, n training points, m query points, d variables, k outputs.
"""

from saea_torch.surrogates.base import Surrogate
from saea_torch.surrogates.ensemble import Ensemble
from saea_torch.surrogates.from_botorch import FromBoTorch
from saea_torch.surrogates.gaussian_process import GaussianProcess
from saea_torch.surrogates.kriging import Kriging
from saea_torch.surrogates.matern import MaternProcess
from saea_torch.surrogates.polynomial import Quadratic
from saea_torch.surrogates.rbf import RBF
from saea_torch.surrogates.shared import SharedProcess

__all__ = [
    "RBF",
    "Ensemble",
    "FromBoTorch",
    "GaussianProcess",
    "Kriging",
    "MaternProcess",
    "Quadratic",
    "SharedProcess",
    "Surrogate",
]
