"""Reading series from files, and bundled samples."""

from torchvarma.data._reader import read_series
from torchvarma.data._samples import load_macro, make_delay_task

__all__ = ["load_macro", "make_delay_task", "read_series"]
