"""A header of times becomes a column, so that the time axis is always found among the columns."""

import re
from collections.abc import Callable

import numpy as np

from torchvarma.data.files._ids import given_ids, identifying, series_names
from torchvarma.data.files._layout import Column, Layout
from torchvarma.data.files._options import Options, listed
from torchvarma.data.files._time_columns import holds_dates
from torchvarma.data.files._time_words import (
    clock_label,
    is_part,
    is_time_name,
    middle_month,
    part_of_year,
    time_label,
    year_of,
)
from torchvarma.data.files._values import number_columns

Labels = dict[Column, str]


def _labelled(layout: Layout, label: Callable[[str], str | None]) -> Labels:
    found = {column: text for column in layout.columns if (text := label(column.name))}
    return found if len(set(found.values())) == len(found) > 1 else {}


def _holds(column: Column, test: Callable[[str], object]) -> bool:
    cells = column.sample if column.is_text else column.as_codes()[1][:200]
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def _holds_years(column: Column) -> bool:
    return (not column.name or is_time_name(column.name)) and _holds(column, year_of)


def _describes_rows(column: Column) -> bool:
    return column.is_label() or is_time_name(column.name) or holds_dates(column)


def _melted(layout: Layout, labels: Labels, name: str, options: Options) -> Layout:
    """A row for each cell under the labels. The other numbers of a row are totals or the like."""
    import pandas as pd

    start = layout.columns.index(next(iter(labels)))
    totals = [
        column
        for column in layout.columns[start:]
        if not (column in labels or column.is_empty or _describes_rows(column))
    ]
    if totals:
        names = listed([column.name for column in totals])
        options.note(f"left out the columns {names}, which lie among its times but name none.")
    values = pd.Series(number_columns(list(labels), layout, options).T.ravel())
    rows, places = np.divmod(np.arange(len(values)), len(labels))
    long = layout.without([*labels, *totals]).take(rows)
    times = Column.of_codes(name, list(labels.values()), places)
    return long._replace(columns=[*long.columns, times, Column("value", values)])


def _with_series_in_rows(layout: Layout, labels: Labels, options: Options) -> Layout:
    """Each row is a series, named by as few of its labels as tell it from the others."""
    others = [column for column in layout.columns if column not in labels and not column.is_empty]
    count = len(layout.lines)
    texts = sorted(others, key=lambda column: not column.is_label())
    ids = given_ids(layout, options) or identifying(texts, np.zeros(count, np.int64), least=1)
    ids = ids or texts[:1]
    codes, names = series_names(ids, count)
    rows = [names[code] for code in codes]
    if len(names) < count or not ids:  # as under the headings of a report's sections
        is_shared = np.bincount(codes)[codes] > (1 if ids else 0)
        rows = [
            f"{name} (line {line})".strip() if shared else name
            for name, line, shared in zip(rows, layout.lines, is_shared, strict=True)
        ]
    start = layout.columns.index(next(iter(labels)))
    named = layout._replace(
        columns=[x for x in layout.columns[start:] if x in labels or not _describes_rows(x)],
        ids=(Column.of_codes("series", rows, np.arange(count)),),
    )
    return _melted(named.without(ids), labels, "date", options)


def _trimmed(layout: Layout) -> Layout:
    """Without the months before the series starts and after it ends, which only fill the grid."""
    observed = np.flatnonzero(layout.columns[-1].cells.notna())
    return layout.take(np.arange(observed[0], observed[-1] + 1)) if len(observed) else layout


def _numbered_months(layout: Layout) -> Labels:
    labels = _labelled(layout, lambda name: f"M{int(name)}" if name.isdecimal() else None)
    return labels if list(labels.values()) == [f"M{month + 1}" for month in range(12)] else {}


def _unnamed_months(layout: Layout, options: Options) -> Labels:
    """Twelve numbers after each year, perhaps with their mean or total, and no header."""
    years, *others = layout.columns
    is_bare = len(others) in (12, 13) and not any(column.name for column in layout.columns)
    if not is_bare or options.frequency == "year" or not _holds_years(years):
        return {}
    if any(column.is_label(options.na_values) for column in others):
        return {}
    if len(others) == 13:
        *months, last = number_columns(others, layout, options)
        tolerance = 0.05 * np.abs(months).mean(0)
        misses = [np.abs(np.mean(months, 0) - last / count) for count in (1, 12)]
        if max(np.mean(miss <= tolerance) for miss in misses) < 0.7:
            return {}
    options.note(
        "it has no header, and twelve numbers for each year, which were read as the months of one "
        "series. If they are twelve yearly series, pass --frequency year (frequency=)."
    )
    return {column: f"M{month}" for month, column in enumerate(others[:12], 1)}


