"""Many single series, each with its own length and dates: from a list, a batch or a long table."""

import re
from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._warnings import warn
from torchvarma.data._frames import ZONE_KEY, holds_times, is_frame, to_pandas
from torchvarma.data._labels import TIME_NAME, read_labels
from torchvarma.data._table import Data, Table, as_table, spread_rows
from torchvarma.data._time import TimeAxis

if TYPE_CHECKING:
    import pandas as pd

_ID_NAME = re.compile(r"(?i)(.*[_ .])?id")
_VALUE_NAME = re.compile(r"(?i)y|target|(obs_)?value")


class Member(NamedTuple):
    values: Tensor
    """(T,), with NaN where missing."""
    axis: TimeAxis | None = None
    fault: str = ""
    """Why it could not be read."""
    doubt: str = ""
    """What looks wrong in its dates."""


class Panel(NamedTuple):
    members: list[Member]
    ids: "pd.Index"
    name: str = "y"
    """Of the values."""
    table: Table | None = None
    """Where the members are the columns of one table, or of a batch of tables: that."""
    time_name: Hashable | None = None


class Columns(NamedTuple):
    """Of a long table. None is found from the columns' names and types."""

    ids: Any = None
    time: Hashable | None = None
    value: Hashable | None = None


def _unreadable(error: ValueError) -> Member:
    return Member(torch.full((1,), torch.nan, dtype=torch.float64, device="cpu"), None, str(error))


def _member(data: Data, name: str) -> Member:
    try:
        table = as_table(data, name=name)
    except ValueError as error:
        return _unreadable(error)
    if table.values.shape[1:] != (1,):
        raise ValueError(
            f"Each member of y must be one series, but {name} has shape "
            f"{tuple(table.values.shape)}. List its columns one by one, or use select_order."
        )
    return Member(table.values[:, 0], table.axis)


def _columns_of(table: Table) -> Panel:
    import pandas as pd

    *batch, rows, dim = table.values.shape
    series = table.values.mT.reshape(-1, rows)
    counts = [rows] * len(series)
    if table.lengths is not None:
        counts = table.lengths.flatten().repeat_interleave(dim).tolist()
    members = [Member(x[:count], table.axis) for x, count in zip(series, counts, strict=True)]
    ids = pd.Index(table.names) if table.names and not batch else pd.RangeIndex(len(members))
    return Panel(members, ids, table=table)


def _require_column(frame: "pd.DataFrame", option: str, name: Hashable) -> None:
    if name not in frame.columns:
        listed = ", ".join(map(str, frame.columns))
        raise ValueError(f"There is no column {name!r} for {option}; the columns are {listed}.")


def _time_column(frame: "pd.DataFrame") -> Hashable | None:
    named = [key for key in frame if key == "ds" or TIME_NAME.fullmatch(str(key))]
    dated = [key for key in frame if holds_times(frame[key])]
    return next(iter([key for key in dated if key in named] or dated or named), None)


def _long_columns(frame: "pd.DataFrame", given: Columns) -> Columns | None:
    """None if the table has no ids, so that its columns are the series."""
    ids = [given.ids] if isinstance(given.ids, str) else list(given.ids or ())
    options = [("id_column", key) for key in ids]
    for option, key in [*options, ("time_column", given.time), ("value_column", given.value)]:
        if key is not None:
            _require_column(frame, option, key)
    time = _time_column(frame.drop(columns=ids)) if given.time is None else given.time
    others = [key for key in frame if key not in (time, given.value, *ids)]
    numeric = [key for key in others if frame[key].dtype.kind in "fiub"]
    ids = ids or [key for key in others if key not in numeric or _ID_NAME.fullmatch(str(key))]
    if not ids:
        return None
    values = [key for key in numeric if key not in ids] if given.value is None else [given.value]
    if len(values) != 1:
        values = [key for key in values if _VALUE_NAME.fullmatch(str(key))]
    if len(values) != 1:
        listed = ", ".join(map(str, frame.columns))
        raise ValueError(
            f"y seems to be a long table, with ids in {ids[0]!r}, but no one column holds its "
            f"values. Pass value_column, as one of {listed}."
        )
    return Columns(ids, time, values[0])


def _warn_of_unused(frame: "pd.DataFrame", used: Columns) -> None:
    unused = [key for key in frame if key not in (used.time, used.value, *used.ids)]
    if unused:
        warn(
            f"y's values are in {used.value!r}, and no use is made of "
            f"{', '.join(map(repr, unused))}. For a regression on such a column use fit; or drop "
            "the column.",
            UserWarning,
        )


