"""The `saea-torch` command, and the problem files that it runs."""

from saea_torch.cli.commands import main

__all__ = ["main"]