def _renamed(layout: Layout, column: Column, name: str) -> Layout:
    columns = [Column(name, each.cells) if each is column else each for each in layout.columns]
    return layout._replace(columns=columns)


def _is_axis(column: Column) -> bool:
    """Whether the column gives each row a time of its own."""
    holds_times = holds_dates(column) or (is_time_name(column.name) and not column.is_label())
    return holds_times and len(column.cells) > 1 and column.cells.is_unique


def _by_whole_times(layout: Layout, options: Options) -> Layout | None:
    """A column for each year or date. Beside another axis, 2001 and 2002 are names of series."""
    labels = _labelled(layout, time_label)
    others = layout.without(labels).columns
    if not labels:
        return None
    months = next((each for each in others if each.is_text and _holds(each, part_of_year)), None)
    if months is not None and all(map(year_of, labels.values())):
        return _melted(_renamed(layout, months, "period"), labels, "year", options)
    return None if any(map(_is_axis, others)) else _with_series_in_rows(layout, labels, options)


def _by_hours(layout: Layout, options: Options) -> Layout | None:
    """A row for each day, and a column for each hour or part of one."""
    labels = _labelled(layout, clock_label)
    if len(labels) < 12 or not any(map(holds_dates, layout.without(labels).columns)):
        return None
    return _trimmed(_melted(layout, labels, "time", options))


def _by_parts_of_years(layout: Layout, options: Options) -> Layout | None:
    """A row for each year, and a column for each month, quarter or week."""
    found = (
        _labelled(layout, part_of_year)
        or _labelled(layout, middle_month)
        or _numbered_months(layout)
        or _unnamed_months(layout, options)
    )
    unit = max("MQW", key=[label[0] for label in found.values()].count)
    labels = {column: label for column, label in found.items() if label[0] == unit}
    numbers = sorted(int(label[1:]) for label in labels.values())
    # M1 and M2 beside a column of years are more likely money than months.
    is_whole = numbers == list(range(1, len(labels) + 1)) or numbers == [1, 4, 7, 10]
    if len(labels) < 4 or not is_whole:
        return None
    others = layout.without(labels).columns
    years = next(filter(_holds_years, others), None)
    if years is None or any(is_part(each.name, "month") or holds_dates(each) for each in others):
        return None
    return _trimmed(_melted(_renamed(layout, years, "year"), labels, "period", options))


def _count_up(names: list[str]) -> bool:
    """Whether the names are absent, or one word with consecutive numbers, as in V2, V3, V4."""
    if not any(names):
        return True
    parts = [re.fullmatch(r"(\D*)(\d+)", name) for name in names]
    starts = {part and (part[1], int(part[2]) - place) for place, part in enumerate(parts)}
    return len(starts) == 1 and None not in starts


def _by_steps(layout: Layout, options: Options) -> Layout | None:
    """A named row for each series, and a numbered column for each step, with no dates.

    Numbered columns may as well be series. They are steps if they outnumber the rows, or if the
    rows end at different columns and are whole up to there.
    """
    labels = [column for column in layout.columns[:10] if column.is_label(options.na_values)]
    steps = layout.without(labels).columns
    if not labels or len(steps) < 4 or not _count_up([column.name for column in steps]):
        return None
    if any(map(holds_dates, labels)) or not any(column.cells.is_unique for column in labels):
        return None
    if {column.name for column in steps} & set(options.columns):
        return None
    is_seen = ~np.isnan(number_columns(steps, layout, options))
    lengths = len(steps) - is_seen[::-1].argmax(0)
    is_ragged = len(set(lengths)) > 2 and is_seen.sum() > 0.9 * lengths.sum()
    if not (is_ragged or len(steps) > len(layout.lines)):
        return None
    numbered = {column: str(step) for step, column in enumerate(steps[: lengths.max()])}
    long = _with_series_in_rows(layout.without(steps[lengths.max() :]), numbered, options)
    return long.without(long.columns[:-1])


def melt(layout: Layout, options: Options) -> Layout:
    """The layout as it is, unless its header holds times."""
    if options.date_column is not None:
        return layout
    ways = (_by_whole_times, _by_hours, _by_parts_of_years, _by_steps)
    return next(filter(None, (way(layout, options) for way in ways)), layout)
