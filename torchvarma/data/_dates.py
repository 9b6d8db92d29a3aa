"""Dates as people write them."""

import datetime
import re
from collections.abc import Sequence
from itertools import takewhile
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchvarma.data._spacing import Readings, filled_share, infer_spacing
from torchvarma.data._zones import zone_with_offsets

if TYPE_CHECKING:
    import pandas as pd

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

_OFFSET = re.compile(r"(?i)(.*:\d\d(?:\.\d+)?(?: ?[ap]m)?) ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?)")
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?)?")


class Dates(NamedTuple):
    stamps: "pd.DatetimeIndex"
    """Naive; in UTC if the text gave offsets."""
    zone: str | None = None
    """A zone with those offsets."""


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


def _to_dates(cells: Sequence[str], dayfirst: bool) -> Dates:
    import pandas as pd

    def parse(texts: Sequence[str]) -> "pd.DatetimeIndex":
        stamps = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True)
        return stamps.tz_localize(None).as_unit("us")

    texts = [x if _PLAIN_ISO.fullmatch(x) else _unambiguous(x, dayfirst) for x in cells]
    utc = parse(texts)
    clock_times = [found[1] for found in takewhile(bool, map(_OFFSET.fullmatch, texts)) if found]
    if len(clock_times) < len(texts) or utc.hasnans:
        return Dates(utc)
    local = parse(clock_times)
    if (local == local.normalize()).all():  # midnights are dates, and must not move a day back
        return Dates(local)
    return Dates(utc, zone_with_offsets(utc.asi8, local.asi8 - utc.asi8))


def _is_regular(stamps: "pd.DatetimeIndex") -> bool:
    values = np.unique(stamps.asi8)
    readings = Readings(values, values)
    spacing = infer_spacing(readings)
    return spacing is not None and filled_share(spacing, readings) >= 0.5


def parse_dates(cells: Sequence[str], lines: Sequence[int], dayfirst: bool | None) -> Dates:
    """Day and month are told apart by which reading is possible, and then by which is regular."""
    full = _with_centuries(cells)
    either = dayfirst is None and any(_EITHER_ORDER.fullmatch(cell) for cell in full)
    readings = [
        _to_dates(full, order) for order in ((False, True) if either else (bool(dayfirst),))
    ]
    best = min((each.stamps for each in readings), key=lambda stamps: stamps.isna().sum())
    if best.hasnans:
        row = best.isna().argmax()
        raise ValueError(
            f"line {lines[row]} has {cells[row]!r} where a date should be. "
            "Mend it, leave it out with "
            "--skip-lines (skip_lines=), or set --dayfirst or --monthfirst (dayfirst=)."
        )
    possible = [each for each in readings if not each.stamps.hasnans]
    if len(possible) == 2 and not possible[0].stamps.equals(possible[1].stamps):
        possible = [each for each in possible if _is_regular(each.stamps)]
        if len(possible) != 1:
            row = (readings[0].stamps != readings[1].stamps).argmax()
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
