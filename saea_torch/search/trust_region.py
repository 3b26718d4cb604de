"""The trust-region rule that GSGA and GS-SOMA share."""

import torch
from torch import Tensor


def next_radius(radius: Tensor, step: Tensor, actual: Tensor, predicted: Tensor) -> Tensor:
    """Shrink after a poor prediction, and grow after a good one that reached the border.

    radius is (b, 1) or (b, d), step is (b, d), and the actual and predicted gains are (b,).
    Lim et al. 2010, equations 7 and 8.
    """
    ratio = torch.where(predicted > 0, actual / predicted, 0.0).unsqueeze(-1)
    at_border = ((step.abs() >= 0.999 * radius) & (radius > 0)).any(-1, keepdim=True)
    radius = torch.where(ratio <= 0.25, radius / 4, radius)
    return torch.where((ratio >= 0.75) & at_border, 2 * radius, radius)
