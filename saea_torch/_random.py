"""The private random generator of a run."""

import numpy as np
import torch
from torch import Tensor


class Random:
    """Draws on the host and hands out tensors, so that a seed means the same on every device."""

    def __init__(self, seed: int | list[int] | None, device: torch.device) -> None:
        self.numpy = np.random.default_rng(seed)
        self.device = device

    def tensor(self, values: np.ndarray, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.as_tensor(values, device=self.device, dtype=dtype)

    def uniform(self, *shape: int) -> Tensor:
        return self.tensor(self.numpy.random(shape))

    def normal(self, *shape: int) -> Tensor:
        return self.tensor(self.numpy.standard_normal(shape))

    def integers(self, high: int, *shape: int) -> Tensor:
        return self.tensor(self.numpy.integers(high, size=shape), torch.int64)

    def seeds(self, count: int) -> Tensor:
        """One seed for each search of a kernel."""
        return self.integers(2**31, count)
