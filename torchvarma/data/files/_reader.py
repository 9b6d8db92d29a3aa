"""The one reader behind the command line and the data module."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from torchvarma._checks import FilePath, check_choice, check_count
from torchvarma._warnings import warn
from torchvarma.data._frames import ZONE_KEY
from torchvarma.data._time import TimeAxis
from torchvarma.data.files._bulk import LARGE, bulk_layout, scan
from torchvarma.data.files._cells import text_sheet, workbook_sheet
from torchvarma.data.files._declared import declared_layout, is_declared
from torchvarma.data.files._extent import sheet_layout
from torchvarma.data.files._frame import FileTable, build_frame
from torchvarma.data.files._layout import Layout
from torchvarma.data.files._melting import melt
from torchvarma.data.files._options import Frequency, Options, listed
from torchvarma.data.files._source import check_size, open_source
from torchvarma.data.files._timing import split_time
from torchvarma.data.files._typed import typed_layout

if TYPE_CHECKING:
    import pandas as pd

_MEMORY_PER_BYTE_BY_CELL = 30
"""Where each cell becomes a Python string."""
_DECLARATIONS = 1 << 15
"""The bytes within which a file that declares its fields reaches its data."""


def _layout(path: Path, options: Options) -> Layout:
    source = open_source(path, options.sheet)
    if source.format == "workbook":
        return sheet_layout(workbook_sheet(source.read(), options), options)
    if source.format != "text":
        return typed_layout(source, options)
    found = scan(source)
    if is_declared(source.read(_DECLARATIONS)):
        check_size(found.size, _MEMORY_PER_BYTE_BY_CELL)
        return declared_layout(source.read(), options)
    if found.size >= LARGE and (layout := bulk_layout(source, found, options)):
        return layout
    check_size(found.size, _MEMORY_PER_BYTE_BY_CELL)
    return sheet_layout(text_sheet(source.read(), options), options)


def _read_file(path: Path, options: Options) -> FileTable:
    try:
        table = build_frame(*split_time(melt(_layout(path, options), options), options), options)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for note in options.notes:
        warn(f"{path}: {note.message}", note.category)
    return table


def _as_names(names: str | Collection[str] | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(map(str, () if names is None else names))


def _selected(
    table: "pd.DataFrame", wanted: Sequence[str], files: list[FileTable]
) -> "pd.DataFrame":
    """The name of a long table's column of values stands for all of its series."""
    offered = {name: some for each in files for name, some in each.offered.items()}
    names = []
    for name in wanted:
        some = [name] if name in table.columns else offered.get(name, [name])
        if not set(some) <= set(table.columns):
            series = list(dict.fromkeys(x for some in offered.values() for x in some))
            raise ValueError(f"There is no column {name!r}; the columns are {listed(series)}.")
        names += some
    return table[names]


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

    dates = table.index
    steps = np.diff(dates.asi8)
    if len(steps) and steps.min() < steps.max():
        dates = TimeAxis.as_given(dates, "the table", zone).spaced(None).filled().labels
        table = table.reindex(dates) if len(dates) > len(table) else table
    # pandas sorts all the steps to name a frequency; where they are equal, a few show it.
    is_even = len(steps) > 1000 and steps.min() == steps.max()
    if is_even and (frequency := pd.DatetimeIndex(dates[:1000], freq="infer").freq):
        table.index = pd.date_range(dates[0], dates[-1], freq=frequency, unit="us", name="date")
    else:
        table.index = pd.DatetimeIndex(dates, freq="infer", name="date")
    if zone is not None:
        table.attrs[ZONE_KEY] = zone
    return table


def read_series(
    path: FilePath | Sequence[FilePath],
    *,
    columns: Sequence[str] | None = None,
    date_column: str | None = None,
    id_columns: Sequence[str] | None = None,
    frequency: Frequency | None = None,
    block: int | None = None,
    dayfirst: bool | None = None,
    duplicates: Literal["first", "last", "mean", "sum"] | None = None,
    na_values: Collection[str] = (),
    decimal: Literal[".", ","] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    skip_lines: Collection[int] = (),
) -> "pd.DataFrame":
    """Read a file as a DataFrame of floats: a column for each series, and the oldest row first.

    The file may be text, an .xlsx workbook, or a Parquet, Feather, Stata or .tsf file, and may be
    compressed. Its times may lie in one column, in several, or in the header. Its series may be
    columns, or rows, or be told apart by id columns. Dates become the index, and a date skipped in
    a regular series becomes a row of NaN, unless it may be a holiday.

    An option is needed only where the file is ambiguous, and then a message names it.

    Args:
        path: A file, or several, which are joined on their dates.
        columns: The series to read, in this order. In a table with ids, the name of a column of
            values stands for all of its series.
        date_column: The name of the column of times. The header is then not searched for times.
        id_columns: The columns that say which series a row belongs to.
        frequency: Which rows to read, where years, quarters and months stand in one column.
        block: Which table to read, from 1, where several lie under one another.
        dayfirst: Whether 01/02/2024 is 1 February.
        duplicates: Which values a repeated date keeps, or `"sum"` for their total.
        na_values: More texts that mean missing.
        decimal: The decimal mark.
        delimiter: One character, `"tab"` or `"space"`.
        encoding: Such as `"cp1251"`. Text that is not Unicode is otherwise read as cp1252.
        header: Whether there is a row of names.
        sheet: The workbook's sheet, or the archive's member.
        skip_lines: Numbers of lines to leave out, from 1.

    Raises:
        ValueError: With the file, the line, the cause and the option that settles it.
    """
    import pandas as pd

    check_choice("duplicates", duplicates, (None, "first", "last", "mean", "sum"))
    check_choice("decimal", decimal, (None, ".", ","))
    check_choice("frequency", frequency, (None, *get_args(Frequency)))
    paths = [Path(each) for each in ([path] if isinstance(path, str | os.PathLike) else path)]
    if not paths:
        raise ValueError("path is an empty list; pass at least one file.")
    wanted = _as_names(columns)
    files = []
    for each in paths:
        options = Options(
            columns=(*wanted, *(name.removeprefix(f"{each.stem}.") for name in wanted)),
            date_column=date_column,
            id_columns=_as_names(id_columns),
            frequency=frequency,
            block=None if block is None else check_count("block", block, 1),
            dayfirst=dayfirst,
            duplicates=duplicates,
            na_values=frozenset(_as_names(na_values)),
            decimal=decimal,
            delimiter=delimiter,
            encoding=encoding,
            header=header,
            sheet=sheet,
            skip_lines=frozenset(skip_lines),
        )
        files.append(_read_file(each, options))
    table = files[0].frame if len(files) == 1 else _join([each.frame for each in files], paths)
    if wanted:
        table = _selected(table, wanted, files)
    if isinstance(table.index, pd.DatetimeIndex):
        return _on_time_axis(table, next((each.zone for each in files if each.zone), None))
    return table
