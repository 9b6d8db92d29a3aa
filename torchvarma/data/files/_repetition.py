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
_BLOCK = 1 << 16
"""So many rows at a time keep the intermediate arrays in the cache."""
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


def _runs(cells: "pd.Series") -> Runs | None:
    def starts(array: "pd.api.extensions.ExtensionArray") -> np.ndarray:
        return np.append(0, np.flatnonzero(array[1:] != array[:-1]) + 1)

    if _LEAST_REPEATS * len(starts(cells.array[:_LOOKED_AT])) > _LOOKED_AT:
        return None
    return Runs(starts(cells.array), len(cells))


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


def _places_on_even_steps(times: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Dates that lie whole steps apart are counted off by division."""
    step = np.gcd.reduce(np.diff(times[:_LOOKED_AT]))
    first = times.min()
    if not step or (times.max() - first) // step >= len(times):
        return None
    steps = np.empty(len(times), np.int64)
    for start in range(0, len(times), _BLOCK):
        offsets = times[start : start + _BLOCK] - first
        whole = np.floor_divide(offsets, step, out=steps[start : start + _BLOCK])
        if (whole * step != offsets).any():
            return None
    is_seen = np.zeros(steps.max() + 1, bool)
    is_seen[steps] = True
    places = steps if is_seen.all() else (np.cumsum(is_seen) - 1)[steps]
    return places, first + step * np.flatnonzero(is_seen)


def places_of_times(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each time's place among the distinct ones, and those in rising order."""
    import pandas as pd

    falls = np.flatnonzero(times[1:] <= times[:-1])
    if not len(falls):
        return np.arange(len(times)), times
    cycle = times[: falls[0] + 1]
    if len(times) % len(cycle) == 0 and (times.reshape(-1, len(cycle)) == cycle).all():
        return np.tile(np.arange(len(cycle), dtype=np.int32), len(times) // len(cycle)), cycle
    counted = _places_on_even_steps(times) if times.dtype == np.int64 else None
    return counted or pd.factorize(times, sort=True)
