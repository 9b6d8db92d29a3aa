"""The one reader behind the command line and the data module."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from torchvarma._checks import check_choice
from torchvarma._warnings import warn
from torchvarma.data._dates import parse_dates
from torchvarma.data._frames import ZONE_KEY
from torchvarma.data._time import TimeAxis
from torchvarma.data.files._cells import read_cells
from torchvarma.data.files._layout import Layout, find_layout, split_dates, without_columns
from torchvarma.data.files._numbers import Column, is_missing, looks_like_number, parse_numbers

if TYPE_CHECKING:
    import pandas as pd

FilePath = str | os.PathLike[str]


def _named(layout: Layout) -> list[str]:
    names = [name or f"y{i + 1}" for i, name in enumerate(layout.names)]
    if not names:
        raise ValueError("it has dates but no series.")
    return names


def _without_remarks(layout: Layout, missing: Collection[str], path: Path) -> Layout:
    """Leave out the columns that hold text and not one digit."""
    remarks = [
        i
        for i, cells in enumerate(layout.columns)
        if not any(map(str.isdigit, "".join(cells)))
        and not all(is_missing(x) or x in missing or looks_like_number(x) for x in cells)
    ]
    if remarks:
        names = [layout.names[i] or i + 1 for i in remarks]
        warn(f"{path}: left out the text columns {names}.", UserWarning)
    return without_columns(layout, remarks, layout.dates)


def _choose(layout: Layout, wanted: Sequence[str] | None, path: Path, guessed: str) -> list[Column]:
    chosen: list[Column] = [
        (name, column)
        for name, column in zip(_named(layout), layout.columns, strict=True)
        if not wanted or name in wanted or f"{path.stem}.{name}" in wanted
    ]
    names = [name for name, _ in chosen]
    if len(set(names)) < len(names):
        raise ValueError(
            f"two columns are named {max(names, key=names.count)!r}. "
            "Rename one, or pass --no-header (header=False)."
        )
    if guessed and not "".join(names).isascii():
        warn(
            f"{path} is not Unicode, and was read as {guessed}. "
            f"If the names {names} look wrong, set --encoding (encoding=).",
            UnicodeWarning,
        )
    return chosen


def _in_order(
    frame: "pd.DataFrame", lines: Sequence[int], duplicates: str | None
) -> "pd.DataFrame":
    repeated = frame.index.duplicated()
    if repeated.any() and duplicates is None:
        row = repeated.argmax()
        date = frame.index[row]
        raise ValueError(
            f"line {lines[row]} repeats the date {str(date).removesuffix(' 00:00:00')} of line "
            f"{lines[(frame.index == date).argmax()]}. "
            "Pass --duplicates first, last or mean (duplicates=)."
        )
    return frame.groupby(level=0).agg(duplicates) if repeated.any() else frame.sort_index()


def _join(frames: list["pd.DataFrame"], paths: list[Path]) -> "pd.DataFrame":
    import pandas as pd

    for frame, path in zip(frames, paths, strict=True):
        if not isinstance(frame.index, pd.DatetimeIndex):
            raise ValueError(
                f"{path}: it has no dates to join on. Name them with --date-column (date_column=)."
            )
        if frame.index.intersection(frames[0].index).empty:
            raise ValueError(
                f"{path}: it shares no date with {paths[0]}, so they cannot be joined."
            )
    names = [name for frame in frames for name in frame.columns]
    joined = pd.concat(frames, axis=1, sort=True)
    joined.columns = [
        name if names.count(name) == 1 else f"{path.stem}.{name}"
        for frame, path in zip(frames, paths, strict=True)
        for name in frame.columns
    ]
    if not joined.columns.is_unique:
        raise ValueError(
            f"Two files give the column {joined.columns[joined.columns.duplicated()][0]!r}; "
            "pass each file once."
        )
    return joined


def _on_time_axis(table: "pd.DataFrame", zone: str | None) -> "pd.DataFrame":
    import pandas as pd

    dates = TimeAxis.as_given(table.index, "the table", zone).spaced(None).filled().labels
    dates = pd.DatetimeIndex(dates, freq="infer", name="date")
    table = table.reindex(dates).set_axis(dates)
    if zone is not None:
        table.attrs[ZONE_KEY] = zone
    return table


def read_series(
    path: FilePath | Sequence[FilePath],
    *,
    columns: Sequence[str] | None = None,
    date_column: str | None = None,
    dayfirst: bool | None = None,
    duplicates: Literal["first", "last", "mean"] | None = None,
    na_values: Collection[str] = (),
    decimal: Literal[".", ","] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    skip_lines: Collection[int] = (),
) -> "pd.DataFrame":
    """Read a text table or an .xlsx workbook as a DataFrame of floats, oldest row first.

    The encoding, delimiter, header, dates and decimal mark are detected. Dates become the index,
    and a date skipped in a regular series becomes a row of NaN, unless it may be a holiday.
    Each option is needed only where
    the file is ambiguous, and then the error names it.

    Args:
        path: A file, or several, which are joined on their dates.
        columns: The series to read, in this order.
        date_column: The name of the dates' column.
        dayfirst: Whether 01/02/2024 is 1 February.
        duplicates: Which values a repeated date keeps.
        na_values: More texts that mean missing.
        decimal: The decimal mark.
        delimiter: One character, `"tab"` or `"space"`.
        encoding: Such as `"cp1251"`. Text that is not Unicode is otherwise read as cp1252.
        header: Whether there is a row of names.
        sheet: The workbook's sheet.
        skip_lines: Numbers of lines to leave out, from 1.

    Raises:
        ValueError: With the file, the line, the cause and the option that settles it.
    """
    import pandas as pd

    check_choice("duplicates", duplicates, (None, "first", "last", "mean"))
    check_choice("decimal", decimal, (None, ".", ","))
    paths = [Path(each) for each in ([path] if isinstance(path, str | os.PathLike) else path)]
    wanted = [columns] if isinstance(columns, str) else columns and list(columns)
    missing = {na_values} if isinstance(na_values, str) else set(map(str, na_values))
    frames: list[Any] = []
    offered: list[str] = []
    zone: str | None = None
    for each in paths:
        try:
            cells = read_cells(each, encoding, delimiter, sheet, set(skip_lines))
            layout = split_dates(find_layout(cells, header), date_column)
            layout = layout if wanted else _without_remarks(layout, missing, each)
            offered += _named(layout)
            chosen = _choose(layout, wanted, each, cells.guessed_encoding)
            names = [name for name, _ in chosen]
            values = parse_numbers(chosen, layout.lines, cells.delimiter, decimal, missing)
            frame = pd.DataFrame(values.reshape(len(layout.lines), len(names)), columns=names)
            if layout.dates is not None:
                frame.index, own_zone = parse_dates(layout.dates, layout.lines, dayfirst)
                zone = zone or own_zone
                frame = _in_order(frame, layout.lines, duplicates)
        except ValueError as error:
            raise ValueError(f"{each}: {error}") from None
        frames.append(frame)
    if not frames:
        raise ValueError("path is an empty list; pass at least one file.")
    table = frames[0] if len(frames) == 1 else _join(frames, paths)
    for name in wanted or ():
        if name not in table.columns:
            raise ValueError(f"There is no column {name!r}; the columns are {', '.join(offered)}.")
    if isinstance(table.index, pd.DatetimeIndex):
        table = _on_time_axis(table, zone)
    return table[wanted] if wanted else table
