"""Finds each row's place among the distinct times, without hashing where their order allows."""

import numpy as np

_LOOKED_AT = 1000
"""The rows that suggest a step, which all rows must then bear out."""
_BLOCK = 1 << 16
"""So many rows at a time keep the intermediate arrays in the cache."""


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
