"""Dates as people write them, and the regular grid that they lie on."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_ZONE = r"(?:[ ]?(?:Z|UTC|[+-]\d\d(?::?\d\d)?))?"
_TIME = rf"(?:(?:T|,?[ ]+)\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?:[ ]?[ap]m)?{_ZONE})?"
DATE_PATTERN = rf"""
    \d{{4}}[-/:. ]?Q[1-4] | Q[1-4][-/. ]?\d{{4}} | [1-4]Q[- ]?\d{{4}} | \d{{4}}[- ]?M\d\d?
  | (?: \d{{4}}[-/.]\d\d?[-/.]\d\d? | \d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d)
      | \d\d?(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/ ,]*(?:\d{{4}}|\d\d)
      | {_MONTH}[- ]\d\d?(?:st|nd|rd|th)?,?[- ]\d{{4}} | \d{{4}}[- ]{_MONTH}(?:-\d\d)? ){_TIME}
  | {_MONTH}[-/ ]?(?:\d{{4}}|\d\d) | \d{{4}}[-/:]\d\d? | \d\d?[-/]\d{{4}}
"""
_DATE = re.compile(DATE_PATTERN, re.IGNORECASE | re.VERBOSE)
_EITHER_ORDER = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)(?!\d)(.*)")
_SHORT_YEAR = re.compile(
    rf"(?i)((?:\d\d?[-/. ]*)?{_MONTH}[-/ ,]*|\d\d?[-/.]\d\d?[-/.])(\d\d)({_TIME})"
)

_LEAST_FILLED = 0.5
"""Dates that fill less of a grid than this are not taken to lie on it."""


def looks_like_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def _with_centuries(cells: Sequence[str]) -> list[str]:
    """Two-digit years stay continuous, and the latest is at most ten years ahead."""
    short = {i: match for i, cell in enumerate(cells) if (match := _SHORT_YEAR.fullmatch(cell))}
    out = list(cells)
    if short:
        years = np.unwrap([int(match[2]) for match in short.values()], period=100)
        years += (datetime.date.today().year + 10 - years.max()) // 100 * 100
        for (i, match), year in zip(short.items(), years, strict=True):
            out[i] = f"{match[1]}{year}{match[3]}"
    return out


def _unambiguous(cell: str, dayfirst: bool) -> str:
    if (
        found := re.fullmatch(r"(?i)(\d{4})\W?Q(\d)|Q?(\d)Q?\W?(\d{4})", cell)
        if "q" in cell.lower()
        else None
    ):
        return f"{found[1] or found[4]}-{3 * int(found[2] or found[3]) - 2:02}-01"
    if found := re.fullmatch(r"(?i)(\d{4})\W?M?(\d\d?)|(\d\d?)\W(\d{4})", cell):
        return f"{found[1] or found[4]}-{int(found[2] or found[3]):02}-01"
    if found := _EITHER_ORDER.fullmatch(cell):
        day, month = (found[1], found[2]) if dayfirst else (found[2], found[1])
        # pandas would swap an impossible month for the day, without a word.
        return f"{found[3]}-{int(month):02}-{int(day):02}{found[4]}" if int(month) <= 12 else ""
    return cell if looks_like_date(cell) else ""


def _to_index(cells: Sequence[str], dayfirst: bool) -> Any:
    import pandas as pd

    texts = [_unambiguous(cell, dayfirst) for cell in cells]
    index = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True).tz_localize(None)
    # Midnights in one time zone are dates, and must not move to the day before.
    if all(re.search(r"[T ]00:00(:00(\.0+)?)? ?[+-]\d\d", text) for text in texts):
        index = pd.to_datetime([text[:10] for text in texts], format="mixed", errors="coerce")
    return index.as_unit("us")


def parse_dates(cells: Sequence[str], lines: Sequence[int], dayfirst: bool | None) -> Any:
    """Day and month are told apart by which reading is possible, and then by which is regular."""
    full = _with_centuries(cells)
    either = dayfirst is None and any(_EITHER_ORDER.fullmatch(cell) for cell in full)
    readings = [
        _to_index(full, order) for order in ((False, True) if either else (bool(dayfirst),))
    ]
    best = min(readings, key=lambda index: index.isna().sum())
    if best.hasnans:
        row = best.isna().argmax()
        raise ValueError(
            f"line {lines[row]} has {cells[row]!r} where a date should be. "
            "Mend it, leave it out with "
            "--skip-lines (skip_lines=), or set --dayfirst or --monthfirst (dayfirst=)."
        )
    possible = [index for index in readings if not index.hasnans]
    if len(possible) == 2 and not possible[0].equals(possible[1]):
        possible = [
            index for index in possible if grid_of(index.unique().sort_values()) is not None
        ]
        if len(possible) != 1:
            row = (readings[0] != readings[1]).argmax()
            raise ValueError(
                f"line {lines[row]} has the date {cells[row]!r}, which may have the day "
                "or the month "
                "first. Pass --dayfirst or --monthfirst (dayfirst=True or False)."
            )
    return possible[0]


def from_numbers(values: np.ndarray) -> list[str] | None:
    """Date spellings for years, years with fractions, yyyymm, yyyymmdd or spreadsheet serials."""
    low, high, whole = values.min(), values.max(), (values == values.round()).all()
    if (
        low >= 1000
        and high < 2300
        and np.allclose(values * 12, (values * 12).round(), rtol=0, atol=0.06)
    ):
        return [f"{month // 12}-{month % 12 + 1}" for month in (values * 12).round().astype(int)]
    if whole and low >= 100001 and high < 230000:
        return [f"{x // 100}-{x % 100}" for x in values.astype(int)]
    if whole and low >= 10000101 and high < 23000000:
        return [f"{x // 10000}-{x // 100 % 100:02}-{x % 100:02}" for x in values.astype(int)]
    if low >= 5000 and high < 80000:
        return [
            str(np.datetime64("1899-12-30") + np.timedelta64(round(x * 86400), "s")) for x in values
        ]
    return None


def _monthly_grid(index: Any, months: np.ndarray) -> Any:
    import pandas as pd

    step = int(np.gcd.reduce(np.diff(months)))
    for fits, frequency in ((index.is_month_start, "MS"), (index.is_month_end, "ME")):
        if fits.all():
            grid = pd.date_range(index[0], index[-1], freq=f"{step}{frequency}")
            if len(grid) > 2:
                grid = pd.DatetimeIndex(grid.to_numpy(), freq="infer")
            return grid
    skipped = np.setdiff1d(np.arange(months[0], months[-1], step), months)
    return index.union(
        pd.DatetimeIndex([index[0] + pd.DateOffset(months=int(m - months[0])) for m in skipped])
    )


def grid_of(index: Any) -> Any:
    """The regular dates that hold these sorted ones, or None."""
    import pandas as pd

    if len(index) < 2:
        return index
    months, gaps = np.asarray(index.year * 12 + index.month), np.diff(index.as_unit("us").asi8)
    step = pd.Timedelta(int(np.gcd.reduce(gaps)), "us")
    if (
        np.diff(months).min() > 0
        and gaps.min() >= 25 * 86400e6
        and (step.days != 28 or gaps.min() != gaps.max())
    ):
        grid = _monthly_grid(index, months)
    elif len(index) < 0.3 * ((index[-1] - index[0]) / step):
        return None
    elif (
        step == pd.Timedelta(days=1)
        and (index.dayofweek < 5).all()
        and (index[-1] - index[0]).days > 6
    ):
        grid = pd.date_range(index[0], index[-1], freq="B")
    else:
        grid = pd.date_range(
            index[0], index[-1], freq=f"{step.days}D" if step.days and not step.seconds else step
        )
    return (
        grid.as_unit("us")
        if len(index) >= _LEAST_FILLED * len(grid) and index.isin(grid).all()
        else None
    )
