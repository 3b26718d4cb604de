"""Pickles from release 0.1 look for their class here."""

from saea_torch.results.result import Result

__all__ = ["Result"]
