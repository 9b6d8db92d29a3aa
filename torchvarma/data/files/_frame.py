"""Arranges a file's numbers with a row for each time and a column for each series."""

import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchvarma._checks import check_memory
from torchvarma.data._time import show
from torchvarma.data.files._ids import (
    count_repeats,
    find_ids,
    given_ids,
    is_constant_within,
    series_names,
)
from torchvarma.data.files._layout import Column, Layout
from torchvarma.data.files._options import Options, listed
from torchvarma.data.files._places import places_of_times
from torchvarma.data.files._suspects import (
    note_lone_date,
    note_near_twins,
    note_suspects,
    on_even_steps,
)
from torchvarma.data.files._timing import Timing
from torchvarma.data.files._values import number_columns

if TYPE_CHECKING:
    import pandas as pd

_VALUE_NAME = re.compile(r"(?i)y|target|(obs_?)?value")


class FileTable(NamedTuple):
    frame: "pd.DataFrame"
    """Of the wanted series, sorted by time."""
    offered: dict[str, list[str]]
    """The names that `columns` may give, with the series that each stands for."""
    zone: str | None


class _Grid(NamedTuple):
    """Where each row of the file belongs."""

    ids: list[Column]
    labels: list[str]
    """Of the distinct series."""
    series: np.ndarray
    """Each row's place among the labels."""
    times: np.ndarray
    """Distinct and rising."""
    rows: np.ndarray
    """Each row's place among the times."""

    @property
    def cells(self) -> np.ndarray:
        return self.series.astype(np.int64) * len(self.times) + self.rows


def _without_labels(layout: Layout, series: np.ndarray, is_long: bool, options: Options) -> Layout:
    """Leave out what describes a series, such as its unit, and with a warning any remarks."""
    labels = [column for column in layout.columns if column.is_label(options.na_values)]
    described = [column for column in labels if is_constant_within(column, series)]
    if is_long or (described and any(_VALUE_NAME.fullmatch(x.name) for x in layout.columns)):
        numbers = layout.without(labels).columns
        fixed = [each for each in numbers if each.is_empty or is_constant_within(each, series)]
        described += fixed if len(fixed) < len(numbers) else []
        is_long = True
    # Text with digits may be numbers in a form that is not known here, and is refused later.
    remarks = [
        column
        for column in labels
        if column not in described
        and (is_long or not any(map(str.isdigit, "".join(column.cells.unique()))))
    ]
    if remarks and not options.columns:
        hint = "" if is_long else " If one names the series, pass it to --id-columns (id_columns=)."
        names = [column.name or layout.columns.index(column) + 1 for column in remarks]
        options.note(f"left out the text columns {names}.{hint}")
    return layout.without([x for x in described + remarks if x.name not in options.columns])


def _offered(columns: list[Column], ids: list[str] | None) -> dict[Column, list[str]]:
    """The names of the series that each column gives."""
    if ids is None:
        return {column: [column.name] for column in columns}
    if len(columns) == 1:
        return {columns[0]: [label or columns[0].name for label in ids]}
    return {column: [f"{column.name} {label}".strip() for label in ids] for column in columns}


def _wanted(offered: dict[Column, list[str]], wanted: set[str]) -> dict[Column, np.ndarray]:
    """The places of each column's wanted series, for the columns that have any."""
    kept = {
        column: np.flatnonzero([not wanted or column.name in wanted or x in wanted for x in names])
        for column, names in offered.items()
    }
    return {column: some for column, some in kept.items() if len(some)}


def _refuse_repeat(grid: _Grid, timing: Timing, layout: Layout) -> ValueError:
    """The advice depends on the cause, since a mean over different series would be wrong."""
    import pandas as pd

    cells = pd.Index(grid.cells)
    repeated = cells.duplicated()
    row = int(repeated.argmax())
    earlier = int((cells == cells[row]).argmax())
    what = f"the date {show(timing.dates[row])}" if timing.dates is not None else "the time"
    fact = f"line {layout.lines[row]} repeats {what} of line {layout.lines[earlier]}"
    pair = np.array([earlier, row])
    differing = [x for x in layout.columns if x.take(pair).cells.nunique(dropna=False) > 1]
    labels = [column.name for column in differing if column.is_label()]
    keep = "pass --duplicates first, last, mean or sum (duplicates=)."
    if labels:
        names = " ".join(map(repr, [*(column.name for column in grid.ids), labels[0]]))
        return ValueError(
            f"{fact}, with another {labels[0]!r}. If that names a series, pass --id-columns "
            f"{names} (id_columns=); if both rows measure the same thing, {keep}"
        )
    if repeated.mean() > 0.4 and repeated.sum() > 2 and differing:
        return ValueError(
            f"{fact}, and so do {repeated.sum() - 1} more, so it seems to hold several series. "
            "Name the columns that tell them apart with --id-columns (id_columns=). "
            f"Only if all rows measure the same thing, {keep}"
        )
    return ValueError(f"{fact}. To keep one value, {keep}")


