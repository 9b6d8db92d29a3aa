"""Series in any container, as one type: a tensor with its names and its time axis."""

from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchvarma._checks import as_tensor, check_rows
from torchvarma._padding import check_lengths, fill_padding
from torchvarma._runtime import widen
from torchvarma.data._calendar import Calendar
from torchvarma.data._frames import is_frame, read_frame
from torchvarma.data._time import TimeAxis

if TYPE_CHECKING:
    import pandas as pd

Data: TypeAlias = Any
"""A tensor, an array, a frame or a series of any library that narwhals knows, or a list of them."""

Names = tuple[str, ...]


class Table(NamedTuple):
    values: Tensor
    """(..., T, m), with NaN for padding and for the dates that were skipped."""
    lengths: Tensor | None = None
    names: Names | None = None
    axes: tuple[TimeAxis, ...] = ()
    """Empty for an array, one for a frame, and one for each member of a list of frames."""

    @property
    def axis(self) -> TimeAxis | None:
        """The time axis of a single frame."""
        return self.axes[0] if self.axes and self.values.dim() == 2 else None

    @property
    def dates(self) -> "pd.Index | None":
        """The labels of a single frame's rows."""
        return None if self.axis is None else self.axis.labels

    def following(self, steps: int) -> "pd.Index | range | None":
        """The labels of the next rows, or else their numbers. None if the sequences end apart."""
        rows = self.values.shape[-2]
        if self.lengths is not None:
            return None
        if self.axis is None:
            return range(rows, rows + steps)
        import pandas as pd

        labels = self.axis.following(steps)
        return pd.RangeIndex(rows, rows + steps) if labels is None else labels

    def drop_rows(self, count: int) -> "Table":
        return Table(
            self.values[..., count:, :],
            None if self.lengths is None else self.lengths - count,
            self.names,
            tuple(axis[count:] for axis in self.axes),
        )

    def select(self, names: Sequence[str] | None, name: str = "y") -> "Table":
        """Put named columns in this order; unnamed ones are taken as they come."""
        if names is None or self.names is None or self.names == tuple(names):
            return self
        absent = [each for each in names if each not in self.names]
        if absent:
            raise ValueError(
                f"{name} lacks the column {absent[0]!r}; it has {', '.join(self.names)}. "
                "Rename its columns, or pass an array to match them by position."
            )
        order = [self.names.index(each) for each in names]
        return self._replace(values=self.values[..., order], names=tuple(names))

    def describe_skips(self) -> str:
        return next(filter(None, (axis.describe_skips() for axis in self.axes)), "")


def is_labelled(data: Data) -> bool:
    """Whether `data` is a table, a frame or a list of frames."""
    if isinstance(data, Table):
        return True
    is_sequence = isinstance(data, (list, tuple))  # torch 2.7 cannot compile a union here
    return is_frame(data[0] if is_sequence and data else data)


def spread_rows(values: Tensor, skipped: np.ndarray | None) -> Tensor:
    """The rows in their places on an axis, with NaN where it was skipped."""
    if skipped is None:
        return values
    spread = values.new_full((*values.shape[:-2], len(skipped), values.shape[-1]), torch.nan)
    spread[..., torch.from_numpy(np.flatnonzero(~skipped)).to(values.device), :] = values
    return spread


def _from_frame(
    data: Data, name: str, names: Names | None, calendar: Calendar | None, fill: bool
) -> Table:
    parts = read_frame(data, name, names)
    values = check_rows(name, torch.from_numpy(parts.values))
    if not fill:
        axis = TimeAxis.as_given(parts.labels, name, parts.zone)
    elif calendar is None:
        axis = TimeAxis.build(parts.labels, name, zone=parts.zone)
    else:
        axis = TimeAxis.build(
            parts.labels, name, zone=parts.zone, spacing=calendar.spacing, model_zone=calendar.zone
        )
    by_position = names is not None and not parts.named and parts.names != names
    table = Table(spread_rows(values, axis.skipped), None, parts.names, (axis,))
    return table._replace(names=None) if by_position else table.select(names, name)


