"""The ways in which columns may give dates: as text, as numbers, or in parts."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchvarma.data._numeric_dates import (
    from_packed,
    from_serials,
    from_unix,
    from_years,
)
from torchvarma.data._zones import zone_name
from torchvarma.data.files._layout import Column, Layout
from torchvarma.data.files._options import Options
from torchvarma.data.files._repetition import find_repetition
from torchvarma.data.files._time_labels import Axis, Stamps, are_fiscal_years, parse_labels
from torchvarma.data.files._time_parts import clock_seconds, from_part_columns
from torchvarma.data.files._time_words import (
    is_date_name,
    is_spelled_time,
    is_time_name,
    seconds_of,
    time_label,
)

_PACKED = re.compile(r"[12]\d{5}(\d\d)?(\.0)?")
_CALENDAR_STEPS = (1 / 96, 1 / 48, 1 / 24, 7, 28, 29, 30, 31, 89, 90, 91, 92, 365, 366)
"""In days."""


def holds_dates(column: Column) -> bool:
    """Typed or in text. A column of nothing but numbers, such as years, does not count."""
    if not column.is_text:
        return column.cells.dtype.kind == "M"
    cells = [cell for cell in column.sample if seconds_of(cell) is None]
    if not any(map(is_spelled_time, cells)):
        return are_fiscal_years(cells)
    labels = sum(time_label(cell) is not None for cell in cells)
    return 2 * labels > len(column.sample) or are_fiscal_years(cells)


def from_dates(column: Column, layout: Layout, options: Options) -> Stamps:
    import pandas as pd

    if repetition := find_repetition(column.cells):
        rows = repetition.rows
        stamps = parse_labels(column.take(rows).cells, layout.lines[rows], options.dayfirst)
        kinds = stamps.frequencies
        kinds = None if kinds is None else kinds.take(repetition.expand(np.arange(len(rows))))
        return Stamps(repetition.expand(stamps.dates), stamps.zone, kinds)
    if column.is_text:
        return parse_labels(column.cells, layout.lines, options.dayfirst)
    dates = pd.DatetimeIndex(column.cells).as_unit("us")
    if dates.hasnans:
        raise layout.refuse_row(dates.isna().argmax(), "has no date")
    return Stamps(dates.asi8.view("M8[us]"), None if dates.tz is None else zone_name(dates))


def runs_in_order(values: np.ndarray) -> bool:
    """Whether the values move one way, but for a return at the start of each series."""
    steps = np.diff(values[:100_000])
    moves = steps[steps != 0]
    return len(moves) > 0 and abs(np.sign(moves).mean()) >= 0.5


class _Numbers(NamedTuple):
    """A column of numbers that may be dates."""

    values: np.ndarray
    steps: np.ndarray
    """Between the distinct values."""
    is_given: bool
    is_named: bool
    """As a time of any kind, or given."""
    is_named_date: bool

    @property
    def is_even(self) -> bool:
        steps = self.steps
        return len(steps) > 0 and np.isclose(steps, np.median(steps), rtol=0.05).mean() > 0.8

    def as_years(self) -> np.ndarray | None:
        """Under the name "time", 2000, 2010, 2020 may as well be milliseconds."""
        in_range = self.values.min() >= 1500 and self.values.max() < 2200
        is_yearly = self.is_even and (self.steps.min() if self.is_named else self.steps.max()) <= 1
        is_plausible = self.is_named_date or (in_range and (is_yearly or self.is_given))
        return from_years(self.values) if is_plausible else None

    def as_packed(self) -> np.ndarray | None:
        is_plausible = self.is_named or self.values.max() > 1e7 or self.steps.min() in (1, 3, 100)
        return from_packed(self.values) if is_plausible else None

    def as_unix(self) -> np.ndarray | None:
        is_plausible = self.is_named or (self.is_even and not np.median(self.steps) % 60)
        return from_unix(self.values) if is_plausible else None

    def as_serials(self) -> np.ndarray | None:
        """Under the name "time", they must be recent and move by hours, weeks or months."""
        is_calendar = np.isclose(self.steps[:, None], _CALENDAR_STEPS, rtol=1e-3).any(1)
        moves_so = self.is_given or is_calendar.sum() > 0.8 * len(self.steps)
        is_recent = self.values.min() > 20_000
        is_plausible = self.is_named_date or (self.is_named and is_recent and moves_so)
        return from_serials(self.values) if is_plausible else None


def _from_period_codes(column: Column, unit: str, layout: Layout) -> Stamps | None:
    """Years with weeks, or years and yyyymm in one column."""
    codes, texts = column.as_codes()
    labels = [text if len(text) == 4 else f"{text[:4]}{unit}{text[4:]}" for text in texts]
    if not all(len(text) in (4, 6) for text in texts) or not all(map(time_label, labels)):
        return None
    return parse_labels(Column.of_codes("", labels, codes).cells, layout.lines, None)


def _from_numbers(column: Column, is_given: bool, layout: Layout) -> Stamps | None:
    """A name such as "date" allows any reading. Without one, the values must be unmistakable."""
    is_named = is_given or is_time_name(column.name)
    is_first = column is layout.columns[0]
    may_be_packed = _PACKED.fullmatch(str(column.cells.iloc[0])) is not None
    values = column.as_numbers() if is_named or is_first or may_be_packed else None
    if values is None:
        return None
    is_expected = is_named and (is_first or any(each.is_label() for each in layout.columns))
    steps = np.diff(np.unique(values[:10_000]))
    if not (is_given or is_expected or runs_in_order(values)):
        return None
    if not is_named and len(steps) < (2 if is_first else 5):
        return None
    if "week" in column.name.lower() and (weeks := _from_period_codes(column, "W", layout)):
        return weeks
    numbers = _Numbers(values, steps, is_given, is_named, is_date_name(column.name))
    readings = (numbers.as_years, numbers.as_packed, numbers.as_unix, numbers.as_serials)
    for reading in readings if is_named or is_first else [numbers.as_packed]:
        if (dates := reading()) is not None:
            return Stamps(dates)
    are_codes = numbers.is_named_date and 190_000 < values.max() < 230_000
    return _from_period_codes(column, "M", layout) if are_codes else None


def given_axis(column: Column, layout: Layout, options: Options) -> Axis | None:
    """None if the column is a clock that gives no dates."""
    if stamps := _from_numbers(column, True, layout):
        return Axis(stamps, [column])
    if column.as_numbers() is not None or clock_seconds(column, layout) is not None:
        return None
    return Axis(from_dates(column, layout, options), [column])


def _distinct(column: Column) -> int:
    return column.cells.iloc[:: len(column.cells) // 100_000 + 1].nunique()


def possible_axes(layout: Layout, options: Options) -> Iterator[Axis]:
    """In order of preference. A column that the caller asked for as a series is no axis."""
    layout = layout.without([x for x in layout.columns if x.name in options.id_columns])
    dated = list(filter(holds_dates, layout.columns))
    if dated:  # others may be the same dates again, or those of a download or a revision
        counts = [_distinct(column) for column in dated] if len(dated) > 1 else [1]
        best = next(x for x, count in zip(dated, counts, strict=True) if 2 * count > max(counts))
        yield Axis(from_dates(best, layout, options), [best])
    free = layout.without([x for x in layout.columns if x.name in options.columns or x in dated])
    if parts := from_part_columns(free):
        yield parts
    for column in free.columns:
        is_unmarked = not is_time_name(column.name)
        if len(layout.columns) == 1 or (dated and is_unmarked):
            continue
        if stamps := _from_numbers(column, False, layout):
            yield Axis(stamps, [column])