def _pivoted(values: np.ndarray, grid: _Grid, kept: list[np.ndarray]) -> np.ndarray:
    """(series, times) from (columns, rows), with each column's `kept` series."""
    shape = (sum(map(len, kept)), len(grid.times))
    check_memory(f"a table of {shape[0]:,} series and {shape[1]:,} times", 3 * shape[0] * shape[1])
    table = np.full(shape, np.nan)
    start = 0
    for column, some in zip(values, kept, strict=True):
        if len(some) == len(grid.labels):
            table[start:][grid.series, grid.rows] = column
        else:
            wanted = np.isin(grid.series, some)
            places = np.searchsorted(some, grid.series[wanted])
            table[start:][places, grid.rows[wanted]] = column[wanted]
        start += len(some)
    return table


def _check_names(names: list[str], layout: Layout, options: Options) -> None:
    if len(set(names)) < len(names):
        raise ValueError(
            f"two columns are named {max(names, key=names.count)!r}. "
            "Rename one, or pass --no-header (header=False)."
        )
    if layout.guessed_encoding and not "".join(names).isascii():
        odd = [name for name in names if not name.isascii()]
        options.note(
            f"it is not Unicode, and was read as {layout.guessed_encoding}. "
            f"If the names {listed(odd)} look wrong, set --encoding (encoding=).",
            UnicodeWarning,
        )


def _grid(layout: Layout, timing: Timing, options: Options) -> _Grid:
    import pandas as pd

    count = len(layout.lines)
    times = timing.keys
    ids = given_ids(layout, options)
    if times is not None:
        rows, times = places_of_times(times)
        ids = ids or find_ids(layout, rows, times, options)
    series, labels = series_names(ids, count)
    if times is None:
        rows = pd.Series(series).groupby(series).cumcount().to_numpy() if ids else np.arange(count)
        times = np.arange(rows.max() + 1)
    return _Grid(ids, labels, series, times, rows)


def _merged(values: np.ndarray, grid: _Grid, how: str) -> tuple[np.ndarray, _Grid]:
    """With one value for each time of each series."""
    import pandas as pd

    groups = pd.DataFrame(values.T).groupby(grid.cells)
    merged = groups.sum(min_count=1) if how == "sum" else groups.agg(how)  # no values, no total
    series, rows = np.divmod(merged.index.to_numpy(), len(grid.times))
    return merged.to_numpy().T, grid._replace(series=series, rows=rows)


def build_frame(layout: Layout, timing: Timing, options: Options) -> FileTable:
    import pandas as pd

    grid = _grid(layout, timing, options)
    layout = layout.without(grid.ids)
    has_repeats = len(grid.times) < len(grid.rows) and count_repeats(grid.rows, grid.ids) > 0
    if has_repeats and options.duplicates is None:
        raise _refuse_repeat(grid, timing, layout)
    layout = _without_labels(layout, grid.series, bool(grid.ids), options).with_all_named()
    if not layout.columns:
        raise ValueError("it has dates but no series.")

    offered = _offered(layout.columns, grid.labels if len(grid.labels) > 1 or layout.ids else None)
    kept = _wanted(offered, set(options.columns))
    names = [offered[column][place] for column, some in kept.items() for place in some]
    _check_names(names, layout, options)
    values = number_columns(list(kept), layout, options)
    note_suspects(list(kept), values, grid.series, options)
    note_near_twins(grid.labels, options)
    if has_repeats and options.duplicates:
        values, grid = _merged(values, grid, options.duplicates)
    if grid.ids or (grid.rows[1:] < grid.rows[:-1]).any():
        values = _pivoted(values, grid, list(kept.values()))

    frame = pd.DataFrame(values.T, columns=names, copy=False)
    if timing.dates is not None:
        note_lone_date(grid.times, grid.rows, layout, options)
        frame.index = pd.DatetimeIndex(grid.times.view("M8[us]"), copy=False)
    else:
        frame = on_even_steps(frame, grid.times, timing, layout, options)
    groups = {column.name: some for column, some in offered.items()}
    each_alone = {name: [name] for some in offered.values() for name in some}
    return FileTable(frame, groups | each_alone, timing.zone)
