"""Dates as people write them."""

import datetime
import re
from collections.abc import Sequence
from itertools import takewhile
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchvarma.data._numeric_dates import months_in_step
from torchvarma.data._spacing import Readings, filled_share, infer_spacing
from torchvarma.data._zones import zone_with_offsets

if TYPE_CHECKING:
    import pandas as pd

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_ZONE = r"(?:[ ]?(?:Z|UTC|[+-]\d\d(?::?\d\d)?))?"
_TIME = rf"(?:(?:T|,?[ ]+)\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?:[ ]?[ap]m)?{_ZONE})?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?[ ])?"
DATE_PATTERN = rf"""
    \d{{4}}[-/:._ ]?Q0?[1-4] | Q[1-4][-/. ]?\d{{4}} | [1-4]Q[- ]?\d{{4}}
  | \d{{4}}[-_ ]?[MW]\d\d? | \d{{4}}[-_ ]?[HS]0?[12]
  | {_WEEKDAY}
    (?: \d{{4}}[-/.]\d\d?[-/.]\d\d? | \d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d)
      | \d\d?(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/ ,]*(?:\d{{4}}|\d\d)
      | {_MONTH}[- ]\d\d?(?:st|nd|rd|th)?,?[- ]\d{{4}} | \d{{4}}[- ]{_MONTH}(?:-\d\d)? ){_TIME}
  | {_MONTH}[-/ ]?(?:\d{{4}}|\d\d) | \d{{4}}[-/:]\d\d? | \d\d?[-/]\d{{4}}
"""
_DATE = re.compile(DATE_PATTERN, re.IGNORECASE | re.VERBOSE)
_EITHER_ORDER = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)(?!\d)(.*)")
_SHORT_YEAR = re.compile(
    rf"(?i)((?:\d\d?[-/. ]*)?{_MONTH}[-/ ,]*|\d\d?[-/.]\d\d?[-/.])(\d\d)({_TIME})"
)

_PERIOD = re.compile(r"(?i)(?P<year>\d{4})[\W_]?(?P<unit>[QMWHS]?)(?P<number>\d\d?)")
_PERIOD_FIRST = re.compile(r"(?i)(?P<unit>Q?)(?P<number>\d\d?)(?:(?P<q>Q)\W?|\W?)(?P<year>\d{4})")
_MONTHS_IN = {"Q": 3, "H": 6, "S": 6, "M": 1, "": 1}
_NUMBERED = re.compile(r"(\d{4})(?::(\d\d?)|[-/](\d))")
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


def _with_units(cells: Sequence[str]) -> Sequence[str]:
    """2001:1 is a quarter if the numbers stop at 4, and a half if they stop at 2 each year."""
    found = list(takewhile(bool, map(_NUMBERED.fullmatch, cells)))
    if len(found) < len(cells):
        return cells
    years, numbers = np.array([(each[1], each[2] or each[3]) for each in found if each], int).T
    step = months_in_step(years, numbers)
    return [f"{year}M{step * (n - 1) + 1}" for year, n in zip(years, numbers, strict=True)]


def _start_of(year: int, unit: str, number: int) -> str:
    if unit != "W":
        return f"{year}-{_MONTHS_IN[unit] * (number - 1) + 1:02}-01"
    try:
        return datetime.date.fromisocalendar(year, number, 1).isoformat()
    except ValueError:
        return ""


def _unambiguous(cell: str, dayfirst: bool) -> str:
    """The cell as pandas cannot misread it; empty if it is no date."""
    if found := _PERIOD.fullmatch(cell) or _PERIOD_FIRST.fullmatch(cell):
        unit = found["unit"] or found.groupdict().get("q") or ""
        return _start_of(int(found["year"]), unit.upper(), int(found["number"]))
    if found := _EITHER_ORDER.fullmatch(cell):
        day, month = (found[1], found[2]) if dayfirst else (found[2], found[1])
        # pandas would swap an impossible month for the day, without a word.
        return f"{found[3]}-{int(month):02}-{int(day):02}{found[4]}" if int(month) <= 12 else ""
    return cell if looks_like_date(cell) else ""


def _to_dates(cells: Sequence[str], dayfirst: bool) -> Dates:
    import pandas as pd

    def parse(texts: Sequence[str]) -> "pd.DatetimeIndex":
        stamps = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
        if stamps.hasnans:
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
    full = _with_centuries(_with_units(cells))
    either = dayfirst is None and any(_EITHER_ORDER.fullmatch(cell) for cell in full)
    readings = [
        _to_dates(full, order) for order in ((False, True) if either else (bool(dayfirst),))
    ]
    best = min((each.stamps for each in readings), key=lambda stamps: stamps.isna().sum())
    if best.hasnans:
        row = best.isna().argmax()
        has_other_order = dayfirst is not None and not _to_dates(full, not dayfirst).stamps.hasnans
        remedy = (
            "Day and month are the other way round; drop --dayfirst or --monthfirst (dayfirst=)."
            if has_other_order
            else "Mend it, or leave it out with --skip-lines (skip_lines=)."
        )
        raise ValueError(f"line {lines[row]} has {cells[row]!r} where a date should be. {remedy}")
    possible = [each for each in readings if not each.stamps.hasnans]
    if len(possible) == 2 and not possible[0].stamps.equals(possible[1].stamps):
        possible = [each for each in possible if _is_regular(each.stamps)]
        if len(possible) != 1:
            row = (readings[0].stamps != readings[1].stamps).argmax()
            raise ValueError(
                f"line {lines[row]} has the date {cells[row]!r}, which may have the day or the "
                "month first. Pass --dayfirst or --monthfirst (dayfirst=True or False)."
            )
    return possible[0]
