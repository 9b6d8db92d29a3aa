"""Reading series from files, and bundled samples."""

from torchvarma.data._samples import load_macro, make_delay_task
from torchvarma.data.files._reader import read_series

__all__ = ["load_macro", "make_delay_task", "read_series"]
