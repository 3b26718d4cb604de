"""Released pickles name `Triad` by this module."""

from saea_torch.algorithms.portfolio import Triad

__all__ = ["Triad"]
