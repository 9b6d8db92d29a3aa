"""Takes the time axis out of a table's columns."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchvarma.data._spacing import DAY
from torchvarma.data.files._layout import Column, Layout
from torchvarma.data.files._options import Options
from torchvarma.data.files._time_columns import (
    given_axis,
    holds_dates,
    possible_axes,
    runs_in_order,
)
from torchvarma.data.files._time_labels import Axis, Stamps
from torchvarma.data.files._time_parts import clock_seconds, with_time_of_day
from torchvarma.data.files._time_words import COUNTER_NAME, is_time_name

if TYPE_CHECKING:
    import pandas as pd


class Timing(NamedTuple):
    """A time for each row: dates, or the readings of a clock, or neither."""

    dates: "pd.DatetimeIndex | None" = None
    clock: np.ndarray | None = None
    zone: str | None = None

    @property
    def keys(self) -> np.ndarray | None:
        return self.clock if self.dates is None else self.dates.asi8


def _row_numbers(layout: Layout, options: Options) -> np.ndarray | None:
    """Of a first column that counts the rows, as "No" does, or that is a data frame's index."""
    first = layout.columns[0]
    has_names = any(column.name for column in layout.columns)
    is_asked_for = first.name in (*options.columns, *options.id_columns, options.date_column)
    if len(layout.columns) < 2 or not has_names or is_asked_for:
        return None
    is_steps = first.name.lower() in ("t", "time", "period")
    values = first.as_numbers() if is_steps or COUNTER_NAME.fullmatch(first.name) else None
    if values is None or (values % 1).any() or (is_steps and values[0] > 1):
        return None
    counts = np.diff(values) == 1
    if counts.all():
        return values
    # An index keeps its numbers when rows are dropped, sorted or stacked.
    is_index = first.name.lower() in ("", "unnamed: 0")
    is_kept = counts.mean() > 0.7 or len(np.unique(values)) == len(values)
    return values if is_index and is_kept else None


def _best_axis(layout: Layout, options: Options) -> Axis | None:
    """The first, unless a later one tells far more rows apart."""
    import pandas as pd

    def distinct(axis: Axis) -> int:
        return len(pd.unique(axis.stamps.dates))

    best = None
    for axis in possible_axes(layout, options):
        if best is not None and set(axis.columns) <= set(best.columns):
            continue
        axis = with_time_of_day(axis, layout)
        if best is None or distinct(axis) >= 2 * distinct(best):
            best = axis
        dates = best.stamps.dates
        if (dates[1:] > dates[:-1]).all():
            break
    return best


def _of_one_frequency(layout: Layout, stamps: Stamps, options: Options) -> tuple[Layout, Stamps]:
    """Annual figures often stand among the monthly ones. The most numerous kind is kept."""
    if stamps.frequencies is None:
        return layout, stamps
    counts = stamps.frequencies.value_counts().sort_values(ascending=False, kind="stable")
    counts = counts[counts > 0]
    chosen = options.frequency or counts.index[0]
    found = ", ".join(f"{count} by {name}" for name, count in counts.items())
    if len(counts) == 1 and counts.index[0] in (chosen, "day"):
        return layout, stamps
    if chosen not in counts.index:
        raise ValueError(f"it has no rows by {chosen} for --frequency (frequency=), but {found}.")
    if options.frequency is None:
        options.note(
            f"its rows are of several frequencies: {found}. Those by {chosen} were read; "
            "choose others with --frequency (frequency=)."
        )
    rows = np.flatnonzero(stamps.frequencies == chosen)
    return layout.take(rows), Stamps(stamps.dates[rows], stamps.zone)


def _dated(stamps: Stamps) -> Timing:
    """One time a day on a local clock, as at a market's close, stands for its date."""
    import pandas as pd

    dates = pd.DatetimeIndex(stamps.dates, copy=False)
    if stamps.zone in (None, "UTC") or abs(dates[-1] - dates[0]).days < 1:
        return Timing(dates, zone=stamps.zone)
    local = dates.tz_localize("UTC").tz_convert(stamps.zone).tz_localize(None)
    clock = local.asi8 % DAY
    if (clock == np.median(clock)).mean() >= 0.9 and local.normalize().nunique() == dates.nunique():
        return Timing(local.normalize())
    return Timing(dates, zone=stamps.zone)


def _clock(column: Column, layout: Layout, options: Options) -> np.ndarray | None:
    """Elapsed time, or steps, without dates."""
    is_given = column.name == options.date_column
    if column.name in options.columns:
        return None
    seconds = clock_seconds(column, layout)
    if seconds is not None:
        return np.unwrap(seconds, period=86400)
    is_first_unnamed = (
        column is layout.columns[0] and not column.name and any(x.name for x in layout.columns)
    )
    if not (is_given or is_first_unnamed or is_time_name(column.name)):
        return None
    values = column.as_numbers()
    if values is None or is_given:
        return values
    steps = np.diff(values)
    if (steps > 0).all() or (steps < 0).all():
        # A temperature named T may rise throughout, but not by even steps.
        is_even = len(steps) > 0 and np.isclose(steps, np.median(steps), rtol=0.3).mean() >= 0.7
        return values if is_even or len(column.name) > 1 else None
    moves = steps[steps != 0]
    restarts = 2 * len(np.unique(values)) <= len(values) + 1 or (moves == 1).mean() > 0.5
    has_ids = any(x.is_label() or x.name.lower().endswith("id") for x in layout.columns)
    is_panel = runs_in_order(values) and restarts and (has_ids or options.id_columns)
    return values if is_panel else None


def split_time(layout: Layout, options: Options) -> tuple[Layout, Timing]:
    """The other columns, and the time of each row."""
    row_numbers = _row_numbers(layout, options)
    rest = layout if row_numbers is None else layout.without(layout.columns[:1])
    if options.date_column is not None:
        clocks = [layout.named(options.date_column, "--date-column")]
        axis = given_axis(clocks[0], layout, options)
        axis = axis and with_time_of_day(axis, layout)
    else:
        clocks = rest.columns if len(rest.columns) > 1 else []
        axis = _best_axis(rest, options)
        if axis is None and row_numbers is not None:  # years rise as row numbers do
            axis = _best_axis(layout, options)
    if axis is not None:
        rest = rest.without(axis.columns)
        other_dates = filter(holds_dates, rest.columns)
        rest = rest.without([each for each in other_dates if each.name not in options.id_columns])
        rest, stamps = _of_one_frequency(rest, axis.stamps, options)
        return rest, _dated(stamps)
    for column in clocks:
        if (clock := _clock(column, rest, options)) is not None:
            return rest.without([column]), Timing(clock=clock)
    if row_numbers is not None and len(np.unique(np.diff(row_numbers))) > 1:
        options.note("its row numbers jump. The rows are taken as consecutive steps.")
    return rest, Timing()
