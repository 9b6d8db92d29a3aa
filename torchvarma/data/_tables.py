"""Series in any container, as a tensor with labels. pandas is touched only if it was passed."""

import sys
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._checks import as_tensor, broadcast_batch, check_shape
from torchvarma._runtime import widen
from torchvarma.data._dates import grid_of
from torchvarma.functional._arguments import check_lengths, check_series, fill_padding


class Table(NamedTuple):
    values: Tensor
    """(..., T, m) in the widest dtype, with NaN for padding."""
    lengths: Tensor | None = None
    names: tuple[str, ...] | None = None
    dates: Any = None
    """The pandas index, if any."""


def _is_pandas(data: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)


def _from_pandas(data: Any, name: str) -> Table:
    import pandas as pd

    frame = data.to_frame(name if data.name is None else data.name) if data.ndim == 1 else data
    dated = [
        key
        for key, kind in frame.dtypes.items()
        if kind.kind == "M" or isinstance(kind, pd.PeriodDtype)
    ]
    if len(dated) == 1 and not isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        frame = frame.set_index(dated[0])
    names = tuple(map(str, frame.columns))
    if len(set(names)) < len(names):
        repeated = next(each for each in names if names.count(each) > 1)
        raise ValueError(f"{name} has two columns named {repeated!r}; rename one.")
    values = np.empty(frame.shape)
    for i, (key, column) in enumerate(frame.items()):
        try:
            if column.dtype.kind in "Mmc":
                raise TypeError(f"its dtype is {column.dtype}")
            values[:, i] = column.to_numpy(dtype=np.float64, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"Column {key!r} of {name} is not numeric ({error}). Drop it, or make it the index."
            ) from None
    index = frame.index
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and not (
        index.is_monotonic_increasing and index.is_unique
    ):
        raise ValueError(
            f"The dates of {name} must rise from row to row. Call .sort_index(), and drop repeats."
        )
    return Table(torch.from_numpy(values), None, names, index)


def _from_panel(members: Any, name: str) -> Table:
    tables = [as_table(member, name=f"{name}[{i}]") for i, member in enumerate(members)]
    first = tables[0]
    for i, table in enumerate(tables):
        if table.values.shape[1:] != first.values.shape[-1:] or table.names != first.names:
            raise ValueError(
                f"Each sequence of {name} must be (T, m), with the same columns; {name}[{i}] has "
                f"shape {tuple(table.values.shape)} and names {table.names}, against "
                f"{tuple(first.values.shape)} and {first.names}."
            )
    series = [table.values for table in tables]
    values = torch.nn.utils.rnn.pad_sequence(series, batch_first=True, padding_value=torch.nan)
    lengths = torch.tensor([len(each) for each in series], device=values.device)
    return Table(values, lengths if (lengths < values.shape[1]).any() else None, first.names)


def as_table(data: Any, lengths: Any = None, name: str = "y") -> Table:
    """From a tensor, array, Series or DataFrame, or a list of them. A vector is one series."""
    if _is_pandas(data):
        table = _from_pandas(data, name)
    elif isinstance(data, list | tuple) and data and getattr(data[0], "ndim", 0) > 0:
        table = _from_panel(data, name)
    else:
        values = widen(as_tensor(name, data).detach())
        table = Table(values.unsqueeze(-1) if values.dim() == 1 else values)
    values = check_series(table.values, name)
    if lengths is None:
        return table
    if table.lengths is not None:
        raise ValueError(f"{name} is a list, whose members have their own lengths; omit lengths.")
    counts = torch.as_tensor(check_lengths(lengths, values))
    values = fill_padding(values, counts, torch.nan)
    return table._replace(values=values, lengths=counts.expand(values.shape[:-2]))


def select_columns(table: Table, names: tuple[str, ...] | None, name: str = "y") -> Table:
    """Put named columns in a model's order; unnamed ones are taken as they come."""
    if names is None or table.names is None or table.names == names:
        return table
    absent = [each for each in names if each not in table.names]
    if absent:
        raise ValueError(
            f"{name} lacks the model's column {absent[0]!r}; it has {', '.join(table.names)}."
        )
    order = [table.names.index(each) for each in names]
    return table._replace(values=table.values[..., order], names=names)


def same_dates(first: Any, second: Any) -> bool:
    """Before pandas 3, `equals` also compares the time units."""
    return len(first) == len(second) and bool((first == second).all())


def aligned_inputs(exog: Any, y: Table, names: Any = None, name: str = "exog") -> Table | None:
    """The inputs as a table with y's rows."""
    if exog is None:
        return None
    table = select_columns(as_table(exog, name=name), names and tuple(names), name)
    check_shape(
        f"{name} (one row for each row of y)", table.values, T=y.values.shape[-2], inputs=None
    )
    if broadcast_batch(y=y.values.shape[:-2], exog=table.values.shape[:-2]) != y.values.shape[:-2]:
        raise ValueError(f"{name} has more leading axes than y: {tuple(table.values.shape)}.")
    dated = all(hasattr(each.dates, "year") for each in (table, y))
    if dated and not same_dates(table.dates, y.dates):
        raise ValueError(f"{name} and y have different dates; align them with .reindex(y.index).")
    return table._replace(values=table.values.to(y.values.device), lengths=y.lengths)


def continue_index(index: Any, rows: int, steps: int) -> Any:
    """The labels of the next `steps` rows: dates if `index` is regular, or else row numbers."""
    if index is None:
        return range(rows, rows + steps)
    import pandas as pd

    if isinstance(index, pd.DatetimeIndex):
        frequency = index.freq or pd.DatetimeIndex(index, freq="infer").freq
        if frequency is None and index.tz is None:  # such as weekdays, less holidays
            frequency = getattr(grid_of(index), "freq", None)
        months = np.unique(np.diff(index.year * 12 + index.month))
        if frequency is None and len(months) == 1 and months[0] and index.day.nunique() == 1:
            frequency = pd.DateOffset(months=int(months[0]))
        if frequency is not None:
            return pd.date_range(index[-1], periods=steps + 1, freq=frequency, name=index.name)[1:]
    elif isinstance(index, pd.PeriodIndex) or index.dtype.kind in "iu":
        gaps = np.unique(np.diff(index.asi8 if isinstance(index, pd.PeriodIndex) else index))
        if len(gaps) == 1 and gaps[0] > 0:
            step = int(gaps[0]) // getattr(getattr(index, "freq", None), "n", 1)
            return pd.Index([index[-1] + step * k for k in range(1, steps + 1)], name=index.name)
    return pd.RangeIndex(rows, rows + steps)
