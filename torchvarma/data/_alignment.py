"""Joins tables on their time axes: inputs to the series, and new rows to old ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch, check_shape
from torchvarma._runtime import moved_to, widen
from torchvarma._warnings import warn
from torchvarma.data._calendar import Calendar
from torchvarma.data._table import Data, Table, read_table, spread_rows, stack_tables
from torchvarma.data._time import TimeAxis, show

Array = np.ndarray


def _as_time_of(axis: TimeAxis, other: TimeAxis) -> TimeAxis | None:
    """`other`, if both axes tell the same kind of time."""
    if not axis.is_time:
        return None
    if axis.labels.dtype.kind in "iu" and other.numbers_rows_onward:
        return replace(other, is_time=True)
    if axis.is_dated:
        return other if other.is_dated else None
    return other if other.is_time and other.labels.dtype.kind == axis.labels.dtype.kind else None


def _locate(wanted: TimeAxis, source: TimeAxis) -> Array:
    """The row of `source` for each row of `wanted`, or -1."""
    import pandas as pd

    labels = wanted.in_own_type(source.labels, source.zone)
    rows = labels.get_indexer(wanted.labels) if labels.is_unique else np.full(len(wanted), -1)
    if (rows < 0).any() and wanted.spacing is not None and wanted.spacing.unit == "month":
        calendar = Calendar.starting(wanted)  # a month is the same month, whichever day names it
        ticks = calendar.ticks(replace(wanted, labels=labels)) if labels.is_unique else None
        if ticks is not None:
            return pd.Index(ticks).get_indexer(calendar.ticks(wanted))
    return rows


def _member(table: Table, index: int) -> Table:
    """One frame of a list, or the frame that all members share."""
    if table.values.dim() == 2:
        return table
    axis = table.axes[index]
    return Table(table.values[index, : len(axis)], None, table.names, (axis,))


def _are_dated_alike(y: Table, x: Table) -> bool:
    if not y.axes or not x.axes or (x.axis is None and len(x.axes) != len(y.axes)):
        return False
    pairs = ((axis, x.axes[i % len(x.axes)]) for i, axis in enumerate(y.axes))
    return all(_as_time_of(axis, other) is not None for axis, other in pairs)


def _take(table: Table, rows: Array, axis: TimeAxis) -> Table:
    return Table(table.values[torch.from_numpy(rows)], None, table.names, (axis,))


def _inputs_on(axis: TimeAxis, x: Table, name: str) -> Table:
    rows = _locate(axis, x.axes[0])
    if (rows < 0).any():
        row = int(rows.argmin())
        skipped = axis.skipped is not None and axis.skipped[row]
        raise ValueError(
            f"{name} and y have different dates: {name} has no row for {show(axis.labels[row])}. "
            + "y skips that date too, which makes it a missing row. " * bool(skipped)
            + "Inputs must be complete; add the row, or pass an array to match rows by position."
        )
    return _take(x, rows, axis)


def aligned_inputs(
    exog: Data, y: Table, names: Sequence[str] | None = None, name: str = "exog"
) -> Table:
    """The inputs as a table with y's rows: by date where both have dates, else by position."""
    table = read_table(exog, name, names=names, fill=False)
    if _are_dated_alike(y, table):
        members = [
            _inputs_on(axis, _member(table, i % len(table.axes)), name)
            for i, axis in enumerate(y.axes)
        ]
        table = members[0] if len(members) == 1 else stack_tables(members, name)
    rows = y.values.shape[-2]
    if table.values.shape[-2] != rows and y.describe_skips():
        raise ValueError(
            f"{name} has {table.values.shape[-2]} rows, and y has {rows}.{y.describe_skips()} "
            "Inputs must be complete, so give them for that date too."
        )
    check_shape(f"{name} (one row for each row of y)", table.values, T=rows, inputs=None)
    if broadcast_batch(y=y.values.shape[:-2], exog=table.values.shape[:-2]) != y.values.shape[:-2]:
        raise ValueError(f"{name} has more leading axes than y: {tuple(table.values.shape)}.")
    values = widen(moved_to(table.values.detach(), y.values.device))
    return Table(values, y.lengths, table.names, y.axes)


