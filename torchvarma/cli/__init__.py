"""The `torchvarma` command."""

from torchvarma.cli._main import main

__all__ = ["main"]
