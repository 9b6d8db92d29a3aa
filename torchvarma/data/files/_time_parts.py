"""Dates that are spread over several columns: year, month, day, and the time of day."""

from typing import NamedTuple

import numpy as np

from torchvarma.data._numeric_dates import from_parts, months_in_step
from torchvarma.data.files._layout import Column, Layout
from torchvarma.data.files._time_labels import Axis, Stamps, parse_labels
from torchvarma.data.files._time_words import PARTS, is_part, middle_month, part_of_year, seconds_of

_RANGES = {
    "year": (1000, 2299),
    "month": (1, 13),
    "quarter": (1, 4),
    "period": (1, 13),
    "week": (1, 53),
    "day": (1, 31),
    "day of year": (1, 366),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 60),
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_ROMAN_QUARTERS = {"I": "Q1", "II": "Q2", "III": "Q3", "IV": "Q4"}
_PERIODS = ("week", "month", "quarter", "period")
"""Finest first."""


class _Part(NamedTuple):
    column: Column
    values: np.ndarray
    """Empty where the cells are words, such as Jan or Q1."""


class _TimeOfDay(NamedTuple):
    seconds: np.ndarray
    columns: list[Column]


def _period_label(cell: str, kind: str) -> str | None:
    roman = _ROMAN_QUARTERS.get(cell) if kind == "quarter" else None
    return roman or middle_month(cell) or part_of_year(cell)


def _filled_down(column: Column) -> Column:
    """A report writes each year once, beside its first period."""
    cells = column.cells
    is_blank = cells == "" if column.is_text else cells.isna()
    is_sparse = is_blank.mean() >= 0.4 and not is_blank.iloc[0]
    if not is_sparse:
        return column
    return column.take(np.maximum.accumulate(np.where(is_blank, 0, np.arange(len(cells)))))


def _as_part(column: Column, kind: str) -> _Part | None:
    labels = [_period_label(cell, kind) for cell in column.sample] if kind in _PERIODS else []
    if labels and None not in labels:
        return _Part(column, np.empty(0))
    values = (_filled_down(column) if kind == "year" else column).as_numbers()
    low, high = _RANGES[kind]
    if values is None or values.min() < low or values.max() > high:
        return None
    return _Part(column, values) if kind == "second" or not (values % 1).any() else None


def _named_parts(layout: Layout) -> dict[str, _Part]:
    """In the order of `PARTS`, so that a second "mm" is the minute."""
    parts: dict[str, _Part] = {}
    for kind in PARTS:
        taken = [part.column for part in parts.values()]
        named = (x for x in layout.columns if is_part(x.name, kind) and x not in taken)
        if part := next(filter(None, (_as_part(column, kind) for column in named)), None):
            parts[kind] = part
    for coarser, finer in (("hour", "minute"), ("minute", "second")):
        if coarser not in parts:
            parts.pop(finer, None)
    return parts


def _leading_parts(layout: Layout) -> dict[str, _Part]:
    """Columns of year and period, or of year, month, day and perhaps hour.

    They have no names, or just their initials.
    """
    parts: dict[str, _Part] = {}
    keys = np.zeros(len(layout.lines))
    kinds = {"year": "y", "period": "m", "day": "d", "hour": "h"}
    for kind, column in zip(kinds, layout.columns[:-1], strict=False):
        part = _as_part(column, kind) if column.name.lower() in ("", kinds[kind]) else None
        if part is None:
            break
        if not len(part.values):
            return parts | {kind: part}
        is_needed = kind == "period" or len(np.unique(keys)) < len(keys)
        is_fixed_day = kind == "day" and (np.ptp(part.values) == 0 or part.values.min() > 27)
        if not (is_needed or is_fixed_day):
            break
        parts[kind] = part
        keys = 100 * keys + part.values
    if "day" in parts:
        parts["month"] = parts.pop("period")
    return parts


def _periods(year: np.ndarray, kind: str, part: _Part, layout: Layout) -> Stamps:
    """Through labels such as 2001M3, since a period's column may mix months and whole years."""
    if len(part.values):
        step = months_in_step(year, part.values) if kind == "period" else 1
        unit = {"quarter": "Q", "week": "W"}.get(kind) or {1: "M", 3: "Q", 6: "H"}[step]
        codes = part.values.astype(np.int64)
        spelled = [f"{unit}{number}" for number in range(codes.max() + 1)]
    else:
        codes, texts = part.column.as_codes()
        spelled = [
            text if (label := _period_label(text, kind)) is None else label for text in texts
        ]
    pairs, places = np.unique(year.astype(np.int64) * len(spelled) + codes, return_inverse=True)
    labels = [f"{pair // len(spelled)}{spelled[pair % len(spelled)]}" for pair in pairs]
    return parse_labels(Column.of_codes("", labels, places).cells, layout.lines, None)


