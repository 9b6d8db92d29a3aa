"""Finds the table among a sheet's rows: its header, its data and its dates."""

import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from torchvarma.data._dates import from_numbers, looks_like_date
from torchvarma.data.files._cells import Row, Sheet, is_value
from torchvarma.data.files._numbers import is_missing

_DATE_NAMES = re.compile(
    r"(?i)(.*[_ ]|sas)?(date|datum|fecha)|time|period|year|jahr|month|quarter|yyyy\w*"
)
_COUNTER_NAMES = re.compile(r"(?i)|t|time|index|step|obs|row|period|unnamed: 0")
_FIRST_DATE = re.compile(r"<\s*(\d{4})\s*(?:([QM])\s*(\d+))?\s*>")
"""How JMulTi's files give the date of their first row."""


class Layout(NamedTuple):
    names: list[str]
    """Empty where a column has none."""
    columns: list[list[str]]
    lines: list[int]
    dates: list[str] | None = None


def _holds_data(row: Row, width: int) -> bool:
    filled = [cell for cell in row.cells if cell]
    values = sum(map(is_value, filled))
    if set(filled) == {"-"}:  # a row of units, with none to give
        return False
    if len(filled) == 1 and width > 1:  # a title, unless it is a date with nothing observed
        return values == 1 and len(row.cells) >= width
    return (
        2 * values >= len(filled)
        or looks_like_date(filled[0])
        or all(is_value(x) or is_missing(x) for x in filled)
    )


def _holds_dated_data(row: Row, width: int) -> bool:
    """Not so a row such as "Updated:, 2024-01-01", or FRED-MD's "Transform:, 5, 5"."""
    first, *rest = (cell for cell in row.cells if cell)
    if not rest:
        return looks_like_date(first) and len(row.cells) >= width
    if looks_like_date(first):
        return True
    if first.endswith(":") or len(row.cells) < width:
        return False
    return sum(map(is_value, rest)) >= max(1, (width - 1) / 2)


def _is_units(row: Row, above: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    bracketed = all(cell[0] in "([" for cell in filled)
    return (
        bracketed
        or len(set(filled)) < len(filled)
        or bool(above.cells[0] and not row.cells[0])
        or filled[0].lower().startswith("unit")
    )


def _header(above: list[Row], used: list[int]) -> Row | None:
    """The last row above the data that names nearly every column, passing over a row of units."""

    def names_columns(row: Row) -> bool:
        filled = sum(map(bool, row.cells))
        if row.comment:
            return filled == len(used) > 1 and row is above[-1] and ":" not in row.cells[0]
        return filled >= max(len(used) - 1, 1) and not _FIRST_DATE.fullmatch(" ".join(row.cells))

    found = [row for row in above if names_columns(row) and not row.comment] or list(
        filter(names_columns, above)
    )
    if (
        len(found) > 1
        and sum(map(bool, found[-2].cells)) >= len(used)
        and _is_units(found[-1], found[-2])
    ):
        return found[-2]
    return found[-1] if found else None


def _data_rows(sheet: Sheet, header: bool | None) -> tuple[list[Row], list[Row], int]:
    """The rows above the data, the data, and its width."""
    rows = [row for row in sheet.rows if not row.comment]
    widths = Counter(len(row.cells) for row in rows if any(map(is_value, row.cells)))
    if not widths:
        raise ValueError("it holds no numbers.")
    width = widths.most_common(1)[0][0]
    dated = 2 * sum(any(map(looks_like_date, row.cells[:3])) for row in rows[-50:]) > len(
        rows[-50:]
    )
    starts = _holds_dated_data if dated else _holds_data

    first = next((i for i, row in enumerate(rows) if starts(row, width)), len(rows))
    if first == 0 and (
        header or (header is None and width > 1 and rows[0].cells in _numbered(width))
    ):
        first = 1
    last = len(rows)
    while (
        last > first
        and not any(map(is_value, rows[last - 1].cells))
        and _is_note(rows[last - 1], width)
    ):
        last -= 1
    if first >= last:
        raise ValueError("it holds no rows of numbers. Check --delimiter (delimiter=).")
    return [row for row in sheet.rows if row.line < rows[first].line], rows[first:last], width


def _numbered(width: int) -> list[list[str]]:
    """The headers that pandas writes for unnamed columns."""
    return [list(map(str, range(width))), ["", *map(str, range(width - 1))]]


def _is_note(row: Row, width: int) -> bool:
    return width > 1 and not all(map(is_missing, row.cells))


def find_layout(sheet: Sheet, header: bool | None) -> Layout:
    above, data, width = _data_rows(sheet, header)
    used = [i for i in range(width) if any(i < len(row.cells) and row.cells[i] for row in data)]
    named = [
        row for row in above if not (row.cells[0].endswith(":") and any(map(is_value, row.cells)))
    ]
    top = None if header is False else _header(named, used)
    names = [" ".join(cell.split()) for cell in top.cells] if top else []
    if len(names) == width - 1 and used[-1] == width - 1:  # R leaves the row names' column unnamed
        names.insert(0, "")
    if sheet.delimiter == " " and len(names) > width:
        if width > 1:
            raise ValueError(
                f"line {top and top.line} has {len(names)} names for {width} columns. "
                "Quote names that hold spaces, or pass --no-header (header=False)."
            )
        names = [" ".join(names)]
    width = max(width, len(names))
    data = [row for row in data if top is None or row.cells != top.cells]
    for row in data:
        if any(row.cells[width:]) or (sheet.delimiter == " " and len(row.cells) < width):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} fields where the others have "
                f"{width}. Mend it, "
                "or pass --skip-lines (skip_lines=) or --delimiter (delimiter=)."
            )
    names += [""] * (width - len(names))
    columns = [[row.cells[i] if i < len(row.cells) else "" for row in data] for i in range(width)]
    keep = [i for i in range(width) if names[i] or any(columns[i])]
    start = next(
        (found for row in above if (found := _FIRST_DATE.fullmatch(" ".join(row.cells)))), None
    )
    dates = None if start is None else _counted_dates(start, len(data))
    return Layout(
        [names[i] for i in keep], [columns[i] for i in keep], [row.line for row in data], dates
    )


