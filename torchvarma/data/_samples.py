"""Data that comes with the library."""

from importlib.resources import as_file, files
from typing import TYPE_CHECKING

import numpy as np

from torchvarma._checks import check_count
from torchvarma.data.files._reader import read_series

if TYPE_CHECKING:
    import pandas as pd


def load_macro() -> "pd.DataFrame":
    """Seven US quarterly series, 1959Q1 to 2009Q3.

    `realgdp`, `realcons`, `realinv` and `realdpi` are real GDP, consumption, investment and
    disposable income in billions of 2005 dollars; `cpi` is the consumer price index; `tbilrate`
    and `unemp` are the three-month Treasury bill and unemployment rates, in percent.

    The data are in the public domain. They come from FRED (Federal Reserve Bank of St. Louis) and
    the Bureau of Labor Statistics, as compiled by Skipper Seabold for statsmodels' `macrodata`.

    Examples:
        >>> tv.data.load_macro().shape
        (203, 7)
    """
    with as_file(files("torchvarma.data") / "macro.csv") as path:
        return read_series(path)


def make_delay_task(rows: int = 200_000, *, seed: int = 0) -> "pd.DataFrame":
    """A test of long memory: y is a smooth average of the white noise x, 1,000 to 1,400 steps ago.

    y has unit variance, and the last 1,000 values of x say nothing about it.
    """
    import pandas as pd

    window = np.hanning(401)
    x = np.random.default_rng(seed).standard_normal(check_count("rows", rows, 1) + 1400)
    y = np.convolve(x[:-1000], window / np.linalg.norm(window), "valid")
    return pd.DataFrame({"x": x[1400:], "y": y})
