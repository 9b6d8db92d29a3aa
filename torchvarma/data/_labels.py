"""Decides whether a pandas index tells the time, and brings it to one of four types if so.

The types are `DatetimeIndex`, `PeriodIndex`, `TimedeltaIndex` and an index of integers.
"""

import datetime
import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchvarma.data._dates import looks_like_date, parse_dates
from torchvarma.data._numeric_dates import from_packed, from_years

if TYPE_CHECKING:
    import pandas as pd

TIME_NAME = re.compile(r"(?i)(.*[_ ])?(date|time|year|quarter|month|week|day|period|step)s?|t|yr")
_PART_NAME = re.compile(r"(?i)year|yr|quarter|qtr|q|month|mon|week|day|hour|minute|second|time")


class Labels(NamedTuple):
    labels: "pd.Index"
    is_time: bool
    zone: str | None = None
    """The local zone, where the index is naive and in UTC."""


def _from_text(index: "pd.Index") -> Labels:
    import pandas as pd

    cells = [cell.strip() for cell in index]
    if all(cell.isdigit() and len(cell) in (4, 6, 8) for cell in cells):
        found = _from_numbers(pd.Index(np.array(cells, np.int64), name=index.name))
        return found if found.is_time else Labels(index, False)
    if not all(map(looks_like_date, cells)):
        return Labels(index, False)
    try:
        dates, zone = parse_dates(cells, range(len(cells)), None)
    except ValueError:  # day and month cannot be told apart, so the labels cannot be used
        return Labels(index, False)
    return Labels(dates.rename(index.name), True, zone)


def _from_objects(index: "pd.Index") -> Labels:
    import pandas as pd

    kinds = set(map(type, index))
    if all(issubclass(kind, str) for kind in kinds):
        return _from_text(index)
    if kinds == {pd.Period}:
        return Labels(pd.PeriodIndex(index), True)
    if any(issubclass(kind, datetime.date | np.datetime64) for kind in kinds):
        if getattr(index[0], "tzinfo", None) is None:
            return Labels(pd.DatetimeIndex(index), True)
        if len({each.tzinfo for each in index}) == 1:
            return Labels(pd.DatetimeIndex(index), True)
        return _from_text(index.map(datetime.datetime.isoformat))  # offsets, with no zone's name
    return Labels(index, False)


def _from_numbers(index: "pd.Index") -> Labels:
    """Numbers are times if they are named so or are plainly years; otherwise they number rows."""
    import pandas as pd

    if index.hasnans or not index.is_unique:
        return Labels(index, False)
    values = index.to_numpy(np.float64)
    named = TIME_NAME.fullmatch(str(index.name)) is not None
    in_order = index.is_monotonic_increasing or index.is_monotonic_decreasing
    whole = bool((values == values.round()).all())
    years = values.min() >= 1500 and values.max() <= 2200
    if not (named or in_order):
        return Labels(index, False)
    packed = whole and values.min() > 150_000  # as yyyymm or yyyymmdd
    dates = from_packed(values) if packed else from_years(values) if years and not whole else None
    if dates is not None:
        return Labels(pd.DatetimeIndex(dates, name=index.name), True)
    if whole and (named or years):
        return Labels(index.astype(np.int64), True)
    return Labels(index, False)


def _from_calendar_parts(levels: list["pd.Index"]) -> "pd.Index | None":
    """Dates from levels such as (year, quarter), (year, month, day) or (date, hour)."""
    import pandas as pd

    first, *rest = levels
    if not all(level.dtype.kind in "iu" for level in rest):
        return None
    parts = {str(level.name).lower(): level.to_numpy(np.int64) for level in rest}
    if isinstance(first, pd.DatetimeIndex) and set(parts) == {"hour"}:
        return first + pd.to_timedelta(parts["hour"], "h")
    if "quarter" in parts:
        parts["month"] = 3 * parts.pop("quarter") - 2
    if first.dtype.kind not in "iu" or first.min() < 1500 or "month" not in parts:
        return None
    try:
        return pd.DatetimeIndex(pd.to_datetime({"year": first.to_numpy(), "day": 1} | parts))
    except ValueError:
        return None


def _from_levels(index: "pd.MultiIndex", name: str) -> Labels:
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    parts = [
        level for level in levels if level.nunique() > 1 or TIME_NAME.fullmatch(str(level.name))
    ]
    if len(parts) > 1 and (dates := _from_calendar_parts(parts)) is not None:
        return Labels(dates, True)
    varying = [level for level in levels if level.nunique() > 1] or parts or levels[:1]
    for level in varying:
        if level.is_unique and (found := read_labels(level, name)).is_time:
            return found
    if len(varying) == 1:
        return read_labels(varying[0], name)
    if all(_PART_NAME.fullmatch(str(level.name)) for level in varying[1:]):
        # An id before a time, as in (country, year), is no part of a date.
        leading = read_labels(varying[0].unique(), name)
        if leading.is_time or _PART_NAME.fullmatch(str(varying[0].name)):
            return Labels(index, False)
    unnamed_numbers = all(level.name is None and level.dtype.kind in "iu" for level in varying)
    if unnamed_numbers and index.is_monotonic_increasing and varying[0].min() >= 1500:
        return Labels(index, False)  # a year and a part of it
    raise ValueError(
        f"{name} has a MultiIndex with the levels {list(index.names)}, so its rows seem to belong "
        "to several series. Give each series a column, with .unstack(); or pass a list with a "
        "frame for each, as a batch or with pooled=True. If the rows are one series in order, "
        "call .reset_index(drop=True)."
    )


def read_labels(index: "pd.Index", name: str) -> Labels:
    import pandas as pd

    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return Labels(index, True)
    if isinstance(index, pd.MultiIndex):
        return _from_levels(index, name)
    if isinstance(index, pd.CategoricalIndex):
        return read_labels(index.astype(index.categories.dtype), name)
    if index.dtype.kind in "iuf":
        return _from_numbers(index)
    if index.dtype.kind == "M" and (zone := getattr(index.dtype.pyarrow_dtype, "tz", None)):
        return Labels(pd.DatetimeIndex(index).tz_convert(zone), True)
    return _from_objects(index)
