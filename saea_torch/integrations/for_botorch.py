"""Our Kriging as a BoTorch model."""

from typing import Any

import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from saea_torch.surrogates import Kriging


class KrigingModel(Model):
    """A fitted `Kriging`, with joint posteriors for any of BoTorch's acquisition functions.

    BoTorch maximises, so fit the Kriging to the negated values in order to minimise.
    """

    num_outputs = 1

    def __init__(self, kriging: Kriging) -> None:
        super().__init__()
        self.kriging = kriging

    @property
    def batch_shape(self) -> torch.Size:
        return self.kriging.theta.shape

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> GPyTorchPosterior:
        """The joint normal distribution at X (..., q, d). Kriging has no noise of its own."""
        mean, covariance = self.kriging.predict_jointly(X)
        if isinstance(observation_noise, Tensor):
            covariance = covariance + observation_noise[..., 0].expand_as(mean).diag_embed()
        posterior = GPyTorchPosterior(MultivariateNormal(mean, to_linear_operator(covariance)))
        return posterior if posterior_transform is None else posterior_transform(posterior)
