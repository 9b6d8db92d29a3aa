"""Finds how a long column repeats itself, so that only a few of its cells need to be read.

A long table is nearly always sorted. One of its key columns then comes in runs (a a b b c c), and
the other, if the series share their dates, in cycles (x y x y x y). Comparing a column with a shift
of itself is ten times as fast as hashing or parsing its text.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_LOOKED_AT = 1000
_LEAST_REPEATS = 4
"""With fewer, the search costs about what it saves."""


class Runs(NamedTuple):
    rows: np.ndarray
    """The first of each run."""
    length: int
    """Of the column."""

    def expand(self, values: np.ndarray) -> np.ndarray:
        """A value for each row of the column, from one for each of `rows`."""
        return values.repeat(np.diff(self.rows, append=self.length))


class Cycle(NamedTuple):
    rows: np.ndarray
    """Those of the first cycle."""
    length: int
    """Of the column. Its last cycle may be cut short."""

    def expand(self, values: np.ndarray) -> np.ndarray:
        """A value for each row of the column, from one for each of `rows`."""
        return np.tile(values, -(-self.length // len(values)))[: self.length]


def run_starts(array: "np.ndarray | pd.api.extensions.ExtensionArray") -> np.ndarray:
    """The first row of each run of equal values."""
    return np.append(0, np.flatnonzero(array[1:] != array[:-1]) + 1)


def _runs(cells: "pd.Series") -> Runs | None:
    if _LEAST_REPEATS * len(run_starts(cells.array[:_LOOKED_AT])) > _LOOKED_AT:
        return None
    return Runs(run_starts(cells.array), len(cells))


def _cycle(cells: "pd.Series") -> Cycle | None:
    """A cycle ends where the first cell comes again, which is looked for ever further on."""
    array = cells.array
    longest = len(array) // _LEAST_REPEATS
    start = 1
    while start <= longest:
        stop = min(4 * start + _LOOKED_AT, longest + 1)
        again = np.flatnonzero(array[start:stop] == array[0])
        if len(again):
            period = start + again[0]
            is_cycle = array[period:].equals(array[:-period])
            return Cycle(np.arange(period), len(array)) if is_cycle else None
        start = stop
    return None


def find_repetition(cells: "pd.Series") -> Runs | Cycle | None:
    """For a column of text. Numbers and categories are hashed quickly enough."""
    import pandas as pd

    if len(cells) < 2 * _LOOKED_AT or not pd.api.types.is_string_dtype(cells.dtype):
        return None
    return _runs(cells) or _cycle(cells)