def _inputs_after(axis: TimeAxis, x: Table, steps: int, name: str) -> Table:
    source = x.axes[0]
    expected = axis.following(steps)
    if expected is not None:
        future = replace(axis, labels=expected, skipped=None)
        rows = _locate(future, source)
        if (rows >= 0).all():
            return _take(x, rows, future)
    labels = axis.in_own_type(source.labels, source.zone)
    if steps > 1 and len(labels) == steps <= len(axis) and (labels == axis.labels[-steps:]).all():
        warn(
            f"{name} has the dates of the data's last {steps} rows, so those inputs are taken to "
            "repeat. Pass the forecast's own dates, or an array.",
            UserWarning,
        )
        return x._replace(axes=())
    if expected is None or (axis.spacing is not None and axis.spacing.has_closures):
        # The inputs' own dates say which days are holidays.
        rows = np.flatnonzero(labels > axis.labels[-1])[:steps]
        if len(rows) == steps:
            future = replace(axis, labels=labels[rows], skipped=None)
            if axis.followed_by(future, name).skipped is None:
                return _take(x, rows, future)
    ending = "" if expected is None else f", from {show(expected[0])} to {show(expected[-1])}"
    raise ValueError(
        f"{name} runs from {show(source.labels[0])} to {show(source.labels[-1])}, but the forecast "
        f"needs the {steps} rows after {show(axis.labels[-1])}{ending}. Give those dates, or pass "
        "an array to match rows by position."
    )


def future_inputs(
    exog: Data, y: Table, steps: int, names: Sequence[str] | None = None, name: str = "exog"
) -> Table:
    """The inputs over the `steps` rows after y. It has axes only if their dates were matched."""
    table = read_table(exog, name, names=names, fill=False)
    if not _are_dated_alike(y, table):
        return Table(moved_to(table.values.detach(), y.values.device), None, table.names)
    ends = [len(axis) for axis in y.axes]
    if y.lengths is not None:
        ends = y.lengths.flatten().tolist()
    members = [
        _inputs_after(
            y.axes[i % len(y.axes)][:end], _member(table, i % len(table.axes)), steps, name
        )
        for i, end in enumerate(ends)
    ]
    table = members[0] if len(members) == 1 else stack_tables(members, name)
    return table._replace(values=moved_to(table.values, y.values.device))


def _check_not_repeated(old: Table, new: Table) -> None:
    """Row numbers may start anew in any frame, so only equal values show that rows came twice."""
    old_labels = old.axes[0].labels
    new_labels = new.axes[0].labels
    if not (new.axes[0].numbers_rows_onward and old.axes[0].numbers_rows):
        return
    if old_labels[-1] not in new_labels:
        return
    rows = old_labels.get_indexer(new_labels)
    before: Tensor = old.values[torch.from_numpy(rows[rows >= 0])]
    again = new.values[torch.from_numpy(np.flatnonzero(rows >= 0))]
    if ((before == again) | (before.isnan() & again.isnan())).all():
        raise ValueError(
            f"rows starts at label {new_labels[0]}, and repeats the data up to its last label, "
            f"{old_labels[-1]}: those rows would be counted twice. Drop them."
        )


def _joined_axis(old: Table, new: Table, index: int) -> TimeAxis | None:
    axis = old.axes[index]
    if len(new.axes) == len(old.axes):
        later = _as_time_of(axis, new.axes[index])
        if later is not None:
            return axis.followed_by(later, "rows")
        if old.axis is not None:
            _check_not_repeated(old, new)
    return axis.continued(new.values.shape[-2])


def append_rows(old: Table, new: Table) -> tuple[Table, Table]:
    """The two tables as one; and `new` as it lies in that one, with the dates that it skips."""
    if new.lengths is not None:
        raise ValueError("The new rows differ in length; build a Forecaster on the whole data.")
    joined = [_joined_axis(old, new, i) for i in range(len(old.axes))]
    axes = tuple(axis for axis in joined if axis is not None)
    axes = axes if len(axes) == len(joined) else ()
    rows = old.values.shape[-2]
    values = new.values.to(old.values)
    if any(axis.skipped is not None for axis in axes):
        if old.axis is None:
            raise ValueError("The new rows skip dates; give those as rows of NaN.")
        values = spread_rows(values, axes[0][rows:].skipped)
    whole = Table(torch.cat([old.values, values], -2), None, old.names, axes)
    return whole, whole.drop_rows(rows)
