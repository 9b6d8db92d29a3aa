"""Reading series from files, and a bundled sample."""

from torchvarma.data._reader import load_macro, read_series

__all__ = ["load_macro", "read_series"]
