"""Dates that are written as numbers. Each function gives None unless all the values fit it."""

import numpy as np

from torchvarma.data._spacing import DAY

Array = np.ndarray

_SECOND = 1_000_000
_SERIAL_OF_EPOCH = 25569
"""A spreadsheet counts days from 30 December 1899."""


def _is_whole(values: Array) -> bool:
    return bool((np.abs(values - values.round()) < 1e-6).all())


def months_in_step(years: Array, numbers: Array) -> int:
    """Whether periods numbered within their years are months, quarters or halves."""
    if np.ptp(years) > 0 and numbers.min() == 1 and numbers.max() in (2, 4):
        return 12 // int(numbers.max())
    return 1


def from_parts(year: Array, month: Array, day: Array | int = 1, seconds: Array | int = 0) -> Array:
    """NaT where the parts make no date."""
    months = (12 * (year - 1970) + month - 1).astype(np.int64).astype("M8[M]")
    days = months.astype("M8[D]") + (np.asarray(day) - 1).astype("m8[D]")
    is_date = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    stamps = days.astype("M8[us]") + np.round(np.asarray(seconds) * 1.0 * _SECOND).astype("m8[us]")
    return np.where(is_date, stamps, np.datetime64("NaT", "us"))


def from_years(values: Array) -> Array | None:
    """2001, 2001.25, and also 2001.1 to 2001.4 for quarters and 2001.01 to 2001.12 for months."""
    if values.min() < 1000 or values.max() >= 2300:
        return None
    years = np.floor(values)
    for scale, most in ((10, 4), (100, 12)):
        numbers = (values - years) * scale
        if _is_whole(numbers) and numbers.min() > 0.5 and numbers.max() < most + 0.5:
            step = 3 if most == 4 else months_in_step(years, numbers.round())
            return from_parts(years, step * (numbers.round() - 1) + 1)
    for offset in (0, 0.5):  # a month may be dated by its middle
        months = values * 12 - offset
        if np.abs(months - months.round()).max() <= 0.06 and not (offset and np.ptp(months) < 1):
            return from_parts(months.round() // 12, months.round() % 12 + 1)
    return None


def from_packed(values: Array) -> Array | None:
    """yyyyq, yyyymm, yyyymmdd, and the last with hours, minutes or seconds."""
    digits = len(f"{values.max():.0f}")
    if digits not in (5, 6, 8, 10, 12, 14):
        return None
    scale = 10 ** (digits - 4)
    if values.min() < (1000 if digits in (6, 8) else 1900) * scale or values.max() >= 2300 * scale:
        return None
    if not _is_whole(values):
        return None
    year, rest = np.divmod(values.astype(np.int64), scale)
    if digits == 5:
        return from_parts(year, 3 * rest - 2) if months_in_step(year, rest) == 3 else None
    month, *others = (rest // 100**power % 100 for power in reversed(range(digits // 2 - 2)))
    if not others:
        month = months_in_step(year, month) * (month - 1) + 1
    clock = list(zip(others[1:], (3600, 60, 1), (24, 59, 59), strict=False))
    if any(part.max() > most for part, _, most in clock):
        return None
    seconds = sum(part * length for part, length, _ in clock)
    stamps = from_parts(year, month, others[0] if others else 1, seconds)
    return None if np.isnat(stamps).any() else stamps


def from_unix(values: Array) -> Array | None:
    """Seconds since 1970, or thousandths, millionths or billionths; the size tells which."""
    for per_second in (1, 10**3, 10**6, 10**9):
        if values.min() >= 1e8 * per_second and values.max() < 4.2e9 * per_second:
            return np.round(values * (_SECOND / per_second)).astype("M8[us]")
    return None


def from_serials(values: Array) -> Array | None:
    """A spreadsheet's day numbers, to the nearest second."""
    if values.min() < 5000 or values.max() >= 80000:
        return None
    seconds = np.round((values - _SERIAL_OF_EPOCH) * (DAY // _SECOND))
    return seconds.astype("M8[s]").astype("M8[us]")