def from_part_columns(layout: Layout) -> Axis | None:
    parts = _named_parts(layout) or _leading_parts(layout)
    if "year" not in parts:
        return None
    year = parts["year"].values
    used = [kind for kind in ("year", *_PERIODS) if kind in parts]
    if "month" in parts and "day" in parts:
        months = _periods(year, "month", parts["month"], layout).dates
        stamps = Stamps(months + (parts["day"].values - 1).astype("m8[D]"))
        is_wrong = stamps.dates.astype("M8[M]") != months.astype("M8[M]")
        if is_wrong.any():
            raise layout.refuse_row(is_wrong.argmax(), "has a day that its month lacks")
        used.append("day")
    elif "day of year" in parts:
        days = (parts["day of year"].values - 1).astype("m8[D]")
        stamps = Stamps(from_parts(year, np.ones(1)) + days)
        used.append("day of year")
    elif len(used) > 1:
        stamps = _periods(year, used[1], parts[used[1]], layout)
    else:
        return None
    if "hour" in parts and len(parts["hour"].column.name) < 2:  # named ones are added later
        stamps = Stamps(stamps.dates + parts["hour"].values.astype("m8[h]"))
        used.append("hour")
    return Axis(stamps, [parts[kind].column for kind in used])


def clock_seconds(column: Column, layout: Layout) -> np.ndarray | None:
    """Since midnight, if the column holds times of day."""
    if 2 * sum(seconds_of(cell) is not None for cell in column.sample) <= len(column.sample):
        return None
    codes, texts = column.as_codes()
    seconds = np.array(list(map(seconds_of, texts)), float)[codes]
    if np.isnan(seconds).any():
        row = int(np.isnan(seconds).argmax())
        raise layout.refuse_row(row, f"has {texts[codes[row]]!r} where a time of day should be")
    return seconds


def _packed_seconds(column: Column) -> np.ndarray | None:
    """From 9, 930 or 93000."""
    is_named = column.name.lower().strip("<>") in ("time", "hhmm", "hhmmss")
    values = column.as_numbers() if is_named or is_part(column.name, "hour") else None
    if values is None or values.min() < 0 or (values % 1).any():
        return None
    packed = values * (1 if values.max() > 2400 else 100 if values.max() > 24 else 10_000)
    hour, rest = np.divmod(packed, 10_000)
    minute, second = np.divmod(rest, 100)
    is_clock = hour.max() <= 24 and minute.max() < 60 and second.max() < 60
    return 3600 * hour + 60 * minute + second if is_clock else None


def _time_of_day(layout: Layout) -> _TimeOfDay | None:
    for column in layout.columns:
        if (seconds := clock_seconds(column, layout)) is not None:
            return _TimeOfDay(seconds, [column])
    parts = {kind: part for kind, part in _named_parts(layout).items() if kind in _SECONDS}
    if parts:
        seconds = np.sum([_SECONDS[kind] * part.values for kind, part in parts.items()], axis=0)
        return _TimeOfDay(seconds, [part.column for part in parts.values()])
    for column in layout.columns:
        if (seconds := _packed_seconds(column)) is not None:
            return _TimeOfDay(seconds, [column])
    return None


def with_time_of_day(axis: Axis, layout: Layout) -> Axis:
    """Other columns may hold the time within each date."""
    import pandas as pd

    dates = axis.stamps.dates
    are_midnights = (dates[:1000] == dates[:1000].astype("M8[D]")).all()
    found = _time_of_day(layout.without(axis.columns)) if are_midnights else None
    if found is None:
        return axis
    if pd.Index(dates).is_unique and np.ptp(found.seconds) > 0 and len(dates) > 3:
        return axis  # a measurement, such as the hour of each day's peak
    stamps = Stamps(dates + (found.seconds * 1e6).round().astype("m8[us]"), axis.stamps.zone)
    return Axis(stamps, axis.columns + found.columns)