def _times(column: "pd.Series") -> "pd.Index":
    """Each distinct label is read once. Whole numbers count steps."""
    codes, distinct = column.factorize(sort=True, use_na_sentinel=False)
    return read_labels(distinct.rename("time"), "y").labels[codes]


def _long_members(
    values: np.ndarray, times: "pd.Index | None", ends: np.ndarray, ids: "pd.Index", zone: Any
) -> Iterator[Member]:
    """The rows are in order of id and time. Series with the same dates share an axis."""
    axes: dict[bytes, TimeAxis] = {}
    doubts: dict[bytes, str] = {}
    codes = None if times is None else times.factorize()[0]
    for label, start, stop in zip(ids, [0, *ends], ends, strict=False):
        series = torch.tensor(values[start:stop], device="cpu")
        if times is None or codes is None:
            yield Member(series)
            continue
        key = codes[start:stop].tobytes()
        try:
            if key not in axes:
                axes[key] = TimeAxis.build(
                    times[start:stop],
                    f"series {label!r}",
                    zone=zone,
                    report=partial(doubts.__setitem__, key),
                )
        except ValueError as error:
            yield _unreadable(error)
            continue
        series = spread_rows(series[:, None], axes[key].skipped)[:, 0]
        yield Member(series, axes[key], doubt=doubts.get(key, ""))


def _long_table(frame: "pd.DataFrame", columns: Columns) -> Panel:
    import pandas as pd

    keys = frame[columns.ids]
    labels = pd.MultiIndex.from_frame(keys) if keys.shape[1] > 1 else pd.Index(keys.iloc[:, 0])
    codes, ids = labels.factorize(use_na_sentinel=False)
    times = None if columns.time is None else _times(frame[columns.time])
    order = (
        np.argsort(codes, stable=True)
        if times is None
        else np.lexsort([times.factorize(sort=True)[0], codes])
    )
    values = frame[columns.value].to_numpy(np.float64, na_value=np.nan)[order]
    times = None if times is None else times[order].rename("time")
    ids = ids.set_names(columns.ids)
    members = _long_members(
        values, times, np.bincount(codes).cumsum(), ids, frame.attrs.get(ZONE_KEY)
    )
    return Panel(list(members), ids, str(columns.value), time_name=columns.time)


def _with_index_as_columns(frame: "pd.DataFrame", given: Columns) -> "pd.DataFrame":
    """Where the index holds ids, or dates beside a column of ids."""
    import pandas as pd

    index = frame.index
    is_dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    if index.nlevels > 1 or is_dated or index.name is not None:
        names = [name if name is not None else f"level {i}" for i, name in enumerate(index.names)]
        if index.nlevels > 1 and given.ids is None and index.names[0] is None:
            names[0] = "id"
        return frame.rename_axis(names).reset_index()
    return frame


def read_panel(data: Data, lengths: Any = None, columns: Columns | None = None) -> Panel:
    """A member that cannot be read gets a fault, and spoils no other."""
    import pandas as pd

    columns = columns or Columns()
    if is_frame(data):
        frame = to_pandas(data)
        frame = (
            frame.to_frame("y" if frame.name is None else frame.name) if frame.ndim == 1 else frame
        )
        frame = _with_index_as_columns(frame, columns)
        if (found := _long_columns(frame, columns)) is not None:
            if len(frame) == 0:
                raise ValueError("y has no rows.")
            _warn_of_unused(frame, found)
            return _long_table(frame, found)
    if columns != Columns():
        raise ValueError(
            "id_column, time_column and value_column describe a long table, and y has no ids. Pass "
            "id_column too, or none of them."
        )
    is_list = (
        isinstance(data, list | tuple)
        and len(data) > 0
        and (
            is_frame(data[0])
            or isinstance(data[0], list | tuple)
            or getattr(data[0], "ndim", 0) > 0
        )
    )
    if not (is_list or isinstance(data, Mapping)):
        return _columns_of(as_table(data, lengths))
    if lengths is not None:
        raise ValueError("y is a list, whose members have their own lengths; omit lengths.")
    named = data if isinstance(data, Mapping) else dict(enumerate(data))
    if not named:
        raise ValueError("y holds no series.")
    return Panel([_member(x, f"y[{key!r}]") for key, x in named.items()], pd.Index(list(named)))
