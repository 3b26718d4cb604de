"""Pickles from release 0.1 look for their class here."""

from saea_torch.results.history import History

__all__ = ["History"]