def _counted_dates(start: re.Match[str], count: int) -> list[str]:
    step = {"Q": 3, "M": 1, None: 12}[start[2]]
    months = 12 * int(start[1]) + step * (int(start[3] or 1) - 1 + np.arange(count))
    return [f"{month // 12}-{month % 12 + 1}" for month in months]


def _numbers(cells: list[str]) -> np.ndarray | None:
    try:
        values = np.array([cell.lstrip("Qq") for cell in cells], float)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _from_parts(layout: Layout) -> tuple[list[str], int] | None:
    """Dates from leading columns of year and quarter, or of year, month and perhaps day."""
    parts, names = (
        [_numbers(column) for column in layout.columns[:3]],
        [x.lower() for x in layout.names],
    )

    def within(i: int, low: int, high: int, *words: str) -> bool:
        x = parts[i] if i < min(len(parts), len(names) - 1) else None
        return (
            x is not None
            and names[i] in ("", *words)
            and bool(np.isin(x, np.arange(low, high + 1)).all())
        )

    if not (
        within(0, 1000, 2299, "year", "yr") and within(1, 1, 12, "month", "mon", "quarter", "qtr")
    ):
        return None
    year, month, *rest = (np.zeros(0, int) if x is None else x.astype(int) for x in parts)
    if within(2, 1, 31, "day") and (
        names[2]
        or len(set(rest[0])) == 1
        or len(set(zip(year, month, strict=True))) < len(year)
        or rest[0].min() > 27
    ):
        return [f"{y}-{m:02}-{d:02}" for y, m, d in zip(year, month, rest[0], strict=True)], 3
    quarterly = names[1].startswith("q") or (not names[1] and month.max() == 4)
    return [f"{y}{'Q' if quarterly else '-'}{m}" for y, m in zip(year, month, strict=True)], 2


def without_columns(layout: Layout, dropped: Collection[int], dates: list[str] | None) -> Layout:
    keep = [i for i in range(len(layout.names)) if i not in dropped]
    return Layout(
        [layout.names[i] for i in keep], [layout.columns[i] for i in keep], layout.lines, dates
    )


def split_dates(layout: Layout, date_column: str | None) -> Layout:
    """Take the dates out of the columns, and drop a column that only counts the rows."""
    if date_column is not None and date_column not in layout.names:
        raise ValueError(
            f"it has no column {date_column!r} for --date-column; it has {', '.join(layout.names)}."
        )
    first, several = _numbers(layout.columns[0]), len(layout.names) > 1
    counts = first is not None and first[0] in (0, 1) and (np.diff(first) == 1).all()
    if (
        several
        and counts
        and any(layout.names)
        and _COUNTER_NAMES.fullmatch(layout.names[0])
        and date_column != layout.names[0]
    ):
        layout = without_columns(layout, range(1), layout.dates)
    if layout.dates is not None:
        return layout
    if date_column is None and (found := _from_parts(layout)):
        return without_columns(layout, range(found[1]), found[0])
    for i, (name, cells) in enumerate(zip(layout.names, layout.columns, strict=True)):
        if date_column not in (None, name):
            continue
        dates = cells if 2 * sum(map(looks_like_date, cells[:200])) > len(cells[:200]) else None
        values = _numbers(cells) if dates is None and (date_column or i == 0) else None
        if values is not None and (
            date_column
            or _DATE_NAMES.fullmatch(name)
            or (not name and several and _is_calendar(values))
        ):
            dates = from_numbers(values)
        if dates is not None or date_column:
            after = layout.columns[i + 1] if i + 1 < len(layout.names) else [""]
            if dates is not None and all(
                re.fullmatch(r"\d\d?:\d\d(:\d\d)?", cell) for cell in after
            ):
                return without_columns(
                    layout, range(i, i + 2), [f"{a} {b}" for a, b in zip(dates, after, strict=True)]
                )
            return without_columns(layout, range(i, i + 1), dates or cells)
    return layout


def _is_calendar(values: np.ndarray) -> bool:
    """Whether an unnamed column is plainly years in a row, or yyyymmdd."""
    if 1500 <= values.min() < 2200:
        return len(values) > 2 and bool((np.abs(np.diff(values)) == 1).all())
    month, day = values // 100 % 100, values % 100
    return bool(
        (
            (values > 18e6)
            & (values < 22e6)
            & (month >= 1)
            & (month <= 12)
            & (day >= 1)
            & (day <= 31)
        ).all()
    )
