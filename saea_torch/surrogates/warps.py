"""Monotone rescalings of a function's values, some of which may be easier to model."""

import numpy as np
import torch
from torch import Tensor

# Box-Cox warps c ((1 + rise / c)^p - 1) / p, as (p, c). A positive c counts typical rises. A
# negative c counts largest rises, and undoes a function that levels off. 1e-6 gives a logarithm.
_WARPS = np.array(
    [
        *[(1, 1), (0.5, 1), (0.5, 10), (2, 1), (2, 10)],
        *[(1e-6, c) for c in (1, 4, 20, -1.05, -1.5)],
    ]
)


def warped(rises: Tensor, typical: Tensor) -> tuple[Tensor, Tensor]:
    """Each warp (n, w) of the rises (n,) above the lowest value, and the logarithm of its slope.

    Every warp has slope 1 at the lowest value, so small changes keep their size.
    """
    power, c = rises.new_tensor(_WARPS).mT
    top = rises.max() + 1e-200
    c = c * torch.where(c > 0, typical.maximum(1e-9 * top), top)
    logs = (rises.unsqueeze(1) / c).log1p()
    return c / power * (power * logs).expm1(), (power - 1) * logs