def stack_tables(tables: Sequence[Table], name: str) -> Table:
    """Sequences of any lengths as one padded table, with the columns in the first one's order."""
    first = tables[0]
    dtype = reduce(torch.promote_types, (table.values.dtype for table in tables))
    series = []
    for i, table in enumerate(tables):
        same_names = set(table.names or ()) == set(first.names or ())
        if table.values.shape[1:] != first.values.shape[-1:] or not same_names:
            raise ValueError(
                f"Each sequence of {name} must be (T, m), with the same columns; {name}[{i}] has "
                f"shape {tuple(table.values.shape)} and names {table.names}, against "
                f"{tuple(first.values.shape)} and {first.names}."
            )
        series.append(table.select(first.names).values.to(dtype))
    values = torch.nn.utils.rnn.pad_sequence(series, batch_first=True, padding_value=torch.nan)
    counts = [len(each) for each in series]
    lengths = torch.tensor(counts, device=values.device) if min(counts) < max(counts) else None
    axes = tuple(axis for table in tables for axis in table.axes)
    return Table(values, lengths, first.names, axes if len(axes) == len(tables) else ())


def lengths_on_axes(lengths: Any, table: Table) -> Any:
    """Counts of the rows that were given, as counts of the rows that the table now has."""
    if lengths is None or all(axis.skipped is None for axis in table.axes):
        return lengths
    if table.axis is None or table.axis.skipped is None:
        raise ValueError(f"Cut each frame to its length, and omit lengths.{table.describe_skips()}")
    given = torch.from_numpy(np.flatnonzero(~table.axis.skipped))
    return given[check_lengths(lengths, given[:, None]) - 1] + 1


def read_table(
    data: Data,
    name: str = "y",
    *,
    names: Sequence[str] | None = None,
    calendars: Sequence[Calendar] = (),
    fill: bool = True,
) -> Table:
    """A table in the data's own dtype. A vector is one series.

    Args:
        data: The series.
        name: What errors call it.
        names: The columns to take, where `data` has names.
        calendars: Those of the model that the data is for.
        fill: Whether skipped dates become rows of NaN.
    """
    if isinstance(data, Table):
        return data.select(names, name)
    if is_frame(data):
        calendar = calendars[0] if len(calendars) == 1 else None
        return _from_frame(data, name, None if names is None else tuple(names), calendar, fill)
    if is_labelled(data) or (
        isinstance(data, list | tuple) and data and getattr(data[0], "ndim", 0) > 0
    ):
        members = []
        for i, member in enumerate(data):
            own = calendars[i : i + 1] if len(calendars) > 1 else calendars
            table = read_table(member, f"{name}[{i}]", names=names, calendars=own, fill=fill)
            if table.names == (f"{name}[{i}]",):  # a Series with no name
                table = table._replace(names=(name,))
            members.append(table._replace(values=_as_floats(table.values)))
        return stack_tables(members, name)
    values = as_tensor(name, data, torch.device("cpu"))
    return Table(check_rows(name, values.unsqueeze(-1) if values.dim() == 1 else values))


def _as_floats(values: Tensor) -> Tensor:
    return values if values.is_floating_point() else widen(values)


def as_table(
    data: Data,
    lengths: Any = None,
    name: str = "y",
    *,
    names: Sequence[str] | None = None,
    calendars: Sequence[Calendar] = (),
    fill: bool = True,
) -> Table:
    """`read_table` in the widest dtype, detached, and with NaN past `lengths`."""
    table = read_table(data, name, names=names, calendars=calendars, fill=fill)
    values = widen(table.values.detach())
    if lengths is None:
        return table._replace(values=values)
    if table.lengths is not None:
        raise ValueError(f"{name} is a list, whose members have their own lengths; omit lengths.")
    counts = check_lengths(lengths_on_axes(lengths, table), values)
    assert isinstance(counts, Tensor)
    values = fill_padding(values, counts, torch.nan)
    return table._replace(values=values, lengths=counts.expand(values.shape[:-2]))
